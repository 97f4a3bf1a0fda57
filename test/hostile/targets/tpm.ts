// Commands to the TPM, each a mutation of one that is in order, through its registers. Also its saved state, and then commands on that.

import assert from "node:assert/strict";
import { toBinary } from "@bufbuild/protobuf";
import { query } from "../../../src/base/inspect.ts";
import { decodeState } from "../../../src/base/saved-state.ts";
import { Crb, CRB_SIZE, Registers } from "../../../src/devices/tpm/crb.ts";
import { checkVolatile } from "../../../src/devices/tpm/engine/check-state.ts";
import { decodePersistent } from "../../../src/devices/tpm/engine/tpm.ts";
import { inspectTpm } from "../../../src/devices/tpm/inspect.ts";
import { VolatileSchema } from "../../../src/devices/tpm/state_pb.ts";
import { TestTpm } from "../../../src/devices/tpm/testing/driver.ts";
import { sampleCommands } from "../../../src/devices/tpm/testing/samples.ts";
import { mutateState } from "../mutate-state.ts";
import { edgy, mutate } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

export default {
  cases: 40_000,
  reaches: ["command accepted", "command refused", "state accepted", "state refused"],
  async prepare() {
    const origin = new TestTpm();
    const commands = await sampleCommands(origin);
    const saved = [origin.tpm.encodePersistent(), toBinary(VolatileSchema, origin.tpm.state.volatile)];

    return async (random, tally) => {
      const { tpm } = new TestTpm();
      const restore = ([persistent, volatile]: Uint8Array[], check = true): void => {
        const state = { persistent: decodePersistent(persistent), volatile: decodeState(VolatileSchema, new Uint8Array(volatile)) };
        if (check) checkVolatile(state.volatile);
        Object.assign(tpm.state, state);
      };
      restore(saved, false);
      const damaged = random.below(4);
      if (damaged < 2) tally(`state ${await attempt(() => restore(saved.with(damaged, mutateState(random, saved[damaged]))))}`);

      const crb = new Crb((request) => tpm.execute(request), assert.ifError);
      for (let step = 0; step < 40; step++) {
        const [offset, size] = [random.below(random.oneIn(2) ? Registers.size : CRB_SIZE), random.pick([1, 2, 4, 8])];
        crb.write(offset, edgy(random, size * 8), size);
        assert(crb.read(offset, size) < 1n << BigInt(size * 8));
        await crb.running;
        const command = random.pick(commands);
        crb.state.buffer.set(random.oneIn(4) ? command : mutate(random, command));
        crb.write(Registers.offsets.start, 1n, 4);
        await crb.running;
        tally(`command ${crb.read(Registers.size + 6, 4) === 0n ? "accepted" : "refused"}`);
      }
      query(inspectTpm(tpm));
      // Whatever a guest has done, the TPM's own state must pass its checks, or its store would not open again.
      restore([tpm.encodePersistent(), toBinary(VolatileSchema, tpm.state.volatile)]);
    };
  },
} satisfies Target;
