// Start-up, self-tests, random numbers and the clock.

import { randomBytes } from "../crypto/hash.ts";
import { command, type Commands, PROVISION } from "../engine/command.ts";
import type { TpmState } from "../engine/state.ts";
import { blob, EMPTY, list, oneOf, record, u16, u32, u64, type ValueOf, yesNo } from "../protocol/codec.ts";
import { Limit } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { Digest } from "../protocol/structures.ts";

const StartupType = oneOf([0, 1], "VALUE");
const Algorithms = list(u16, 128);
const LATEST_CLOCK = 0xffff_0000_0000_0000n;

export const ClockInfo = record({ clock: u64, resetCount: u32, restartCount: u32, safe: yesNo });
export const TimeInfo = record({ time: u64, clockInfo: ClockInfo });

/** The machine cannot sleep, so the TPM is only ever reset, and never restarted. */
export function timeInfo({ volatile: { time, clock }, counters: { resetCount, safe } }: TpmState): ValueOf<typeof TimeInfo> {
  return { time, clockInfo: { clock, resetCount, restartCount: 0, safe } };
}

export const SYSTEM: Commands = {
  // The platform has started the TPM before the guest runs.
  Startup: command({ input: { startupType: StartupType }, nv: true, refusesSessions: true, run: () => refuse("INITIALIZE") }),
  Shutdown: command({
    input: { shutdownType: StartupType },
    nv: true,
    run: ({ counters, volatile }) => void Object.assign(counters, { orderly: true, clock: volatile.clock }),
  }),
  // There is no hardware that could have failed, so no test is ever outstanding.
  SelfTest: command({ input: { fullTest: yesNo }, nv: true, run: () => undefined }),
  IncrementalSelfTest: command({
    input: { toTest: Algorithms },
    output: { toDoList: Algorithms },
    nv: true,
    run: () => ({ toDoList: [] }),
  }),
  GetTestResult: command({ output: { outData: blob(), testResult: u32 }, run: () => ({ outData: EMPTY, testResult: 0 }) }),
  GetRandom: command({
    input: { bytesRequested: u16 },
    output: { randomBytes: Digest },
    run: (_, { bytesRequested }) => ({ randomBytes: randomBytes(Math.min(bytesRequested, Limit.digest)) }),
  }),
  // The random numbers are the host's, which need no more entropy.
  StirRandom: command({ input: { inData: blob(Limit.sealedData) }, nv: true, run: () => undefined }),
  ReadClock: command({ output: { currentTime: TimeInfo }, run: (state) => ({ currentTime: timeInfo(state) }) }),
  ClockSet: command({
    handles: { auth: PROVISION },
    input: { newTime: u64 },
    nv: true,
    run({ volatile, counters }, { newTime }) {
      if (newTime < volatile.clock || newTime > LATEST_CLOCK) refuse("VALUE", "newTime");
      counters.clock = volatile.clock = newTime;
    },
  }),
};
