// Whether a session authorizes the use of an entity: the specification's part 1, section 19.

import { equalBytes } from "@noble/curves/utils.js";
import { hash } from "../crypto/hash.ts";
import { blob, join, Reader, u32 } from "../protocol/codec.ts";
import { CommandCode, Handle, NvFlag } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import type { Session } from "../state_pb.ts";
import { allowsPassword, allowsPolicy, type Entity, needsPolicy, type Role } from "./entities.ts";
import type { TpmState } from "./state.ts";

/** A command as it arrived. Its first parameter may still be encrypted. */
export interface Request {
  readonly code: number;
  readonly entities: readonly Entity[];
  /** For each of `entities`, its role if it needs authorization. Those that do come first. */
  readonly roles: readonly (Role | undefined)[];
  readonly parameters: Uint8Array;
}

const CREATES: readonly number[] = [CommandCode.Create, CommandCode.CreatePrimary, CommandCode.CreateLoaded];
/** In a policy's set of localities, this bit is locality 0. Values from 32 on name one other locality. */
const LOCALITY_ZERO = 1;
export const FIRST_EXTENDED_LOCALITY = 32;

export function commandHash(alg: number, { code, entities, parameters }: Request): Uint8Array {
  return hash(alg, u32.write(code), ...entities.map(({ name }) => name), parameters);
}

/** What an HMAC session remembers of the entity that it is bound to. The binding ends when either part changes. */
export function bindingOf({ name, auth }: Entity): Uint8Array {
  return join(blob().write(name), auth);
}

export function checkLockout(state: TpmState, isLockoutPassword: boolean): void {
  if (isLockoutPassword ? state.counters.lockoutFailed : state.inLockout) refuse("LOCKOUT");
}

/** Refuses a wrong password or HMAC, and counts it if a guarded password went into it. `entity` is given if its password did. */
export function refuseWrongProof(state: TpmState, entity: Entity | undefined, session: Session | undefined): never {
  const { counters, volatile, contents } = state;
  if (!entity?.isGuarded && !session?.daBound) refuse("BAD_AUTH");
  if (entity?.handle === Handle.LOCKOUT || session?.lockoutBound) {
    counters.lockoutFailed = true;
    volatile.lockoutFailedAt = volatile.time;
  } else if (contents.recoveryTime > 0) {
    counters.failedTries++;
    volatile.failedAt = volatile.time;
  }
  refuse("AUTH_FAIL");
}

export function checkPasswordAllowed(entity: Entity, role: Role, { code }: Request): void {
  if (needsPolicy(entity, role)) refuse("AUTH_TYPE");
  if (!allowsPassword(entity, role, code)) refuse("AUTH_UNAVAILABLE");
}

function templateOf({ parameters }: Request): Uint8Array {
  const reader = new Reader(parameters);
  blob().read(reader);
  return blob().read(reader);
}

/** Checks a policy session's digest, and the assertions that had to wait for the command. */
export function checkPolicy(state: TpmState, session: Session, entity: Entity, role: Role, request: Request): void {
  const [policy, alg, { code }] = [session.policy!, session.hash, request];
  const differs = (asserted: Uint8Array, actual: () => Uint8Array | false): boolean =>
    asserted.length > 0 && !equalBytes(asserted, actual() || new Uint8Array());
  if (!allowsPolicy(entity, role, code)) refuse("AUTH_UNAVAILABLE");
  if (code === CommandCode.PolicySecret && !policy.needsPassword && !policy.needsAuthValue) refuse("MODE");
  if (policy.pcrCounter !== undefined && policy.pcrCounter !== state.volatile.pcrCounter) refuse("PCR_CHANGED");
  if (alg !== entity.policyAlg || !equalBytes(policy.digest, entity.policy)) refuse("POLICY_FAIL");
  if (policy.timeout !== undefined && policy.timeout < state.volatile.time) refuse("EXPIRED");
  if (policy.commandCode === undefined && role !== "user") refuse("POLICY_FAIL");
  if ((policy.commandCode ?? code) !== code) refuse("POLICY_CC");
  const { locality = LOCALITY_ZERO, nvWritten } = policy;
  if (!(locality & LOCALITY_ZERO) || locality >= FIRST_EXTENDED_LOCALITY) refuse("LOCALITY");
  const fails =
    differs(policy.cpHash, () => commandHash(alg, request)) ||
    differs(policy.nameHash, () => hash(alg, ...request.entities.map(({ name }) => name))) ||
    differs(policy.templateHash, () => CREATES.includes(code) && hash(alg, templateOf(request))) ||
    (nvWritten !== undefined && (!entity.index || nvWritten !== Boolean(entity.index.attributes & NvFlag.WRITTEN)));
  if (fails) refuse("POLICY_FAIL");
}
