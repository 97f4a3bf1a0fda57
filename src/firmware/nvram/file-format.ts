// An NVRAM file: a header with a checksum, and then the non-volatile variables as protobuf.
import { create } from "@bufbuild/protobuf";
import { crc32 } from "../../base/crc32.ts";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { GUID_SIZE, guidFromBytes, guidToBytes } from "../../base/guid.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { ascii, concatBytes, struct, u32 } from "../../base/wire.ts";
import { decodeUcs2, encodeUcs2 } from "../uefi/text.ts";
import { EfiTime } from "./protocol.ts";
import { parseSignatures } from "./signature-list.ts";
import { NvramFileSchema, type SavedVariable, SavedVariableSchema } from "./state_pb.ts";
import { flawOf, isNonVolatile, keyName, nameSize, STORE_SIZE, usedSize, type Variable, variableId } from "./variable.ts";

const MAGIC = "TABNVRAM";
const VERSION = 1;
/** `size` and `crc` describe the bytes that follow the header. */
const Header = struct("NVRAM header", { magic: ascii(MAGIC.length), version: u32, size: u32, crc: u32 });

/** No store makes a larger file. A full TPM takes less than the variables may. */
export const MAX_FILE_SIZE: number = 3 * STORE_SIZE;

/** What a store records about where it came from. state.proto explains the fields. */
export interface StoreOrigin {
  layer?: string;
  seed?: string;
  machine?: string;
}

export interface StoreContent {
  variables: Variable[];
  origin: StoreOrigin;
  /** The state of the machine's TPM, if it has ever had one. */
  tpm?: Uint8Array;
}

export function saveVariable(variable: Variable): SavedVariable {
  return create(SavedVariableSchema, { ...variable, name: encodeUcs2(variable.name), vendor: guidToBytes(variable.vendor) });
}

function restoreVariable({ name, vendor, attributes, data, timestamp, signer }: SavedVariable): Variable {
  const text = decodeUcs2(name);
  checkState(name.length === nameSize(text) && vendor.length === GUID_SIZE, "a variable's name");
  checkState(timestamp.length === 0 || timestamp.length === EfiTime.size, "a variable's timestamp");
  const variable: Variable = {
    name: text,
    vendor: guidFromBytes(vendor),
    attributes,
    data: new Uint8Array(data),
    ...(timestamp.length > 0 && { timestamp: new Uint8Array(timestamp) }),
    ...(signer.length > 0 && { signer: new Uint8Array(signer) }),
  };
  checkState(!flawOf(variable) && (!keyName(variable) || isSignatureLists(data)), `the variable ${text.slice(0, 64)}`);
  return variable;
}

function isSignatureLists(data: Uint8Array): boolean {
  try {
    parseSignatures(data);
    return true;
  } catch {
    return false;
  }
}

export function restoreVariables(saved: readonly SavedVariable[]): Variable[] {
  const variables = saved.map(restoreVariable);
  checkState(new Set(variables.map(variableId)).size === variables.length, "the variables' names");
  checkState(usedSize(variables.filter(isNonVolatile)) <= STORE_SIZE, "the size of the variables");
  return variables;
}

export function encodeNvramFile(variables: readonly Variable[], origin?: StoreOrigin, tpm?: Uint8Array): Uint8Array {
  const body = encodeState(NvramFileSchema, { ...origin, tpm, variables: variables.filter(isNonVolatile).map(saveVariable) });
  return concatBytes([Header.encode({ magic: MAGIC, version: VERSION, size: body.length, crc: crc32(body) }), body]);
}

/** `name` is the file's name, for use in error messages. */
export function decodeNvramFile(bytes: Uint8Array, name: string): Variable[] {
  return decodeStore(bytes, name).variables;
}

export function decodeStore(bytes: Uint8Array, name: string): StoreContent {
  const header = bytes.length < Header.size ? undefined : Header.read(bytes);
  if (header?.magic !== MAGIC) throw new ConfigError(`${name} is not an NVRAM file: "tabvisor nvram init" makes one`);
  if (header.version !== VERSION)
    throw new ConfigError(`${name} is an NVRAM file of version ${header.version}, and this tabvisor reads version ${VERSION}`);
  const body = bytes.subarray(Header.size);
  try {
    if (body.length !== header.size) throw new Error(`it has ${bytes.length} bytes, and should have ${Header.size + header.size}`);
    if (crc32(body) !== header.crc) throw new Error("its checksum is wrong");
    const { variables: saved, layer, seed, machine, tpm } = decodeState(NvramFileSchema, body);
    const variables = restoreVariables(saved);
    checkState(variables.every(isNonVolatile), "a variable's attributes");
    return { variables, origin: { layer, seed, machine }, tpm };
  } catch (error) {
    throw new ConfigError(`the NVRAM file ${name} is damaged: ${errorMessage(error)}`, { cause: error });
  }
}
