// A hash that is under way, as plain data. A sequence's state must fit in a saved context and in a snapshot, however much it has hashed.
// No library offers that, so this file alone reaches into noble's objects.

import { create } from "@bufbuild/protobuf";
import { type RunningHash, RunningHashSchema } from "../state_pb.ts";
import { hashFunction } from "./hash.ts";

/** SHA-1 has `set`. For the others, `get` returns the array that holds their words. */
interface Internals {
  buffer: Uint8Array;
  length: number;
  pos: number;
  get(): ArrayLike<number>;
  set?(...words: number[]): void;
  update(data: Uint8Array): Internals;
  digest(): Uint8Array;
}

function fresh(alg: number): Internals {
  return hashFunction(alg).create() as unknown as Internals;
}

function suspend(alg: number, state: Internals): RunningHash {
  const words = Array.from(state.get(), (word) => word | 0);
  return create(RunningHashSchema, { alg, words, length: state.length, pending: state.buffer.slice(0, state.pos) });
}

function resume({ alg, words, length, pending }: RunningHash): Internals {
  const state = fresh(alg);
  if (state.set) state.set(...words);
  else (state.get() as Int32Array).set(words);
  state.buffer.set(pending);
  return Object.assign(state, { length, pos: pending.length });
}

export function startHash(alg: number): RunningHash {
  return suspend(alg, fresh(alg));
}

export function updateHash(running: RunningHash, data: Uint8Array): RunningHash {
  return suspend(running.alg, resume(running).update(data));
}

export function finishHash(running: RunningHash, data: Uint8Array): Uint8Array {
  return resume(running).update(data).digest();
}

/** Whether saved state could have come from the functions above. */
export function isRunningHash({ alg, words, length, pending }: RunningHash): boolean {
  const state = fresh(alg);
  return words.length === state.get().length && length >= 0 && length < 2 ** 48 && pending.length === length % state.buffer.length;
}
