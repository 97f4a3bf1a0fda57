// Hashes and HMACs, of one buffer or of a sequence of them.

import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { equalBytes } from "@noble/curves/utils.js";
import { hash, hashFunction, hmac } from "../crypto/hash.ts";
import { finishHash, startHash, updateHash } from "../crypto/running-hash.ts";
import { command, type Commands, type HandleKind, isObject, ownKey } from "../engine/command.ts";
import { has, type KeyPair } from "../engine/keys.ts";
import { BANKS, extendPcr } from "../engine/pcrs.ts";
import { type TpmState, trimmed } from "../engine/state.ts";
import { join, u16, u32 } from "../protocol/codec.ts";
import { Alg, GENERATED_VALUE, Handle, Tag } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Buffer, Digest, HashAlg, HashAlgOrNull, Hierarchy, TaggedDigests, type Ticket, ticket } from "../protocol/structures.ts";
import { type Sequence, type SequenceSchema, StoredObjectSchema } from "../state_pb.ts";
import { PCR_OR_NULL } from "./pcrs.ts";

const GENERATED = u32.write(GENERATED_VALUE);
const [INNER_PAD, OUTER_PAD] = [0x36, 0x5c];
const HASH_RESULT = { result: Digest, validation: ticket(Tag.HASHCHECK) };
const HMAC_KEY = ownKey("user", (key) => key.public.type === Alg.KEYEDHASH);

function sequenceWhere(suits: (sequence: Sequence) => boolean): HandleKind<{ handle: number; sequence: Sequence }> {
  return {
    role: "user",
    accepts: isObject,
    open: ({ handle, sequence }) => (sequence && suits(sequence) ? { handle, sequence } : refuse("MODE")),
  };
}

function start(state: TpmState, auth: Uint8Array, sequence: MessageInitShape<typeof SequenceSchema>): { handle: number } {
  return { handle: state.load(create(StoredObjectSchema, { hierarchy: Handle.NULL, sequence: { ...sequence, auth: trimmed(auth) } })) };
}

/** A restricted key signs a digest only with this ticket, which data that looks like an attestation does not get. */
function hashTicket(state: TpmState, hierarchy: number, alg: number, data: Uint8Array, digest: Uint8Array): Ticket {
  const isSafe = !equalBytes(data.subarray(0, GENERATED.length), GENERATED);
  return about("hierarchy", () => state.ticket(Tag.HASHCHECK, isSafe ? hierarchy : Handle.NULL, u16.write(alg), digest));
}

function hmacAlgorithm({ public: key }: KeyPair, asked: number): number {
  if (has(key, "restricted")) refuse("ATTRIBUTES", "keyHandle");
  if (!has(key, "sign")) refuse("KEY", "keyHandle");
  const alg = key.scheme.alg === Alg.NULL ? asked : key.scheme.hash;
  return alg !== Alg.NULL && (asked === alg || asked === Alg.NULL) ? alg : refuse("VALUE", "hashAlg");
}

function paddedKey(alg: number, key: Uint8Array, pad: number): Uint8Array {
  const block = new Uint8Array(hashFunction(alg).blockLen);
  block.set(key.length > block.length ? hash(alg, key) : key);
  return block.map((byte) => byte ^ pad);
}

export const SEQUENCES: Commands = {
  Hash: command({
    input: { data: Buffer, hashAlg: HashAlg, hierarchy: Hierarchy },
    output: HASH_RESULT,
    run(state, { data, hashAlg, hierarchy }) {
      const result = hash(hashAlg, data);
      return { result, validation: hashTicket(state, hierarchy, hashAlg, data, result) };
    },
  }),
  HMAC: command({
    handles: { keyHandle: HMAC_KEY },
    input: { buffer: Buffer, hashAlg: HashAlgOrNull },
    output: { outHMAC: Digest },
    run: (_, { keyHandle: key, buffer, hashAlg }) => ({ outHMAC: hmac(hmacAlgorithm(key, hashAlg), key.sensitive.secret, buffer) }),
  }),
  HMAC_Start: command({
    handles: { keyHandle: HMAC_KEY },
    input: { auth: Digest, hashAlg: HashAlgOrNull },
    output: { handle: u32 },
    run(state, { keyHandle: key, auth, hashAlg }) {
      const alg = hmacAlgorithm(key, hashAlg);
      const inner = updateHash(startHash(alg), paddedKey(alg, key.sensitive.secret, INNER_PAD));
      return start(state, auth, { hashes: [inner], outerKey: paddedKey(alg, key.sensitive.secret, OUTER_PAD) });
    },
  }),
  HashSequenceStart: command({
    input: { auth: Digest, hashAlg: HashAlgOrNull },
    output: { handle: u32 },
    run(state, { auth, hashAlg }) {
      const isEvent = hashAlg === Alg.NULL;
      return start(state, auth, { isEvent, hashes: (isEvent ? BANKS : [hashAlg]).map(startHash) });
    },
  }),
  SequenceUpdate: command({
    handles: { sequenceHandle: sequenceWhere(() => true) },
    input: { buffer: Buffer },
    run(_, { sequenceHandle: { sequence }, buffer }) {
      sequence.head = join(sequence.head, buffer).slice(0, GENERATED.length);
      sequence.hashes = sequence.hashes.map((running) => updateHash(running, buffer));
    },
  }),
  SequenceComplete: command({
    handles: { sequenceHandle: sequenceWhere(({ isEvent }) => !isEvent) },
    input: { buffer: Buffer, hierarchy: Hierarchy },
    output: HASH_RESULT,
    flushes: true,
    run(state, { sequenceHandle: { handle, sequence }, buffer, hierarchy }) {
      const [running, isHmac] = [sequence.hashes[0]!, sequence.outerKey.length > 0];
      const digest = finishHash(running, buffer);
      const validation = hashTicket(state, isHmac ? Handle.NULL : hierarchy, running.alg, join(sequence.head, buffer), digest);
      state.flushObject(handle);
      return { result: isHmac ? hash(running.alg, sequence.outerKey, digest) : digest, validation };
    },
  }),
  EventSequenceComplete: command({
    handles: { pcrHandle: PCR_OR_NULL, sequenceHandle: sequenceWhere(({ isEvent }) => isEvent) },
    input: { buffer: Buffer },
    output: { results: TaggedDigests },
    nv: true,
    flushes: true,
    run(state, { pcrHandle, sequenceHandle: { handle, sequence }, buffer }) {
      const results = sequence.hashes.map((running) => ({ hash: running.alg, digest: finishHash(running, buffer) }));
      if (pcrHandle !== undefined) extendPcr(state.volatile, pcrHandle, results);
      state.flushObject(handle);
      return { results };
    },
  }),
};
