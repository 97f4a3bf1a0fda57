// NV indices: small areas that outlast the power, as data, counters, bit fields or digests.

import { create } from "@bufbuild/protobuf";
import { digestSize, hash } from "../crypto/hash.ts";
import { as, command, type Commands, NV_AUTH, NV_INDEX, PROVISION } from "../engine/command.ts";
import { type Entity, nameOfIndex, publicOfIndex } from "../engine/entities.ts";
import { checkAccess, checkAuthorizer, checkRange, sizeOfType } from "../engine/nv-rules.ts";
import { changeFlags, trimmed } from "../engine/state.ts";
import { decode, sized, u16, u64 } from "../protocol/codec.ts";
import { Limit, NvFlag, NvType } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Buffer, Digest, Name, NvPublic } from "../protocol/structures.ts";
import { type NvIndex, NvIndexSchema } from "../state_pb.ts";

const handles = { authHandle: NV_AUTH, nvIndex: NV_INDEX };
/** What a byte of an ordinary index reads as before it has been written. */
const ERASED = 0xff;

function checkDefinition({ attributes, nameAlg, authPolicy, size }: NvPublic): void {
  const has = (flags: number): boolean => (attributes & flags) !== 0;
  const type = attributes & NvFlag.TYPE;
  if (![0, digestSize(nameAlg)].includes(authPolicy.length) || (sizeOfType(type, nameAlg) ?? size) !== size) refuse("SIZE");
  const isImpossible =
    has(NvFlag.WRITTEN | NvFlag.WRITELOCKED | NvFlag.READLOCKED | NvFlag.POLICY_DELETE) ||
    !has(NvFlag.PPREAD | NvFlag.OWNERREAD | NvFlag.AUTHREAD | NvFlag.POLICYREAD) ||
    !has(NvFlag.PPWRITE | NvFlag.OWNERWRITE | NvFlag.AUTHWRITE | NvFlag.POLICYWRITE) ||
    (has(NvFlag.CLEAR_STCLEAR) && (type === NvType.COUNTER || has(NvFlag.WRITEDEFINE)));
  if (isImpossible) refuse("ATTRIBUTES");
  if (has(NvFlag.PLATFORMCREATE)) refuse("ATTRIBUTES", "authHandle");
  if (has(NvFlag.WRITEALL) && size > Limit.buffer) refuse("SIZE");
}

function passwordFor(nameAlg: number, auth: Uint8Array): Uint8Array {
  return trimmed(auth).length <= digestSize(nameAlg) ? trimmed(auth) : refuse("SIZE", "auth");
}

/** `next` is given the index's data, or undefined if it has never been written. */
function write(authorizer: Entity, index: NvIndex, type: number, next: (data: Uint8Array | undefined) => Uint8Array): void {
  checkAccess(authorizer, index, "WRITE");
  if ((index.attributes & NvFlag.TYPE) !== type) refuse("ATTRIBUTES", type === NvType.ORDINARY ? undefined : "nvIndex");
  index.data = next(index.attributes & NvFlag.WRITTEN ? index.data : undefined);
  changeFlags(index, NvFlag.WRITTEN);
}

function lock(authorizer: Entity, index: NvIndex, access: "READ" | "WRITE", lockable: number): void {
  if (index.attributes & NvFlag[`${access}LOCKED`]) return;
  checkAuthorizer(authorizer, index, access);
  if (!(index.attributes & lockable)) refuse("ATTRIBUTES", "nvIndex");
  changeFlags(index, NvFlag[`${access}LOCKED`]);
}

