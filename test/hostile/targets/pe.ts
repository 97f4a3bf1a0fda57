// Damaged PE images. Loading one touches nothing outside the size that it states.

import { PAGE_SIZE } from "../../../src/base/size.ts";
import { loadPe, parsePe } from "../../../src/firmware/uefi/pe.ts";
import { buildPe } from "../../../src/firmware/uefi/testing/images.ts";
import { GuestMemory, GuestMemoryError } from "../../../src/memory/guest-memory.ts";
import { mutate, structuredOffsets } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const ROOM = 16 * PAGE_SIZE;

export default {
  cases: 25_000,
  reaches: ["accepted", "refused"],
  prepare() {
    const file = buildPe(new Uint8Array(64), { pointers: [0, 8, 40, 56] });
    const offsets = structuredOffsets(file);
    const memory = GuestMemory.allocate(ROOM);
    return async (random, tally) => {
      const outcome = await attempt(() => {
        const image = parsePe(mutate(random, file, offsets));
        try {
          if (image.size <= ROOM) loadPe(memory.subrange(0, image.size), 0, image);
        } catch (error) {
          throw error instanceof GuestMemoryError ? new Error(error.message) : error;
        }
      });
      tally(outcome);
    };
  },
} satisfies Target;
