// Swapping objects and sessions out of the TPM and back, as a resource manager does around every command, and making objects persistent.

import { toBinary } from "@bufbuild/protobuf";
import { gcm } from "@noble/ciphers/aes.js";
import { decodeState } from "../../../base/saved-state.ts";
import { kdfA, randomBytes } from "../crypto/hash.ts";
import { isStoredObject } from "../engine/check-state.ts";
import { command, type Commands, CONTEXT, keyWhere, PROVISION } from "../engine/command.ts";
import { PROOF_ALG, type TpmState } from "../engine/state.ts";
import { blob, checked, EMPTY, join, record, u32, u64, type ValueOf } from "../protocol/codec.ts";
import { FIRST_PLATFORM_PERSISTENT, FIRST_TRANSIENT, Handle, HandleType, isSession, Limit, typeOf } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Hierarchy } from "../protocol/structures.ts";
import { type StoredObject, StoredObjectSchema } from "../state_pb.ts";

/** What the saved context of an object has in place of its handle. */
const SavedObject = { ordinary: FIRST_TRANSIENT, sequence: FIRST_TRANSIENT + 1, stClear: FIRST_TRANSIENT + 2 };
const [KEY_SIZE, NONCE_SIZE] = [32, 12];

const LABEL = {
  sequence: u64,
  savedHandle: checked(u32, (handle) => isSession(handle) || Object.values(SavedObject).includes(handle), "VALUE"),
  hierarchy: Hierarchy,
};
const Label = record(LABEL);
const Context = record({ ...LABEL, blob: blob(Limit.contextBlob) });
type Label = ValueOf<typeof Label>;

/** The null hierarchy's proof is new after each reset, so no context outlasts one. */
function cipherFor(state: TpmState, label: Label, nonce: Uint8Array): ReturnType<typeof gcm> {
  const key = kdfA(PROOF_ALG, state.hierarchy(label.hierarchy).proof, "CONTEXT", KEY_SIZE, state.hierarchy(Handle.NULL).proof);
  return gcm(key, nonce, Label.write(label));
}

function seal(state: TpmState, savedHandle: number, hierarchy: number, content: Uint8Array): ValueOf<typeof Context> {
  const { volatile } = state;
  volatile.contextCounter = BigInt.asUintN(64, volatile.contextCounter + 1n);
  const [label, nonce] = [{ sequence: volatile.contextCounter, savedHandle, hierarchy }, randomBytes(NONCE_SIZE)];
  return { ...label, blob: join(nonce, cipherFor(state, label, nonce).encrypt(content)) };
}

function unseal(state: TpmState, context: ValueOf<typeof Context>): Uint8Array {
  state.hierarchy(context.hierarchy);
  try {
    return cipherFor(state, context, context.blob.slice(0, NONCE_SIZE)).decrypt(context.blob.slice(NONCE_SIZE));
  } catch {
    return refuse("INTEGRITY");
  }
}

/** Whoever has the store or a snapshot can forge a context, so its content is checked too. */
function readObject(content: Uint8Array): StoredObject {
  try {
    const stored = decodeState(StoredObjectSchema, content);
    return isStoredObject(stored) ? stored : refuse("INTEGRITY");
  } catch {
    return refuse("INTEGRITY");
  }
}

export const CONTEXTS: Commands = {
  ContextSave: command({
    handles: { saveHandle: CONTEXT },
    output: { context: Context },
    refusesSessions: true,
    run(state, { saveHandle: { handle, session } }) {
      // A session's state stays in the TPM. Its context is only the right to load it again, once.
      if (session) {
        const context = seal(state, handle, Handle.NULL, EMPTY);
        session.savedAs = context.sequence;
        return { context };
      }
      const stored = state.volatile.objects.find((object) => object.handle === handle)!;
      const kind = stored.sequence ? "sequence" : stored.stClear ? "stClear" : "ordinary";
      return { context: seal(state, SavedObject[kind], stored.hierarchy, toBinary(StoredObjectSchema, stored)) };
    },
  }),
  ContextLoad: command({
    input: { context: Context },
    output: { handle: u32 },
    refusesSessions: true,
    run: (state, { context }) =>
      about("context", () => {
        const content = unseal(state, context);
        if (!isSession(context.savedHandle)) return { handle: state.load(readObject(content)) };
        const session = state.session(context.savedHandle);
        if (session?.savedAs !== context.sequence) refuse("HANDLE");
        session.savedAs = 0n;
        return { handle: session.handle };
      }),
  }),
  FlushContext: command({
    input: { flushHandle: checked(u32, CONTEXT.accepts, "VALUE") },
    refusesSessions: true,
    run(state, { flushHandle }) {
      if (isSession(flushHandle)) return state.flushSession(state.session(flushHandle) ?? refuse("HANDLE", "flushHandle"));
      if (!state.volatile.objects.some(({ handle }) => handle === flushHandle)) refuse("HANDLE", "flushHandle");
      state.flushObject(flushHandle);
    },
  }),
  EvictControl: command({
    handles: { auth: PROVISION, objectHandle: keyWhere(undefined, "ATTRIBUTES") },
    input: { persistentHandle: checked(u32, (handle) => typeOf(handle) === HandleType.PERSISTENT, "VALUE") },
    nv: true,
    run({ contents }, { objectHandle: { stored, sensitive }, persistentHandle }) {
      if (typeOf(stored.handle) === HandleType.PERSISTENT) {
        if (stored.handle !== persistentHandle) refuse("HANDLE", "objectHandle");
        contents.objects = contents.objects.filter((other) => other !== stored);
        return;
      }
      if (stored.hierarchy === Handle.NULL || stored.stClear || stored.external || !sensitive) refuse("ATTRIBUTES", "objectHandle");
      if (persistentHandle >= FIRST_PLATFORM_PERSISTENT) refuse("RANGE", "persistentHandle");
      if (contents.objects.some(({ handle }) => handle === persistentHandle)) refuse("NV_DEFINED");
      if (contents.objects.length >= Limit.persistentObjects) refuse("NV_SPACE");
      contents.objects.push({ ...stored, handle: persistentHandle });
    },
  }),
};
