// Status codes: UEFI specification, appendix D.

import { GuestError } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";

const ERROR = 1n << 63n;

export const Status = {
  SUCCESS: 0n,
  WARN_DELETE_FAILURE: 2n,
  LOAD_ERROR: ERROR | 1n,
  INVALID_PARAMETER: ERROR | 2n,
  UNSUPPORTED: ERROR | 3n,
  BAD_BUFFER_SIZE: ERROR | 4n,
  BUFFER_TOO_SMALL: ERROR | 5n,
  NOT_READY: ERROR | 6n,
  DEVICE_ERROR: ERROR | 7n,
  WRITE_PROTECTED: ERROR | 8n,
  OUT_OF_RESOURCES: ERROR | 9n,
  VOLUME_CORRUPTED: ERROR | 10n,
  VOLUME_FULL: ERROR | 11n,
  NO_MEDIA: ERROR | 12n,
  MEDIA_CHANGED: ERROR | 13n,
  NOT_FOUND: ERROR | 14n,
  ACCESS_DENIED: ERROR | 15n,
  NO_MAPPING: ERROR | 17n,
  TIMEOUT: ERROR | 18n,
  ALREADY_STARTED: ERROR | 20n,
  ABORTED: ERROR | 21n,
  SECURITY_VIOLATION: ERROR | 26n,
  INVALID_LANGUAGE: ERROR | 32n,
} as const;

export function errorStatus(code: number): bigint {
  return ERROR | BigInt(code);
}

export function isError(status: bigint): boolean {
  return status >= ERROR;
}

export function statusName(status: bigint): string {
  const name = Object.entries(Status).find(([, value]) => value === status)?.[0];
  return name ? `EFI_${name}` : `status ${hex(status)}`;
}

/** Ends a service with a status. Any other `GuestError` ends it with EFI_INVALID_PARAMETER. */
export class EfiError extends GuestError {
  readonly status: bigint;

  constructor(status: bigint, reason: string) {
    super(reason);
    this.status = status;
  }
}

export function fail(status: keyof typeof Status, reason: string): never {
  throw new EfiError(Status[status], reason);
}