export const NV: Commands = {
  NV_DefineSpace: command({
    handles: { authHandle: PROVISION },
    input: { auth: Digest, publicInfo: sized(NvPublic) },
    nv: true,
    run({ contents: { indices } }, { auth: given, publicInfo }) {
      const { index: handle, nameAlg, attributes, authPolicy: policy, size } = publicInfo;
      const auth = passwordFor(nameAlg, given);
      about("publicInfo", () => checkDefinition(publicInfo));
      if (indices.some((other) => other.handle === handle)) refuse("NV_DEFINED");
      if (indices.length >= Limit.nvIndices || indices.reduce((sum, { data }) => sum + data.length, size) > Limit.nvTotalSize)
        refuse("NV_SPACE");
      indices.push(create(NvIndexSchema, { handle, nameAlg, attributes, policy, auth, data: new Uint8Array(size) }));
    },
  }),
  NV_UndefineSpace: command({
    handles: { authHandle: PROVISION, nvIndex: NV_INDEX },
    nv: true,
    run(state, { nvIndex }) {
      state.retire(nvIndex);
      state.contents.indices = state.contents.indices.filter((other) => other !== nvIndex);
    },
  }),
  NV_ReadPublic: command({
    handles: { nvIndex: NV_INDEX },
    output: { nvPublic: sized(NvPublic), nvName: Name },
    run: (_, { nvIndex }) => ({ nvPublic: publicOfIndex(nvIndex), nvName: nameOfIndex(nvIndex) }),
  }),
  NV_Read: command({
    handles,
    input: { size: u16, offset: u16 },
    output: { data: Buffer },
    run(_, { authHandle, nvIndex, size, offset }) {
      checkAccess(authHandle, nvIndex, "READ");
      if (size > Limit.buffer) refuse("VALUE", "size");
      checkRange(nvIndex, offset, size);
      return { data: nvIndex.data.subarray(offset, offset + size) };
    },
  }),
  NV_Write: command({
    handles,
    input: { data: Buffer, offset: u16 },
    nv: true,
    run: (_, { authHandle, nvIndex, data, offset }) =>
      write(authHandle, nvIndex, NvType.ORDINARY, (before) => {
        checkRange(nvIndex, offset, data.length);
        if (nvIndex.attributes & NvFlag.WRITEALL && data.length < nvIndex.data.length) refuse("NV_RANGE");
        const after = before ? new Uint8Array(before) : new Uint8Array(nvIndex.data.length).fill(ERASED);
        after.set(data, offset);
        return after;
      }),
  }),
  NV_Increment: command({
    handles,
    nv: true,
    run: ({ contents }, { authHandle, nvIndex }) =>
      write(authHandle, nvIndex, NvType.COUNTER, (before) => u64.write((before ? decode(u64, before) : contents.highestCounter) + 1n)),
  }),
  NV_SetBits: command({
    handles,
    input: { bits: u64 },
    nv: true,
    run: (_, { authHandle, nvIndex, bits }) =>
      write(authHandle, nvIndex, NvType.BITS, (before) => u64.write(bits | (before ? decode(u64, before) : 0n))),
  }),
  NV_Extend: command({
    handles,
    input: { data: Buffer },
    nv: true,
    run: (_, { authHandle, nvIndex, data }) =>
      write(authHandle, nvIndex, NvType.EXTEND, (before) => hash(nvIndex.nameAlg, before ?? new Uint8Array(nvIndex.data.length), data)),
  }),
  NV_WriteLock: command({
    handles,
    nv: true,
    run: (_, { authHandle, nvIndex }) => lock(authHandle, nvIndex, "WRITE", NvFlag.WRITEDEFINE | NvFlag.WRITE_STCLEAR),
  }),
  NV_ReadLock: command({ handles, nv: true, run: (_, { authHandle, nvIndex }) => lock(authHandle, nvIndex, "READ", NvFlag.READ_STCLEAR) }),
  NV_GlobalWriteLock: command({
    handles: { authHandle: PROVISION },
    nv: true,
    run({ contents }) {
      for (const index of contents.indices) if (index.attributes & NvFlag.GLOBALLOCK) changeFlags(index, NvFlag.WRITELOCKED);
    },
  }),
  NV_ChangeAuth: command({
    handles: { nvIndex: as("admin", NV_INDEX) },
    input: { auth: Digest },
    nv: true,
    run: (_, { nvIndex, auth }) => void (nvIndex.auth = passwordFor(nvIndex.nameAlg, auth)),
  }),
};
