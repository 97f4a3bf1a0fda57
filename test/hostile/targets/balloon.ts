// Messages of dynamic memory: wrong, unasked for, or about pages that the guest does not have, while the host changes its target.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { MiB, PAGE_SIZE } from "../../../src/base/size.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import { Balloon } from "../../../src/devices/balloon/balloon.ts";
import { deflatedRuns, MessageType } from "../../../src/devices/balloon/protocol.ts";
import { FakeGuest, words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { mutate, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const LAYOUT = { ramSize: 33 * MiB, hotAddRange: { start: 34 * MiB, end: 36 * MiB } };
/** The pages below this one hold the rings, which the fake guest needs intact. */
const FIRST_SPARE_PAGE = 64;
const PAGES = LAYOUT.hotAddRange.end / PAGE_SIZE;

function message(random: Random, state: unknown): Uint8Array {
  const usual = { opened: 1, versioned: 3, inflating: 7, deflating: 9, adding: 11 }[state as string] ?? MessageType.STATUS;
  const type = random.oneIn(8) ? random.below(14) : usual;
  if (type !== MessageType.INFLATE_RESPONSE) {
    const bytes = words(type, 0, nearly(random, type === MessageType.HOT_ADD_RESPONSE ? random.below(600) : 3), 0, random.u32(), 0);
    return type !== usual && random.oneIn(2) ? bytes.subarray(0, random.below(bytes.length)) : bytes;
  }
  const count = random.below(6);
  const runs = Array.from({ length: count }, () => [
    Math.max(FIRST_SPARE_PAGE, nearly(random, random.between(FIRST_SPARE_PAGE, PAGES), 30)),
    nearly(random, random.below(200) << 8, 30),
  ]);
  return words(type, 0, 0, nearly(random, 2 * count + random.below(2)), ...runs.flat());
}

export default {
  cases: 60_000,
  reaches: ["inflating", "deflating", "adding", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(LAYOUT.hotAddRange.end);
    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(4);
      const guest = new FakeGuest(memory);
      const create = () => {
        const balloon = new Balloon(memory, LAYOUT, { checkAlive() {} });
        guest.server.offer(balloon);
        return balloon;
      };
      const balloon = create();
      const channel = guest.open(guest.connect()[0]!);
      const calls: Promise<unknown>[] = [];
      let [held, returned] = [0, 0];
      for (let step = 0; step < 150; step++) {
        if (random.oneIn(5)) calls.push(attempt(() => balloon.setTarget(random.between(31 * MiB, 36 * MiB)), [Error]));
        const { state, size, maximum, ballooned } = balloon.inspect();
        assert(size >= 0 && size <= maximum, "the guest's size is impossible");
        tally(state);
        for (const { payload } of channel.receiveAll()) {
          if (payload[0] === MessageType.DEFLATE) returned += deflatedRuns(payload).reduce((sum, { count }) => sum + count, 0);
        }
        held = Math.max(held, ballooned / PAGE_SIZE + returned);
        assert(ballooned / PAGE_SIZE + returned === held, "pages left the balloon without being returned");
        const bytes = message(random, state);
        channel.send(state !== "inflating" && random.oneIn(20) ? mutate(random, bytes) : bytes);
      }
      query(balloon);

      const [saved, bus] = [balloon.save(), guest.server.save()];
      await guest.server.reset();
      await Promise.all(calls);
      guest.replaceServer();
      const copy = create();
      const outcome = await attempt(() => {
        copy.restore(random.oneIn(2) ? mutateState(random, saved) : saved);
        guest.server.restore(random.oneIn(2) ? mutateState(random, bus) : bus);
        guest.server.proceed();
        query(copy);
      });
      tally(`restore ${outcome}`);
      memory.checkAndClear();
    };
  },
} satisfies Target;
