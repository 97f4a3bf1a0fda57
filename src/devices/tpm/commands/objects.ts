// Creating and loading keys and sealed data.

import { equalBytes } from "@noble/curves/utils.js";
import { digestSize, hash } from "../crypto/hash.ts";
import { as, command, type Commands, type HandleKind, HIERARCHIES, isObject, keyWhere, ownKey, permanent } from "../engine/command.ts";
import * as keys from "../engine/keys.ts";
import { existing, pcrDigest } from "../engine/pcrs.ts";
import { type TpmState, trimmed } from "../engine/state.ts";
import { unwrapChild, wrapChild } from "../engine/wrapping.ts";
import { blob, EMPTY, record, sized, sizedOrEmpty, u8, u16, u32, type ValueOf, type ValuesOf } from "../protocol/codec.ts";
import { Alg, Handle, Limit, ObjectFlag, Tag } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Data, Digest, Hierarchy, Name, PcrSelection, Private, Public, Sensitive, ticket } from "../protocol/structures.ts";

const LOCALITY_ZERO = 1;

export const SizedPublic = sized(Public);
const CreationData = record({
  pcrSelect: PcrSelection,
  pcrDigest: Digest,
  locality: u8,
  parentNameAlg: u16,
  parentName: Name,
  parentQualifiedName: Name,
  outsideInfo: Data,
});
const TEMPLATE = { inSensitive: sized(record({ userAuth: Digest, data: blob(Limit.sealedData) })), inPublic: SizedPublic };
const CREATION_INPUT = { ...TEMPLATE, outsideInfo: Data, creationPCR: PcrSelection };
const CREATION_OUTPUT = { creationData: sized(CreationData), creationHash: Digest, creationTicket: ticket(Tag.CREATION) };

type OwnKey = keys.Key & keys.KeyPair;
/** A storage key, or the handle of a hierarchy. */
type Parent = OwnKey | number;

export const PARENT = ownKey("user", (key) => keys.isStorage(key.public) && !key.stored.external);
const PRIMARY_PARENT = permanent(...HIERARCHIES, Handle.NULL);
const ANY_PARENT: HandleKind<Parent> = {
  role: "user",
  accepts: (handle) => PRIMARY_PARENT.accepts(handle) || isObject(handle),
  open: (entity) => (isObject(entity.handle) ? PARENT.open(entity) : entity.handle),
};

/** A password is stored at the size of a digest, so that a private blob does not show its length. */
function paddedAuth(auth: Uint8Array, { nameAlg }: Public): Uint8Array {
  const [given, padded] = [trimmed(auth), new Uint8Array(digestSize(nameAlg))];
  if (given.length > padded.length) refuse("SIZE");
  padded.set(given);
  return padded;
}

function create(state: TpmState, parent: Parent, { inSensitive, inPublic }: ValuesOf<typeof TEMPLATE>): Promise<keys.KeyPair> {
  const isPrimary = typeof parent === "number";
  about("inPublic", () => keys.checkTemplate(inPublic, inSensitive.data, isPrimary ? undefined : parent.public));
  const auth = about("inSensitive", () => paddedAuth(inSensitive.userAuth, inPublic));
  return keys.generateKey(inPublic, auth, inSensitive.data, isPrimary ? state.hierarchy(parent) : undefined);
}

function describeCreation(
  state: TpmState,
  parent: Parent,
  area: Public,
  input: ValuesOf<typeof CREATION_INPUT>,
): ValuesOf<typeof CREATION_OUTPUT> {
  const isPrimary = typeof parent === "number";
  const creationData: ValueOf<typeof CreationData> = {
    pcrSelect: existing(input.creationPCR),
    pcrDigest: pcrDigest(state.volatile, area.nameAlg, input.creationPCR),
    locality: LOCALITY_ZERO,
    parentNameAlg: isPrimary ? Alg.NULL : parent.public.nameAlg,
    parentName: isPrimary ? u32.write(parent) : parent.name,
    parentQualifiedName: isPrimary ? u32.write(parent) : parent.stored.qualifiedName,
    outsideInfo: input.outsideInfo,
  };
  const creationHash = hash(area.nameAlg, CreationData.write(creationData));
  const hierarchy = isPrimary ? parent : parent.stored.hierarchy;
  return { creationData, creationHash, creationTicket: state.ticket(Tag.CREATION, hierarchy, keys.nameOf(area), creationHash) };
}

