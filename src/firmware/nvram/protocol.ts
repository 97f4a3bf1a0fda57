// The names, numbers and structures of the UEFI specification's sections 8.2 (variables) and 32 (Secure Boot).
import type { Guid } from "../../base/guid.ts";
import { bytes, guid, struct, u16, u32, u8 } from "../../base/wire.ts";

/** An EFI_STATUS without its top bit, which is set in all but SUCCESS. */
export const EfiStatus = {
  SUCCESS: 0,
  INVALID_PARAMETER: 2,
  UNSUPPORTED: 3,
  BUFFER_TOO_SMALL: 5,
  DEVICE_ERROR: 7,
  WRITE_PROTECTED: 8,
  OUT_OF_RESOURCES: 9,
  NOT_FOUND: 14,
  SECURITY_VIOLATION: 26,
} as const;
export type EfiStatus = (typeof EfiStatus)[keyof typeof EfiStatus];

export const Attribute = {
  NON_VOLATILE: 0x01,
  BOOTSERVICE_ACCESS: 0x02,
  RUNTIME_ACCESS: 0x04,
  HARDWARE_ERROR_RECORD: 0x08,
  AUTHENTICATED_WRITE_ACCESS: 0x10,
  TIME_BASED_AUTHENTICATED_WRITE_ACCESS: 0x20,
  APPEND_WRITE: 0x40,
  ENHANCED_AUTHENTICATED_ACCESS: 0x80,
} as const;

export const ACCESS_ATTRIBUTES: number = Attribute.BOOTSERVICE_ACCESS | Attribute.RUNTIME_ACCESS;
/** The attributes that PK, KEK, db and dbx must have. */
export const KEY_ATTRIBUTES: number = Attribute.NON_VOLATILE | ACCESS_ATTRIBUTES | Attribute.TIME_BASED_AUTHENTICATED_WRITE_ACCESS;

export const GLOBAL_VARIABLE: Guid = "8be4df61-93ca-11d2-aa0d-00e098032b8c";
export const IMAGE_SECURITY_DATABASE: Guid = "d719b2cb-3d3a-4596-a3bc-dad00e67656f";
export const HARDWARE_ERROR_VARIABLE: Guid = "414e6bdd-e47b-47cc-b244-bb61020cf516";
export const SHIM_VARIABLE: Guid = "605dab50-e046-4300-abb6-3dd810dd8b23";
export const CERT_TYPE_PKCS7: Guid = "4aafd29d-68df-49ee-8aa9-347d375665a7";

/** The variables that hold Secure Boot's keys, each with its vendor. */
export const KEY_VENDORS = {
  PK: GLOBAL_VARIABLE,
  KEK: GLOBAL_VARIABLE,
  db: IMAGE_SECURITY_DATABASE,
  dbx: IMAGE_SECURITY_DATABASE,
  dbt: IMAGE_SECURITY_DATABASE,
  dbr: IMAGE_SECURITY_DATABASE,
} as const;
export type KeyName = keyof typeof KEY_VENDORS;

export function isKeyName(name: string): name is KeyName {
  return Object.hasOwn(KEY_VENDORS, name);
}

export const EfiTime = struct("EFI_TIME", {
  year: u16,
  month: u8,
  day: u8,
  hour: u8,
  minute: u8,
  second: u8,
  /** Padding, nanoseconds, time zone and daylight saving. A signed write has zeros here. */
  rest: bytes(9),
});

export const WIN_CERT_REVISION = 0x0200;
export const WIN_CERT_TYPE_PKCS_SIGNED_DATA = 0x0002;
export const WIN_CERT_TYPE_EFI_GUID = 0x0ef1;

/** `length` counts this header too. */
export const WinCertificate = struct("WIN_CERTIFICATE", { length: u32, revision: u16, type: u16 });

export const Authentication = struct("EFI_VARIABLE_AUTHENTICATION_2", {
  time: bytes(EfiTime.size),
  header: WinCertificate,
  certificateType: guid,
});

export const SignatureListHeader = struct("EFI_SIGNATURE_LIST", { type: guid, listSize: u32, headerSize: u32, signatureSize: u32 });

/** Ends a call to the variable services with a failing status. */
export class Refusal extends Error {
  readonly status: EfiStatus;

  constructor(status: EfiStatus, reason: string) {
    super(reason);
    this.status = status;
  }
}
