// Damaged IGVM files, with their checksums put right: read, dumped, written again and loaded.

import assert from "node:assert/strict";
import { dumpIgvm, formatIgvm, IgvmError, type IgvmFile, readIgvm, writeIgvm } from "../../../src/igvm.ts";
import { igvmImage } from "../../../src/loader/igvm/load.ts";
import { FixedHeader } from "../../../src/loader/igvm/protocol.ts";
import { headersChecksum } from "../../../src/loader/igvm/read.ts";
import { confidentialFile, LARGE, relocatableGuest, required } from "../../../src/loader/igvm/testing/files.ts";
import { checkBootImage, LAYOUT } from "../boot-image.ts";
import { mutate, structuredOffsets } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

export default {
  cases: 25_000,
  reaches: ["refused", "cannot run", "loaded"],
  prepare() {
    const native = relocatableGuest();
    native.headers.push(required(4 * LARGE, 4096));
    const files = [native, { ...relocatableGuest("vsm"), version: 1 }, confidentialFile()].map((file) => {
      const bytes = writeIgvm(file);
      const { headersOffset, headersSize } = FixedHeader.read(bytes);
      const offsets = structuredOffsets(bytes);
      return { bytes, places: [offsets.filter((at) => at < headersOffset + headersSize), offsets] };
    });
    return async (random, tally) => {
      const original = random.pick(files);
      const bytes = mutate(random, original.bytes, random.pick(original.places));
      if (bytes.length >= 32 && !random.oneIn(20)) FixedHeader.write(bytes, { checksum: headersChecksum(bytes) });
      let file: IgvmFile | undefined;
      await attempt(() => (file = readIgvm(bytes)), [IgvmError]);
      if (!file) return tally("refused");
      if (random.oneIn(4)) {
        assert.doesNotMatch(JSON.stringify(dumpIgvm(bytes)) + formatIgvm(bytes), /NaN|undefined/);
        assert.equal(Buffer.compare(writeIgvm(file), bytes), 0);
      }
      const options = { cmdline: "quiet", base: random.pick([undefined, 8 * LARGE, 63 * LARGE]) };
      const outcome = await attempt(() => checkBootImage(igvmImage(file!, { layout: LAYOUT }, options)), [IgvmError]);
      tally(outcome === "accepted" ? "loaded" : "cannot run");
    };
  },
} satisfies Target;
