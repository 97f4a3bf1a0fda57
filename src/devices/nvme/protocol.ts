// The registers, commands and statuses of NVM Express 1.4.

import { MiB } from "../../base/size.ts";
import { reserved, struct, u8, u16, u32, u64Number, type ValueOf } from "../../base/wire.ts";

export const VERSION = 0x1_0400;
export const MAX_TRANSFER: number = MiB;
export const MAX_QUEUE_SIZE = 1024;
export const MAX_ADMIN_QUEUE_SIZE = 4096;
/** With the admin queues, these have as many doorbells as a device can have posted registers. */
export const MAX_IO_QUEUES = 15;
export const MAX_NAMESPACE_ID = 1024;
export const ALL_NAMESPACES = 0xffff_ffff;
export const MAX_EVENT_REQUESTS = 4;
export const ERROR_LOG_ENTRIES = 16;
/** In kelvins. Nothing measures these, but a driver expects them. */
export const Temperature = { NOW: 298, WARNING: 343, CRITICAL: 358 } as const;

export const Register = {
  CAP: 0x00,
  CAP_HIGH: 0x04,
  VS: 0x08,
  CC: 0x14,
  CSTS: 0x1c,
  AQA: 0x24,
  ADMIN_END: 0x38,
  DOORBELLS: 0x1000,
} as const;
/** The fields of CC. `UNSUPPORTED` has the command set, the page size and the arbitration, of which only the defaults exist. */
export const Configuration = { ENABLE: 0x1, UNSUPPORTED: 0x3ff0, SHUTDOWN: 0xc000, ALL: 0xff_fff1 } as const;
/** The fields of CSTS. */
export const ControllerStatus = { READY: 0x1, FATAL: 0x2, SHUTTING_DOWN: 0x4, SHUT_DOWN: 0x8 } as const;

export const Command = struct("NVMe command", {
  opcode: u8,
  flags: u8,
  id: u16,
  namespace: u32,
  unused: reserved(16),
  prp1: u64Number,
  prp2: u64Number,
  cdw10: u32,
  cdw11: u32,
  cdw12: u32,
  cdw13: u32,
  rest: reserved(8),
});
export type Command = ValueOf<typeof Command>;

/** The low bit of `status` is the phase. */
export const Completion = struct("NVMe completion", { result: u32, unused: reserved(4), head: u16, queue: u16, id: u16, status: u16 });

export const AdminOpcode = {
  DELETE_SUBMISSION_QUEUE: 0x00,
  CREATE_SUBMISSION_QUEUE: 0x01,
  GET_LOG_PAGE: 0x02,
  DELETE_COMPLETION_QUEUE: 0x04,
  CREATE_COMPLETION_QUEUE: 0x05,
  IDENTIFY: 0x06,
  ABORT: 0x08,
  SET_FEATURES: 0x09,
  GET_FEATURES: 0x0a,
  ASYNCHRONOUS_EVENT_REQUEST: 0x0c,
} as const;

export const IoOpcode = { FLUSH: 0x00, WRITE: 0x01, READ: 0x02, WRITE_ZEROES: 0x08, DATASET_MANAGEMENT: 0x09 } as const;

/** The high byte is the type of the status code. */
export const Status = {
  SUCCESS: 0x000,
  INVALID_OPCODE: 0x001,
  INVALID_FIELD: 0x002,
  COMMAND_ID_CONFLICT: 0x003,
  DATA_TRANSFER_ERROR: 0x004,
  INTERNAL_ERROR: 0x006,
  ABORT_REQUESTED: 0x007,
  INVALID_NAMESPACE: 0x00b,
  COMMAND_SEQUENCE_ERROR: 0x00c,
  PRP_OFFSET_INVALID: 0x013,
  NAMESPACE_WRITE_PROTECTED: 0x020,
  LBA_OUT_OF_RANGE: 0x080,
  COMPLETION_QUEUE_INVALID: 0x100,
  INVALID_QUEUE_ID: 0x101,
  INVALID_QUEUE_SIZE: 0x102,
  EVENT_REQUEST_LIMIT_EXCEEDED: 0x105,
  INVALID_INTERRUPT_VECTOR: 0x108,
  INVALID_LOG_PAGE: 0x109,
  INVALID_QUEUE_DELETION: 0x10c,
  FEATURE_NOT_SAVEABLE: 0x10d,
  WRITE_FAULT: 0x280,
  UNRECOVERED_READ_ERROR: 0x281,
} as const;
export const DO_NOT_RETRY = 0x4000;

export const LogPage = { ERRORS: 0x01, HEALTH: 0x02, FIRMWARE_SLOTS: 0x03, CHANGED_NAMESPACES: 0x04, COMMAND_EFFECTS: 0x05 } as const;
/** The bit for a change of a namespace, among the events that the controller has and those that the driver has enabled. */
export const NAMESPACE_NOTICES = 0x100;

/** Ends a command with a status. */
export class CommandError extends Error {
  readonly status: number;
  /** The first bad block. */
  readonly block: number | undefined;

  constructor(status: keyof typeof Status, block?: number) {
    super(`NVMe status ${status}`);
    this.status = Status[status];
    this.block = block;
  }
}

/** The blocks that a read, a write or a Write Zeroes names. */
export function blocksOf({ cdw10, cdw11, cdw12 }: Command): { sector: number; count: number } {
  return { sector: cdw11 * 2 ** 32 + cdw10, count: (cdw12 & 0xffff) + 1 };
}
