// Constants of SPC-3, SBC-3 and MMC-5. Everything in SCSI is big-endian.

import type { Sectors } from "../faults.ts";

export const Opcode = {
  TEST_UNIT_READY: 0x00,
  REQUEST_SENSE: 0x03,
  READ_6: 0x08,
  WRITE_6: 0x0a,
  INQUIRY: 0x12,
  MODE_SELECT_6: 0x15,
  RESERVE_6: 0x16,
  RELEASE_6: 0x17,
  MODE_SENSE_6: 0x1a,
  START_STOP_UNIT: 0x1b,
  SEND_DIAGNOSTIC: 0x1d,
  PREVENT_ALLOW_MEDIUM_REMOVAL: 0x1e,
  READ_CAPACITY_10: 0x25,
  READ_10: 0x28,
  WRITE_10: 0x2a,
  SEEK_10: 0x2b,
  WRITE_AND_VERIFY_10: 0x2e,
  VERIFY_10: 0x2f,
  SYNCHRONIZE_CACHE_10: 0x35,
  WRITE_SAME_10: 0x41,
  UNMAP: 0x42,
  READ_TOC: 0x43,
  GET_CONFIGURATION: 0x46,
  GET_EVENT_STATUS_NOTIFICATION: 0x4a,
  LOG_SENSE: 0x4d,
  READ_DISC_INFORMATION: 0x51,
  READ_TRACK_INFORMATION: 0x52,
  MODE_SELECT_10: 0x55,
  RESERVE_10: 0x56,
  RELEASE_10: 0x57,
  MODE_SENSE_10: 0x5a,
  PERSISTENT_RESERVE_IN: 0x5e,
  PERSISTENT_RESERVE_OUT: 0x5f,
  READ_16: 0x88,
  WRITE_16: 0x8a,
  WRITE_AND_VERIFY_16: 0x8e,
  VERIFY_16: 0x8f,
  SYNCHRONIZE_CACHE_16: 0x91,
  WRITE_SAME_16: 0x93,
  SERVICE_ACTION_IN_16: 0x9e,
  REPORT_LUNS: 0xa0,
  MAINTENANCE_IN: 0xa3,
  READ_12: 0xa8,
  WRITE_12: 0xaa,
  READ_DISC_STRUCTURE: 0xad,
  WRITE_AND_VERIFY_12: 0xae,
  VERIFY_12: 0xaf,
  SET_CD_SPEED: 0xbb,
  MECHANISM_STATUS: 0xbd,
} as const;

export const ServiceAction = { READ_CAPACITY_16: 0x10, GET_LBA_STATUS: 0x12, REPORT_OPCODES: 0x0c } as const;

export const ReserveIn = { READ_KEYS: 0, READ_RESERVATION: 1, REPORT_CAPABILITIES: 2, READ_FULL_STATUS: 3 } as const;
export const ReserveOut = {
  REGISTER: 0,
  RESERVE: 1,
  RELEASE: 2,
  CLEAR: 3,
  PREEMPT: 4,
  PREEMPT_AND_ABORT: 5,
  REGISTER_IGNORING_KEY: 6,
} as const;

export const ScsiStatus = { GOOD: 0x00, CHECK_CONDITION: 0x02, RESERVATION_CONFLICT: 0x18 } as const;

export const VpdPage = {
  SUPPORTED_PAGES: 0x00,
  SERIAL_NUMBER: 0x80,
  DEVICE_IDENTIFICATION: 0x83,
  BLOCK_LIMITS: 0xb0,
  BLOCK_CHARACTERISTICS: 0xb1,
  PROVISIONING: 0xb2,
} as const;

export const ModePage = { ERROR_RECOVERY: 0x01, CACHING: 0x08, CONTROL: 0x0a, CAPABILITIES: 0x2a, ALL: 0x3f } as const;

/** The first byte of INQUIRY data: the peripheral qualifier and the device type. */
export const Peripheral = { DISK: 0x00, DVD: 0x05, ABSENT: 0x7f } as const;

