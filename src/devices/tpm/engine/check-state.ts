// A store or a snapshot is as untrusted as a guest. These checks let the commands rely on the state as if the TPM had made it.

import { checkState, SavedStateError } from "../../../base/saved-state.ts";
import { digestSize, hashFunction } from "../crypto/hash.ts";
import { isRunningHash } from "../crypto/running-hash.ts";
import { decode } from "../protocol/codec.ts";
import { Alg, Handle, HandleType, HASH_ALGS, Limit, NvFlag, SessionType, slotOf, typeOf } from "../protocol/constants.ts";
import { TpmError } from "../protocol/errors.ts";
import { NvPublic } from "../protocol/structures.ts";
import type * as pb from "../state_pb.ts";
import { publicOfIndex } from "./entities.ts";
import { checkKey, checkScheme, openKey } from "./keys.ts";
import { BANKS } from "./pcrs.ts";
import { SEED_SIZE, STATE_VERSION } from "./state.ts";
import { sizeOfType } from "./nv-rules.ts";

const OBJECT_HIERARCHIES: readonly number[] = [Handle.OWNER, Handle.ENDORSEMENT, Handle.NULL];

function passes(check: () => unknown): boolean {
  try {
    check();
    return true;
  } catch (error) {
    if (!(error instanceof TpmError)) throw error;
    return false;
  }
}

function areDigests(...values: Uint8Array[]): boolean {
  return values.every(({ length }) => length <= Limit.digest);
}

function areHandles(items: readonly { handle: number }[], limit: number, ...types: number[]): boolean {
  const slots = new Set(items.map(({ handle }) => slotOf(handle)));
  return items.length <= limit && slots.size === items.length && items.every(({ handle }) => types.includes(typeOf(handle)));
}

function isHierarchy(hierarchy: pb.Hierarchy | undefined, seedSize = SEED_SIZE): boolean {
  if (!hierarchy) return false;
  const { seed, proof, auth, policy, policyAlg } = hierarchy;
  const hasPolicy = [...HASH_ALGS, Alg.NULL].includes(policyAlg) && policy.length === digestSize(policyAlg);
  return seed.length === seedSize && proof.length === seedSize && areDigests(auth) && hasPolicy;
}

function isSequence({ auth, hashes, isEvent, outerKey, head }: pb.Sequence): boolean {
  const algs = hashes.map(({ alg }) => alg);
  if (isEvent ? algs.join() !== BANKS.join() : algs.length !== 1 || !HASH_ALGS.includes(algs[0]!)) return false;
  return areDigests(auth, head) && hashes.every(isRunningHash) && [0, hashFunction(algs[0]!).blockLen].includes(outerKey.length);
}

export function isStoredObject(stored: pb.StoredObject): boolean {
  if (!OBJECT_HIERARCHIES.includes(stored.hierarchy) || stored.qualifiedName.length > Limit.name) return false;
  if (stored.sequence) return isSequence(stored.sequence);
  return passes(() => {
    const key = openKey(stored);
    checkScheme(key.public);
    checkKey(key.public, key.sensitive);
  });
}

function isIndex(index: pb.NvIndex): boolean {
  const { attributes, nameAlg, data, auth, policy } = index;
  const fits = HASH_ALGS.includes(nameAlg) && data.length <= Limit.nvIndexSize && areDigests(auth, policy);
  const size = (): number => sizeOfType(attributes & NvFlag.TYPE, nameAlg) ?? data.length;
  return fits && passes(() => (decode(NvPublic, NvPublic.write(publicOfIndex(index))), size())) && size() === data.length;
}

function isSessionState({ handle, type, hash, cipher, cipherBits, key, nonce, bound, policy, auditDigest }: pb.Session): boolean {
  const isPolicy = type === SessionType.POLICY || type === SessionType.TRIAL;
  return (
    slotOf(handle) < Limit.sessions &&
    (isPolicy || type === SessionType.HMAC) &&
    isPolicy === (typeOf(handle) === HandleType.POLICY_SESSION) &&
    HASH_ALGS.includes(hash) &&
    (cipher === Alg.AES ? [128, 192, 256].includes(cipherBits) : cipher === Alg.XOR || cipher === Alg.NULL) &&
    areDigests(key, nonce, auditDigest) &&
    bound.length <= Limit.buffer &&
    (policy ? isPolicy && policy.digest.length === digestSize(hash) : !isPolicy)
  );
}

export function checkPersistent(persistent: pb.Persistent | undefined): asserts persistent {
  if (persistent && persistent.version > STATE_VERSION)
    throw new SavedStateError(`the TPM's state has version ${persistent.version}, and this tabvisor reads version ${STATE_VERSION}`);
  checkState(persistent?.contents && persistent.counters, "the TPM");
  const { owner, endorsement, lockout, objects, indices } = persistent.contents;
  checkState(isHierarchy(owner) && isHierarchy(endorsement) && isHierarchy(lockout, 0), "the TPM's hierarchies");
  checkState(areHandles(objects, Limit.persistentObjects, HandleType.PERSISTENT), "the handles of the TPM's persistent objects");
  checkState(
    objects.every((object) => !object.sequence && isStoredObject(object)),
    "a persistent object of the TPM",
  );
  const total = indices.reduce((sum, { data }) => sum + data.length, 0);
  checkState(areHandles(indices, Limit.nvIndices, HandleType.NV_INDEX) && total <= Limit.nvTotalSize, "the TPM's NV indices");
  checkState(indices.every(isIndex), "an NV index of the TPM");
}

export function checkVolatile(volatile: pb.Volatile | undefined): asserts volatile {
  checkState(volatile && isHierarchy(volatile.nullHierarchy), "the TPM");
  const { banks, objects, sessions, disabled } = volatile;
  checkState(banks.map(({ length }) => length / Limit.pcrs).join() === BANKS.map(digestSize).join(), "the TPM's PCRs");
  checkState(disabled.includes(Handle.PLATFORM) && !disabled.includes(Handle.NULL), "the TPM's hierarchies");
  checkState(areHandles(objects, Limit.transientObjects, HandleType.TRANSIENT) && objects.every(isStoredObject), "an object in the TPM");
  const sessionTypes = [HandleType.HMAC_SESSION, HandleType.POLICY_SESSION];
  checkState(areHandles(sessions, Limit.sessions, ...sessionTypes) && sessions.every(isSessionState), "a session of the TPM");
}
