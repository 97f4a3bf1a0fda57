// What the TPM says about itself: the specification's part 3, section 30.

import { type Command, command, type Commands } from "../engine/command.ts";
import { ALL_PCRS, BANKS, DYNAMIC_PCRS, RESETTABLE_PCRS } from "../engine/pcrs.ts";
import type { TpmState } from "../engine/state.ts";
import { join, rest, u16, u32, yesNo } from "../protocol/codec.ts";
import { Alg, Curve, Handle, HandleType, slotOf, typeOf } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { PcrSelection, PublicParameters, TaggedPcrs } from "../protocol/structures.ts";
import { MAX_CAPABILITY_SIZE, propertiesOf } from "./properties.ts";

/** An item of a list, with the number by which the list is sorted and a caller says where to begin. */
type Item = readonly [key: number, bytes: Uint8Array];

const Capability = {
  ALGS: 0,
  HANDLES: 1,
  COMMANDS: 2,
  PP_COMMANDS: 3,
  AUDIT_COMMANDS: 4,
  PCRS: 5,
  PROPERTIES: 6,
  PCR_PROPERTIES: 7,
  CURVES: 8,
};
const [ASYMMETRIC, SYMMETRIC, HASH, OBJECT, SIGNING, ENCRYPTING, METHOD] = [1, 2, 4, 8, 0x100, 0x200, 0x400];
// oxfmt-ignore
const ALGORITHM_KINDS: Readonly<Record<Exclude<keyof typeof Alg, "NULL">, number>> = {
  RSA: ASYMMETRIC | OBJECT, ECC: ASYMMETRIC | OBJECT, SYMCIPHER: OBJECT, KEYEDHASH: HASH | OBJECT | SIGNING | ENCRYPTING,
  SHA1: HASH, SHA256: HASH, SHA384: HASH, SHA512: HASH, HMAC: HASH | SIGNING, XOR: SYMMETRIC | HASH, AES: SYMMETRIC,
  RSASSA: ASYMMETRIC | SIGNING, RSAPSS: ASYMMETRIC | SIGNING, ECDSA: ASYMMETRIC | SIGNING, ECDH: ASYMMETRIC | METHOD,
  RSAES: ASYMMETRIC | ENCRYPTING, OAEP: ASYMMETRIC | ENCRYPTING, MGF1: HASH | METHOD, KDF1_SP800_56A: HASH | METHOD,
  KDF1_SP800_108: HASH | METHOD, CTR: SYMMETRIC | ENCRYPTING, CBC: SYMMETRIC | ENCRYPTING, CFB: SYMMETRIC | ENCRYPTING,
  ECB: SYMMETRIC | ENCRYPTING,
};
/** By TPM_PT_PCR: the PCRs that locality 0 can extend, those that it can reset, and those of a dynamic launch. */
const PCR_PROPERTIES = { 0x01: ALL_PCRS.filter((pcr) => !DYNAMIC_PCRS.includes(pcr)), 0x02: RESETTABLE_PCRS, 0x12: DYNAMIC_PCRS };
/** One call gives the properties of one group, which has this many numbers. */
const PROPERTY_GROUP = 0x100;

/** TPMA_CC. A resource manager relies on it to find the handles in a command and in its response. */
function attributesOf(code: number, { nv, extensive, flushes, handles = {}, output = {} }: Command): number {
  const flags = [nv, extensive, flushes].reduce<number>((all, flag, index) => all | (flag ? 1 << (22 + index) : 0), 0);
  return code | flags | (Object.keys(handles).length << 25) | ("handle" in output ? 1 << 28 : 0);
}

/** The two types of session handle stand for the loaded and the saved sessions here, of either type. */
function handlesOfType({ volatile, contents }: TpmState, type: number): number[] {
  const handles = (items: readonly { handle: number }[]): number[] => items.map(({ handle }) => handle);
  const lists = {
    [HandleType.PCR]: [...ALL_PCRS],
    [HandleType.NV_INDEX]: handles(contents.indices),
    [HandleType.HMAC_SESSION]: handles(volatile.sessions.filter(({ savedAs }) => savedAs === 0n)),
    [HandleType.POLICY_SESSION]: handles(volatile.sessions.filter(({ savedAs }) => savedAs !== 0n)),
    [HandleType.PERMANENT]: Object.values(Handle),
    [HandleType.TRANSIENT]: handles(volatile.objects),
    [HandleType.PERSISTENT]: handles(contents.objects),
  };
  return lists[type] ?? refuse("HANDLE", "property");
}

function itemsOf(state: TpmState, commands: ReadonlyMap<number, Command>, capability: number, first: number): Item[] {
  switch (capability) {
    case Capability.ALGS:
      return Object.entries(ALGORITHM_KINDS).map(([name, kind]) => {
        const alg = Alg[name as keyof typeof Alg];
        return [alg, join(u16.write(alg), u32.write(kind))];
      });
    case Capability.HANDLES:
      return handlesOfType(state, typeOf(first)).map((handle) => [first - slotOf(first) + slotOf(handle), u32.write(handle)]);
    case Capability.COMMANDS:
      return Array.from(commands, ([code, each]) => [code, u32.write(attributesOf(code, each))]);
    case Capability.PP_COMMANDS:
    case Capability.AUDIT_COMMANDS:
      return [];
    case Capability.PROPERTIES: {
      const end = (Math.max(1, Math.floor(first / PROPERTY_GROUP)) + 1) * PROPERTY_GROUP;
      return propertiesOf(state, commands.size).flatMap(([tag, value]) =>
        tag < end ? [[tag, join(u32.write(tag), u32.write(value))]] : [],
      );
    }
    case Capability.PCR_PROPERTIES:
      return Object.entries(PCR_PROPERTIES).map(([tag, pcrs]) => [Number(tag), TaggedPcrs.write({ tag: Number(tag), pcrs: [...pcrs] })]);
    case Capability.CURVES:
      return Object.values(Curve).map((curve) => [curve, u16.write(curve)]);
    default:
      return refuse("VALUE", "capability");
  }
}

/** `all` gives every command, including these. */
export function capabilityCommands(all: () => ReadonlyMap<number, Command>): Commands {
  return {
    GetCapability: command({
      input: { capability: u32, property: u32, propertyCount: u32 },
      output: { moreData: yesNo, capability: u32, data: rest },
      run(state, { capability, property, propertyCount }) {
        if (capability === Capability.PCRS) {
          if (property !== 0) refuse("VALUE", "property");
          const banks = propertyCount > 0 ? BANKS.map((hash) => ({ hash, pcrs: [...ALL_PCRS] })) : [];
          return { moreData: propertyCount === 0, capability, data: PcrSelection.write(banks) };
        }
        const items = itemsOf(state, all(), capability, property).filter(([key]) => key >= property);
        const room = Math.floor((MAX_CAPABILITY_SIZE - 8) / (items[0]?.[1].length ?? 1));
        const given = items.toSorted(([a], [b]) => a - b).slice(0, Math.min(propertyCount, room));
        return {
          moreData: given.length < items.length,
          capability,
          data: join(u32.write(given.length), ...given.map(([, bytes]) => bytes)),
        };
      },
    }),
    // Reading the parameters is the whole test.
    TestParms: command({ input: { parameters: PublicParameters }, run: () => undefined }),
  };
}