/** A sense key, an additional sense code and its qualifier, a byte each. */
export const Sense = {
  NONE: 0x00_00_00,
  TRAY_CLOSED: 0x02_3a_01,
  TRAY_OPEN: 0x02_3a_02,
  WRITE_ERROR: 0x03_0c_00,
  UNRECOVERED_READ_ERROR: 0x03_11_00,
  PARAMETER_LIST_LENGTH_ERROR: 0x05_1a_00,
  INVALID_OPCODE: 0x05_20_00,
  LBA_OUT_OF_RANGE: 0x05_21_00,
  INVALID_FIELD_IN_CDB: 0x05_24_00,
  LUN_NOT_SUPPORTED: 0x05_25_00,
  INVALID_FIELD_IN_PARAMETER_LIST: 0x05_26_00,
  INVALID_RELEASE: 0x05_26_04,
  SAVING_NOT_SUPPORTED: 0x05_39_00,
  REMOVAL_PREVENTED: 0x05_53_02,
  MEDIUM_CHANGED: 0x06_28_00,
  RESET_OCCURRED: 0x06_29_00,
  CAPACITY_CHANGED: 0x06_2a_09,
  WRITE_PROTECTED: 0x07_27_00,
  ABORTED: 0x0b_00_00,
  /** The host could not do it. Linux tries a few more times, and then reports a plain I/O error. */
  IO_TERMINATED: 0x0b_00_06,
  MISCOMPARE: 0x0e_1d_00,
} as const;
export type Sense = (typeof Sense)[keyof typeof Sense];

/** The length of a command block, which the top three bits of its opcode fix. 0 for other groups. */
export function cdbLength(opcode: number): number {
  return CDB_LENGTHS[opcode >> 5] ?? 0;
}
const CDB_LENGTHS = [6, 10, 10, 0, 16, 12];

/** `information`, such as the first bad sector, is left out unless it fits in 32 bits. */
export function fixedSenseData(sense: Sense, information = Infinity): Uint8Array {
  const data = new Uint8Array(18);
  const informative = information < 2 ** 32;
  data[0] = informative ? 0xf0 : 0x70;
  if (informative) setField(data, 3, 4, information);
  data[2] = sense >> 16;
  data[7] = data.length - 8;
  data[12] = sense >> 8;
  data[13] = sense;
  return data;
}

export function descriptorSenseData(sense: Sense): Uint8Array {
  return Uint8Array.of(0x72, sense >> 16, sense >> 8, sense, 0, 0, 0, 0);
}

/** Reads an unsigned field. Above 2^53 it is rounded, and still lies past the end of any disk. */
export function getField(bytes: Uint8Array, offset: number, width: number): number {
  let value = 0;
  for (let i = 0; i < width; i++) value = value * 256 + bytes[offset + i]!;
  return value;
}

export function setField(bytes: Uint8Array, offset: number, width: number, value: number): void {
  for (let i = width - 1; i >= 0; i--) {
    bytes[offset + i] = value % 256;
    value = Math.floor(value / 256);
  }
}

/** A field's bytes, for data that is spelled out as a list. */
export function field(width: number, value: number): Uint8Array {
  const bytes = new Uint8Array(width);
  setField(bytes, 0, width, value);
  return bytes;
}

/** The sectors that a READ, a WRITE or one of their kin names. */
export function sectorsOf(cdb: Uint8Array): Sectors {
  switch (cdb.length) {
    case 6:
      return { sector: getField(cdb, 1, 3) & 0x1f_ffff, count: cdb[4] || 256 };
    case 10:
      return { sector: getField(cdb, 2, 4), count: getField(cdb, 7, 2) };
    case 12:
      return { sector: getField(cdb, 2, 4), count: getField(cdb, 6, 4) };
    default:
      return { sector: getField(cdb, 2, 8), count: getField(cdb, 10, 4) };
  }
}
