// An entity is whatever a handle refers to. This file finds one, and says what it takes to be authorized for it.

import { EMPTY, u32 } from "../protocol/codec.ts";
import { Alg, CommandCode, Handle, HandleType, isSession, NvFlag, typeOf } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { NvPublic } from "../protocol/structures.ts";
import type { NvIndex, Sequence, Session } from "../state_pb.ts";
import { digestName, has, type Key, openKey } from "./keys.ts";
import { trimmed, type TpmState } from "./state.ts";

/** Using an entity, changing it, or copying it to another parent. */
export type Role = "user" | "admin" | "dup";

export interface Entity {
  readonly handle: number;
  readonly name: Uint8Array;
  readonly hierarchy: number;
  readonly auth: Uint8Array;
  readonly policy: Uint8Array;
  readonly policyAlg: number;
  /** Whether a wrong password counts as a dictionary attack. */
  readonly isGuarded: boolean;
  readonly key?: Key;
  readonly sequence?: Sequence;
  readonly index?: NvIndex;
  readonly session?: Session;
}

const NV_WRITES: readonly number[] = [
  CommandCode.NV_Write,
  CommandCode.NV_Increment,
  CommandCode.NV_SetBits,
  CommandCode.NV_Extend,
  CommandCode.NV_WriteLock,
];

export function publicOfIndex({ handle, nameAlg, attributes, policy, data }: NvIndex): NvPublic {
  return { index: handle, nameAlg, attributes, authPolicy: policy, size: data.length };
}

export function nameOfIndex(index: NvIndex): Uint8Array {
  return digestName(index.nameAlg, NvPublic.write(publicOfIndex(index)));
}

function plainEntity(handle: number): Entity {
  return { handle, name: u32.write(handle), hierarchy: Handle.OWNER, auth: EMPTY, policy: EMPTY, policyAlg: Alg.NULL, isGuarded: false };
}

function findObject(state: TpmState, handle: number): Entity {
  const isTransient = typeOf(handle) === HandleType.TRANSIENT;
  const stored = (isTransient ? state.volatile : state.contents).objects.find((object) => object.handle === handle);
  if (!stored || !state.isEnabled(stored.hierarchy)) refuse(isTransient ? "REFERENCE_H0" : "HANDLE");
  const { sequence, hierarchy } = stored;
  if (sequence) return { ...plainEntity(handle), name: EMPTY, hierarchy, auth: sequence.auth, sequence };
  const key = openKey(stored);
  const { authPolicy: policy, nameAlg: policyAlg } = key.public;
  const auth = trimmed(key.sensitive?.auth ?? EMPTY);
  return { handle, name: key.name, hierarchy, auth, policy, policyAlg, isGuarded: !has(key.public, "noDA"), key };
}

function findIndex(state: TpmState, handle: number): Entity {
  const index = state.contents.indices.find((each) => each.handle === handle);
  if (!index || !state.isEnabled(Handle.OWNER)) refuse("HANDLE");
  const { auth, policy, nameAlg, attributes } = index;
  const name = nameOfIndex(index);
  return { ...plainEntity(handle), name, auth, policy, policyAlg: nameAlg, isGuarded: !(attributes & NvFlag.NO_DA), index };
}

export function loadedSession(state: TpmState, handle: number, missing: "REFERENCE_H0" | "REFERENCE_S0"): Session {
  const session = state.session(handle);
  if (!session || session.savedAs !== 0n) refuse(missing);
  return session.handle === handle ? session : refuse("HANDLE");
}

export function findEntity(state: TpmState, handle: number): Entity {
  const type = typeOf(handle);
  if (type === HandleType.PCR) return plainEntity(handle);
  if (type === HandleType.NV_INDEX) return findIndex(state, handle);
  if (isSession(handle)) return { ...plainEntity(handle), session: loadedSession(state, handle, "REFERENCE_H0") };
  if (type !== HandleType.PERMANENT) return findObject(state, handle);
  const { auth, policy, policyAlg } = state.hierarchy(handle);
  const isLockout = handle === Handle.LOCKOUT;
  return { ...plainEntity(handle), hierarchy: isLockout ? Handle.OWNER : handle, auth, policy, policyAlg, isGuarded: isLockout };
}

export function needsPolicy({ key, sequence }: Entity, role: Role): boolean {
  return role === "dup" || (role === "admin" && !sequence && (!key || has(key.public, "adminWithPolicy")));
}

export function allowsPassword({ key, index }: Entity, role: Role, command: number): boolean {
  if (index) return (index.attributes & (NV_WRITES.includes(command) ? NvFlag.AUTHWRITE : NvFlag.AUTHREAD)) !== 0;
  return !key || (key.sensitive !== undefined && (role === "admin" || has(key.public, "userWithAuth")));
}

export function allowsPolicy({ key, index, policy }: Entity, role: Role, command: number): boolean {
  if (key) return key.sensitive !== undefined;
  if (policy.length === 0) return false;
  return !index || role === "admin" || (index.attributes & (NV_WRITES.includes(command) ? NvFlag.POLICYWRITE : NvFlag.POLICYREAD)) !== 0;
}
