// Constants of SPC-3 and SBC-3. Everything in SCSI is big-endian.

export const Opcode = {
  TEST_UNIT_READY: 0x00,
  REQUEST_SENSE: 0x03,
  READ_6: 0x08,
  WRITE_6: 0x0a,
  INQUIRY: 0x12,
  MODE_SENSE_6: 0x1a,
  START_STOP_UNIT: 0x1b,
  PREVENT_ALLOW_MEDIUM_REMOVAL: 0x1e,
  READ_CAPACITY_10: 0x25,
  READ_10: 0x28,
  WRITE_10: 0x2a,
  SYNCHRONIZE_CACHE_10: 0x35,
  UNMAP: 0x42,
  MODE_SENSE_10: 0x5a,
  READ_16: 0x88,
  WRITE_16: 0x8a,
  SYNCHRONIZE_CACHE_16: 0x91,
  SERVICE_ACTION_IN_16: 0x9e,
  REPORT_LUNS: 0xa0,
  READ_12: 0xa8,
  WRITE_12: 0xaa,
} as const;

export const SERVICE_ACTION_READ_CAPACITY_16 = 0x10;

export const ScsiStatus = { GOOD: 0x00, CHECK_CONDITION: 0x02 } as const;

export const VpdPage = {
  SUPPORTED_PAGES: 0x00,
  SERIAL_NUMBER: 0x80,
  DEVICE_IDENTIFICATION: 0x83,
  BLOCK_LIMITS: 0xb0,
  BLOCK_CHARACTERISTICS: 0xb1,
  PROVISIONING: 0xb2,
} as const;

export const ModePage = { CACHING: 0x08, CONTROL: 0x0a, ALL: 0x3f } as const;

/** The first byte of INQUIRY data: the peripheral qualifier and the device type. */
export const Peripheral = { DISK: 0x00, ABSENT: 0x7f } as const;

/** A sense key, an additional sense code and its qualifier, a byte each. */
export const Sense = {
  NONE: 0x00_00_00,
  WRITE_ERROR: 0x03_0c_00,
  UNRECOVERED_READ_ERROR: 0x03_11_00,
  PARAMETER_LIST_LENGTH_ERROR: 0x05_1a_00,
  INVALID_OPCODE: 0x05_20_00,
  LBA_OUT_OF_RANGE: 0x05_21_00,
  INVALID_FIELD_IN_CDB: 0x05_24_00,
  LUN_NOT_SUPPORTED: 0x05_25_00,
  INVALID_FIELD_IN_PARAMETER_LIST: 0x05_26_00,
  SAVING_NOT_SUPPORTED: 0x05_39_00,
  WRITE_PROTECTED: 0x07_27_00,
} as const;
export type Sense = (typeof Sense)[keyof typeof Sense];

/** The length of a command block, which the top three bits of its opcode fix. 0 for other groups. */
export function cdbLength(opcode: number): number {
  return CDB_LENGTHS[opcode >> 5] ?? 0;
}
const CDB_LENGTHS = [6, 10, 10, 0, 16, 12];

export function fixedSenseData(sense: Sense): Uint8Array {
  const data = new Uint8Array(18);
  data[0] = 0x70;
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
