import type { Guid } from "../../base/guid.ts";
import { KiB } from "../../base/size.ts";
import { ACCESS_ATTRIBUTES, Attribute, isKeyName, KEY_VENDORS, type KeyName } from "./protocol.ts";

export interface Variable {
  readonly name: string;
  readonly vendor: Guid;
  readonly attributes: number;
  readonly data: Uint8Array;
  /** The EFI_TIME of its latest signed write. */
  readonly timestamp?: Uint8Array;
  /** Identifies who may write an authenticated variable that is not one of Secure Boot's. */
  readonly signer?: Uint8Array;
}

/** The space for non-volatile variables. Volatile variables have a separate space of the same size. */
export const STORE_SIZE: number = 256 * KiB;
/** The limit on a variable's name and data together. */
export const MAX_VARIABLE_SIZE: number = 128 * KiB;
/** A signed write is longer than the data in it. */
export const MAX_WRITE_SIZE: number = MAX_VARIABLE_SIZE + 32 * KiB;
/** The space that a variable takes besides its name and data. */
const OVERHEAD = 64;

type Id = Pick<Variable, "name" | "vendor">;

/** NAME-GUID, as Linux's efivarfs spells it. */
export function variableId({ name, vendor }: Id): string {
  return `${name}-${vendor}`;
}

/** Which of Secure Boot's key variables this is, if any. */
export function keyName({ name, vendor }: Id): KeyName | undefined {
  return isKeyName(name) && KEY_VENDORS[name] === vendor ? name : undefined;
}

export function isNonVolatile({ attributes }: Pick<Variable, "attributes">): boolean {
  return (attributes & Attribute.NON_VOLATILE) !== 0;
}

export function isAuthenticated({ attributes }: Pick<Variable, "attributes">): boolean {
  return (attributes & Attribute.TIME_BASED_AUTHENTICATED_WRITE_ACCESS) !== 0;
}

/** The size of a name in bytes, including its terminator. */
export function nameSize(name: string): number {
  return (name.length + 1) * 2;
}

export function usedSize(variables: readonly Variable[]): number {
  return variables.reduce((sum, { name, data }) => sum + OVERHEAD + nameSize(name) + data.length, 0);
}

const STORED_ATTRIBUTES =
  Attribute.NON_VOLATILE | ACCESS_ATTRIBUTES | Attribute.HARDWARE_ERROR_RECORD | Attribute.TIME_BASED_AUTHENTICATED_WRITE_ACCESS;

/** Returns the reason why no store can hold this variable, or undefined if it is valid. */
export function flawOf({ name, attributes, data }: Variable): string | undefined {
  if (name === "" || name.includes("\0")) return "its name is empty or has a NUL in it";
  if (attributes & ~STORED_ATTRIBUTES || !(attributes & Attribute.BOOTSERVICE_ACCESS)) {
    return `no variable can have the attributes 0x${attributes.toString(16)}`;
  }
  if (data.length === 0) return "it has no data";
  const size = nameSize(name) + data.length;
  return size > MAX_VARIABLE_SIZE ? `its name and data take ${size} bytes, and the limit is ${MAX_VARIABLE_SIZE}` : undefined;
}