export const OBJECTS: Commands = {
  CreatePrimary: command({
    handles: { primaryHandle: as("user", PRIMARY_PARENT) },
    input: CREATION_INPUT,
    output: { handle: u32, outPublic: SizedPublic, ...CREATION_OUTPUT, name: Name },
    async run(state, { primaryHandle: { handle: hierarchy }, ...input }) {
      state.freeObjectHandle();
      const { public: outPublic, sensitive } = await create(state, hierarchy, input);
      const handle = state.load(keys.storeKey(outPublic, sensitive, hierarchy));
      return { handle, outPublic, ...describeCreation(state, hierarchy, outPublic, input), name: keys.nameOf(outPublic) };
    },
  }),
  Create: command({
    handles: { parentHandle: PARENT },
    input: CREATION_INPUT,
    output: { outPrivate: Private, outPublic: SizedPublic, ...CREATION_OUTPUT },
    async run(state, { parentHandle: parent, ...input }) {
      const { public: outPublic, sensitive } = await create(state, parent, input);
      const outPrivate = wrapChild(parent, keys.nameOf(outPublic), sensitive);
      return { outPrivate, outPublic, ...describeCreation(state, parent, outPublic, input) };
    },
  }),
  CreateLoaded: command({
    handles: { parentHandle: ANY_PARENT },
    input: TEMPLATE,
    output: { handle: u32, outPrivate: Private, outPublic: SizedPublic, name: Name },
    async run(state, { parentHandle: parent, ...input }) {
      state.freeObjectHandle();
      const { public: outPublic, sensitive } = await create(state, parent, input);
      const name = keys.nameOf(outPublic);
      const outPrivate = typeof parent === "number" ? EMPTY : wrapChild(parent, name, sensitive);
      return { handle: state.load(keys.storeKey(outPublic, sensitive, parent)), outPrivate, outPublic, name };
    },
  }),
  Load: command({
    handles: { parentHandle: PARENT },
    input: { inPrivate: Private, inPublic: SizedPublic },
    output: { handle: u32, name: Name },
    run(state, { parentHandle: parent, inPrivate, inPublic }) {
      if (inPrivate.length === 0) refuse("SIZE", "inPrivate");
      if (inPublic.nameAlg === Alg.NULL) refuse("HASH", "inPublic");
      const name = keys.nameOf(inPublic);
      const sensitive = about("inPrivate", () => unwrapChild(parent, name, inPrivate));
      about("inPublic", () => keys.checkAttributes(inPublic, parent.public));
      about("inPrivate", () => keys.checkKey(inPublic, sensitive));
      return { handle: state.load(keys.storeKey(inPublic, sensitive, parent)), name };
    },
  }),
  LoadExternal: command({
    input: { inPrivate: sizedOrEmpty(Sensitive), inPublic: SizedPublic, hierarchy: Hierarchy },
    output: { handle: u32, name: Name },
    run(state, { inPrivate, inPublic, hierarchy }) {
      // Whoever knows a key's secret must not be able to pass it off as one of the TPM's own.
      if (!state.isEnabled(hierarchy) || (inPrivate && hierarchy !== Handle.NULL)) refuse("HIERARCHY", "hierarchy");
      const ownOnly = ObjectFlag.fixedTPM | ObjectFlag.fixedParent | ObjectFlag.restricted;
      if (inPrivate && inPublic.attributes & ownOnly) refuse("ATTRIBUTES", "inPublic");
      about("inPublic", () => (keys.checkScheme(inPublic), keys.checkKey(inPublic, undefined)));
      about("inPrivate", () => keys.checkKey(inPublic, inPrivate));
      const name = keys.nameOf(inPublic);
      return { handle: state.load({ ...keys.storeKey(inPublic, inPrivate, hierarchy), external: true, qualifiedName: name }), name };
    },
  }),
  ReadPublic: command({
    handles: { objectHandle: keyWhere(undefined, "SEQUENCE") },
    output: { outPublic: SizedPublic, name: Name, qualifiedName: Name },
    run: (_, { objectHandle: key }) => ({ outPublic: key.public, name: key.name, qualifiedName: key.stored.qualifiedName }),
  }),
  Unseal: command({
    handles: { itemHandle: ownKey("user", (key) => key.public.type === Alg.KEYEDHASH) },
    output: { outData: blob() },
    run(_, { itemHandle: item }) {
      if (item.public.attributes & (ObjectFlag.sign | ObjectFlag.decrypt | ObjectFlag.restricted)) refuse("ATTRIBUTES", "itemHandle");
      return { outData: item.sensitive.secret };
    },
  }),
  ObjectChangeAuth: command({
    handles: { objectHandle: ownKey("admin"), parentHandle: keyWhere((key) => keys.isStorage(key.public) && !key.stored.external) },
    input: { newAuth: Digest },
    output: { outPrivate: Private },
    run(_, { objectHandle: key, parentHandle: parent, newAuth }) {
      const auth = about("newAuth", () => paddedAuth(newAuth, key.public));
      const { qualifiedName } = keys.storeKey(key.public, undefined, parent);
      if (!parent.sensitive || !equalBytes(qualifiedName, key.stored.qualifiedName)) refuse("TYPE", "parentHandle");
      return { outPrivate: wrapChild({ ...parent, sensitive: parent.sensitive }, key.name, { ...key.sensitive, auth }) };
    },
  }),
};
