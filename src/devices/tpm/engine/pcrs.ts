// The platform configuration registers, with the rules of the PC Client profile for locality 0, which is the only one here.

import { digestSize, hash } from "../crypto/hash.ts";
import { Alg, Limit } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import type { PcrSelection, TaggedDigest } from "../protocol/structures.ts";
import type { Volatile } from "../state_pb.ts";

export const BANKS: readonly number[] = [Alg.SHA1, Alg.SHA256, Alg.SHA384];
export const ALL_PCRS: readonly number[] = Array.from({ length: Limit.pcrs }, (_, pcr) => pcr);
/** The debugging PCR and the applications' one. */
export const RESETTABLE_PCRS: readonly number[] = [16, 23];
/** These belong to a dynamic launch. They start as all ones, and locality 0 cannot change them. */
export const DYNAMIC_PCRS: readonly number[] = [17, 18, 19, 20, 21, 22];

export function initialBanks(): Uint8Array[] {
  return BANKS.map(digestSize).map((size) =>
    new Uint8Array(Limit.pcrs * size).fill(0xff, DYNAMIC_PCRS[0]! * size, (DYNAMIC_PCRS.at(-1)! + 1) * size),
  );
}

/** A view of the register. `alg` must be one of `BANKS`. */
export function pcrValue({ banks }: Volatile, alg: number, pcr: number): Uint8Array {
  return banks[BANKS.indexOf(alg)]!.subarray(pcr * digestSize(alg), (pcr + 1) * digestSize(alg));
}

/** A policy session that has checked PCRs is spoiled when this counter moves. */
function noteChange(state: Volatile): void {
  state.pcrCounter = (state.pcrCounter + 1) >>> 0;
}

/** A digest for which there is no bank is ignored. */
export function extendPcr(state: Volatile, pcr: number, digests: readonly TaggedDigest[]): void {
  if (DYNAMIC_PCRS.includes(pcr)) refuse("LOCALITY");
  for (const { hash: alg, digest } of digests.filter(({ hash }) => BANKS.includes(hash))) {
    const value = pcrValue(state, alg, pcr);
    value.set(hash(alg, value, digest));
    noteChange(state);
  }
}

export function resetPcr(state: Volatile, pcr: number): void {
  if (!RESETTABLE_PCRS.includes(pcr)) refuse("LOCALITY");
  for (const alg of BANKS) pcrValue(state, alg, pcr).fill(0);
  noteChange(state);
}

/** Leaves out the registers that do not exist. */
export function existing(selection: PcrSelection): PcrSelection {
  return selection.map(({ hash, pcrs }) => ({ hash, pcrs: BANKS.includes(hash) ? pcrs : [] }));
}

export function selectedValues(state: Volatile, selection: PcrSelection): Uint8Array[] {
  return existing(selection).flatMap(({ hash, pcrs }) => pcrs.map((pcr) => pcrValue(state, hash, pcr)));
}

export function pcrDigest(state: Volatile, alg: number, selection: PcrSelection): Uint8Array {
  return hash(alg, ...selectedValues(state, selection));
}
