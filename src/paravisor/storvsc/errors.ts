import { getField } from "../../devices/storage/scsi/protocol.ts";

/** Why a request failed. The first seven come from the device's sense data. */
export type StorvscErrorCode =
  | "no-medium"
  | "not-ready"
  | "medium-error"
  | "out-of-range"
  | "unsupported"
  | "read-only"
  | "unit-attention"
  | "reservation-conflict"
  | "no-device"
  | "failed"
  | "protocol"
  | "stopped";

export class StorvscError extends Error {
  override readonly name: string = "StorvscError";
  readonly code: StorvscErrorCode;
  /** The sense key, the additional sense code and its qualifier, a byte each, if the device gave them. */
  readonly sense: number | undefined;
  /** The first bad sector, if the device named it. */
  readonly information: number | undefined;

  constructor(code: StorvscErrorCode, message: string, sense?: number, information?: number) {
    super(message);
    this.code = code;
    this.sense = sense;
    this.information = information;
  }
}

const SenseKey = { NOT_READY: 2, MEDIUM_ERROR: 3, ILLEGAL_REQUEST: 5, UNIT_ATTENTION: 6, DATA_PROTECT: 7 } as const;
const SenseCode = { OUT_OF_RANGE: 0x21, LUN_NOT_SUPPORTED: 0x25, NO_MEDIUM: 0x3a } as const;

/** Reads sense data in the fixed or the descriptor format. Returns undefined if it is cut short or in neither. */
function parseSense(data: Uint8Array): number | undefined {
  const format = (data[0] ?? 0) & 0x7e;
  if (format === 0x72 && data.length >= 4) return ((data[1]! & 0xf) << 16) | (data[2]! << 8) | data[3]!;
  if (format !== 0x70 || data.length < 3) return undefined;
  return ((data[2]! & 0xf) << 16) | ((data[12] ?? 0) << 8) | (data[13] ?? 0);
}

function codeOf(sense: number): StorvscErrorCode {
  const additional = (sense >> 8) & 0xff;
  switch (sense >> 16) {
    case SenseKey.NOT_READY:
      return additional === SenseCode.NO_MEDIUM ? "no-medium" : "not-ready";
    case SenseKey.MEDIUM_ERROR:
      return "medium-error";
    case SenseKey.ILLEGAL_REQUEST:
      if (additional === SenseCode.OUT_OF_RANGE) return "out-of-range";
      return additional === SenseCode.LUN_NOT_SUPPORTED ? "no-device" : "unsupported";
    case SenseKey.UNIT_ATTENTION:
      return "unit-attention";
    case SenseKey.DATA_PROTECT:
      return "read-only";
    default:
      return "failed";
  }
}

/** The error that sense data describes, if it can be read. `what` names the request. */
export function senseError(what: string, data: Uint8Array): StorvscError | undefined {
  const sense = parseSense(data);
  if (sense === undefined) return undefined;
  const code = codeOf(sense);
  const information = data[0] === 0xf0 && data.length >= 7 ? getField(data, 3, 4) : undefined;
  return new StorvscError(code, `${what} failed: ${code} (sense ${sense.toString(16).padStart(6, "0")})`, sense, information);
}

export function hasCode(error: unknown, ...codes: StorvscErrorCode[]): error is StorvscError {
  return error instanceof StorvscError && codes.includes(error.code);
}
