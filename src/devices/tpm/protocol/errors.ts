// Response codes: the specification's part 2, section 6.6.

import { GuestError } from "../../../base/errors.ts";

// oxfmt-ignore
export const Rc = {
  BAD_TAG: 0x1e,
  ATTRIBUTES: 0x82, HASH: 0x83, VALUE: 0x84, HIERARCHY: 0x85, KEY_SIZE: 0x87, MODE: 0x89, TYPE: 0x8a, HANDLE: 0x8b, KDF: 0x8c, RANGE: 0x8d,
  AUTH_FAIL: 0x8e, NONCE: 0x8f, SCHEME: 0x92, SIZE: 0x95, SYMMETRIC: 0x96, TAG: 0x97, INSUFFICIENT: 0x9a, SIGNATURE: 0x9b, KEY: 0x9c,
  POLICY_FAIL: 0x9d, INTEGRITY: 0x9f, TICKET: 0xa0, RESERVED_BITS: 0xa1, BAD_AUTH: 0xa2, EXPIRED: 0xa3, POLICY_CC: 0xa4, BINDING: 0xa5,
  CURVE: 0xa6, ECC_POINT: 0xa7,
  INITIALIZE: 0x100, SEQUENCE: 0x103, DISABLED: 0x120, EXCLUSIVE: 0x121, AUTH_TYPE: 0x124, AUTH_MISSING: 0x125, POLICY: 0x126,
  PCR_CHANGED: 0x128, AUTH_UNAVAILABLE: 0x12f, COMMAND_SIZE: 0x142, COMMAND_CODE: 0x143, AUTH_CONTEXT: 0x145, NV_RANGE: 0x146,
  NV_LOCKED: 0x148, NV_AUTHORIZATION: 0x149, NV_UNINITIALIZED: 0x14a, NV_SPACE: 0x14b, NV_DEFINED: 0x14c, CPHASH: 0x151, SENSITIVE: 0x155,
  OBJECT_MEMORY: 0x902, SESSION_HANDLES: 0x905, LOCALITY: 0x907, REFERENCE_H0: 0x910, REFERENCE_S0: 0x918, LOCKOUT: 0x921,
  NV_UNAVAILABLE: 0x923,
} as const;
export type RcName = keyof typeof Rc;

/** Codes with this bit have room to say which handle, session or parameter is wrong. */
const FORMAT_ONE = 0x80;
const PLACE_BITS = { handle: 0, parameter: 0x40, session: 0x800 };

/** `index` counts from 0. */
export interface Place {
  readonly kind: keyof typeof PLACE_BITS;
  readonly index: number;
}

/** Ends a command with a response code. `subject` is the name of the handle or the parameter that is wrong, or a session's index. */
export class TpmError extends GuestError {
  readonly rc: RcName;
  subject: string | number | undefined;

  constructor(rc: RcName, subject?: string | number) {
    super(`TPM_RC_${rc}`);
    this.rc = rc;
    this.subject = subject;
  }
}

export function refuse(rc: RcName, subject?: string | number): never {
  throw new TpmError(rc, subject);
}

/** Runs `action`, and blames `subject` for a refusal that blames nothing else. */
export function about<Result>(subject: string | number, action: () => Result): Result {
  try {
    return action();
  } catch (error) {
    if (error instanceof TpmError) error.subject ??= subject;
    throw error;
  }
}

export function responseCode(rc: RcName, place: Place | undefined): number {
  if (!place) return Rc[rc];
  if (rc === "REFERENCE_H0" || rc === "REFERENCE_S0") return Rc[rc] + place.index;
  return Rc[rc] & FORMAT_ONE ? Rc[rc] | PLACE_BITS[place.kind] | ((place.index + 1) << 8) : Rc[rc];
}
