// All that the TPM holds, and how it is made, started and cleared.

import { create } from "@bufbuild/protobuf";
import { digestSize, hmac, randomBytes } from "../crypto/hash.ts";
import { EMPTY, u16 } from "../protocol/codec.ts";
import { Alg, FIRST_TRANSIENT, Handle, Limit, NvFlag, NvType, slotOf } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import type { Ticket } from "../protocol/structures.ts";
import * as pb from "../state_pb.ts";
import { initialBanks } from "./pcrs.ts";

export const STATE_VERSION = 1;
export const SEED_SIZE = 64;
/** The hash of the TPM's own proofs: tickets, and the keys of saved contexts. */
export const PROOF_ALG = Alg.SHA256;
const DEFAULT_LOCKOUT = { maxTries: 32, recoveryTime: 600, lockoutRecovery: 600 };
/** The clock is stored each time that it passes a multiple of this many milliseconds, which is about 70 minutes. */
export const CLOCK_INTERVAL = 1n << 22n;

function newHierarchy(seed = randomBytes(SEED_SIZE)): pb.Hierarchy {
  return create(pb.HierarchySchema, { seed, proof: randomBytes(SEED_SIZE), policyAlg: Alg.NULL });
}

function newContents(endorsementSeed?: Uint8Array): pb.Contents {
  const hierarchies = { owner: newHierarchy(), endorsement: newHierarchy(endorsementSeed), lockout: { policyAlg: Alg.NULL } };
  return create(pb.ContentsSchema, { ...hierarchies, ...DEFAULT_LOCKOUT });
}

export function newPolicy(hash: number): pb.Policy {
  return create(pb.PolicySchema, { digest: new Uint8Array(digestSize(hash)) });
}

/** Passwords are compared, and used in keys, without the zeros at their ends. */
export function trimmed(auth: Uint8Array): Uint8Array {
  return auth.slice(0, auth.findLastIndex((byte) => byte !== 0) + 1);
}

export function changeFlags(index: pb.NvIndex, set: number, clear = 0): void {
  index.attributes = ((index.attributes | set) & ~clear) >>> 0;
}

/** Ends the locks and the contents that last only until a reset. */
function restartIndex(index: pb.NvIndex): void {
  const has = (flags: number): boolean => (index.attributes & flags) !== 0;
  if ((index.attributes & NvFlag.TYPE) !== NvType.COUNTER && has(NvFlag.CLEAR_STCLEAR | NvFlag.ORDERLY)) {
    changeFlags(index, 0, NvFlag.WRITTEN);
    index.data = new Uint8Array(index.data.length);
  }
  changeFlags(index, 0, NvFlag.READLOCKED | (has(NvFlag.WRITEDEFINE) && has(NvFlag.WRITTEN) ? 0 : NvFlag.WRITELOCKED));
}

export class TpmState {
  contents: pb.Contents = newContents();
  counters: pb.Counters = create(pb.CountersSchema, { safe: true, orderly: true });
  volatile: pb.Volatile = this.#newVolatile();

  get persistent(): pb.Persistent {
    return create(pb.PersistentSchema, { version: STATE_VERSION, contents: this.contents, counters: this.counters });
  }

  /** It must have passed `checkPersistent`. */
  set persistent({ contents, counters }: pb.Persistent) {
    this.contents = contents!;
    this.counters = counters!;
  }

  /** A reset, and the TPM2_Startup that a platform's firmware sends. The firmware keeps the platform hierarchy to itself. */
  start(): void {
    const { counters, contents } = this;
    this.volatile = this.#newVolatile();
    counters.safe &&= counters.orderly;
    counters.orderly = false;
    counters.resetCount = (counters.resetCount + 1) >>> 0;
    if (contents.lockoutRecovery === 0) counters.lockoutFailed = false;
    contents.indices.forEach(restartIndex);
  }

  /** Forgets the owner, and so makes all keys and sealed data useless. Only the endorsement seed stays. */
  clear(): void {
    const { volatile, contents } = this;
    for (const index of contents.indices) this.retire(index);
    this.contents = { ...newContents(contents.endorsement!.seed), highestCounter: contents.highestCounter };
    this.counters = create(pb.CountersSchema, { safe: true });
    volatile.objects = volatile.objects.filter(({ hierarchy }) => hierarchy === Handle.NULL);
    volatile.disabled = [Handle.PLATFORM];
    volatile.clock = 0n;
    volatile.pcrCounter = (volatile.pcrCounter + 1) >>> 0;
  }

  /** Call it before an index is deleted, so that no later counter can repeat a value. */
  retire({ attributes, data }: pb.NvIndex): void {
    if ((attributes & NvFlag.TYPE) !== NvType.COUNTER || !(attributes & NvFlag.WRITTEN)) return;
    const value = new DataView(data.buffer, data.byteOffset).getBigUint64(0);
    if (value > this.contents.highestCounter) this.contents.highestCounter = value;
  }

  /** Moves the clocks on to the guest's time `now`, which starts again at a reset, and forgives the failures that are old enough. */
  tick(now: bigint): void {
    const { volatile, counters, contents } = this;
    const passed = now > volatile.lastTick ? now - volatile.lastTick : 0n;
    volatile.lastTick = now;
    volatile.time = BigInt.asUintN(64, volatile.time + passed);
    volatile.clock = BigInt.asUintN(64, volatile.clock + passed);
    if (volatile.clock / CLOCK_INTERVAL > counters.clock / CLOCK_INTERVAL) Object.assign(counters, { clock: volatile.clock, safe: true });

    const interval = BigInt(contents.recoveryTime) * 1000n;
    const forgiven = interval > 0n && volatile.time > volatile.failedAt ? (volatile.time - volatile.failedAt) / interval : 0n;
    counters.failedTries = interval > 0n ? Math.max(0, counters.failedTries - Number(forgiven)) : 0;
    volatile.failedAt += forgiven * interval;
    if (contents.lockoutRecovery > 0 && volatile.time - volatile.lockoutFailedAt >= contents.lockoutRecovery * 1000)
      counters.lockoutFailed = false;
  }

  get inLockout(): boolean {
    return this.counters.failedTries >= this.contents.maxTries;
  }

  isEnabled(hierarchy: number): boolean {
    return !this.volatile.disabled.includes(hierarchy);
  }

  /** It refuses a hierarchy that is switched off. */
  hierarchy(handle: number): pb.Hierarchy {
    const { owner, endorsement, lockout } = this.contents;
    const all: Record<number, pb.Hierarchy | undefined> = {
      [Handle.OWNER]: owner,
      [Handle.ENDORSEMENT]: endorsement,
      [Handle.LOCKOUT]: lockout,
      [Handle.NULL]: this.volatile.nullHierarchy,
    };
    return (this.isEnabled(handle) ? all[handle] : undefined) ?? refuse("HIERARCHY");
  }

  /** The TPM's proof to itself that it has made or checked `parts`. A ticket of the null hierarchy proves nothing. */
  ticket(tag: number, hierarchy: number, ...parts: Uint8Array[]): Ticket {
    const isNull = hierarchy === Handle.NULL;
    return { tag, hierarchy, digest: isNull ? EMPTY : hmac(PROOF_ALG, this.hierarchy(hierarchy).proof, u16.write(tag), ...parts) };
  }

  /** Gives the object a transient handle, and returns that. */
  load(object: pb.StoredObject): number {
    const handle = this.freeObjectHandle();
    this.volatile.objects.push({ ...object, handle });
    return handle;
  }

  freeObjectHandle(): number {
    const handles = Array.from({ length: Limit.transientObjects }, (_, slot) => FIRST_TRANSIENT + slot);
    return handles.find((free) => !this.volatile.objects.some(({ handle }) => handle === free)) ?? refuse("OBJECT_MEMORY");
  }

  flushObject(handle: number): void {
    this.volatile.objects = this.volatile.objects.filter((object) => object.handle !== handle);
  }

  /** The session in the handle's slot, whether it is loaded or saved. */
  session(handle: number): pb.Session | undefined {
    return this.volatile.sessions.find((session) => slotOf(session.handle) === slotOf(handle));
  }

  flushSession(session: pb.Session): void {
    this.volatile.sessions = this.volatile.sessions.filter((other) => other !== session);
    if (this.volatile.exclusiveSession === session.handle) this.volatile.exclusiveSession = 0;
  }

  #newVolatile(): pb.Volatile {
    const { clock, orderly } = this.counters;
    const fixed = { banks: initialBanks(), nullHierarchy: newHierarchy(), disabled: [Handle.PLATFORM] };
    return create(pb.VolatileSchema, { ...fixed, clock, wasOrderly: orderly });
  }
}
