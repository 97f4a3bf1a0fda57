import { checkState } from "../../base/saved-state.ts";
import { concatBytes, reserved, struct, u8, u16, u32, u64Number } from "../../base/wire.ts";
import { type Command, ERROR_LOG_ENTRIES, IoOpcode, Status, Temperature } from "./protocol.ts";
import type { HealthState } from "./state_pb.ts";

/** The health log counts data in thousands of 512-byte units. */
const DATA_UNIT = 512_000;
const NO_PARAMETER = 0xffff;

const ErrorEntry = struct("error log entry", {
  count: u64Number,
  queue: u16,
  id: u16,
  status: u16,
  parameter: u16,
  block: u64Number,
  namespace: u32,
  rest: reserved(36),
});
const Count = struct("128-bit count", { low: u64Number, high: reserved(8) });
const HealthLog = struct("health log", {
  warnings: u8,
  temperature: u16,
  spare: u8,
  spareThreshold: u8,
  at5: reserved(27),
  unitsRead: Count,
  unitsWritten: Count,
  reads: Count,
  writes: Count,
  at96: reserved(64),
  mediaErrors: Count,
  errors: Count,
  rest: reserved(320),
});

/** What a controller has done and what has failed, for its logs. It outlasts a reset. */
export class Health {
  readonly counts = { reads: 0, writes: 0, bytesRead: 0, bytesWritten: 0, mediaErrors: 0, errors: 0 };
  /** The latest first. */
  #errorLog: Uint8Array[] = [];

  noteTransfer(opcode: number, length: number): void {
    const { counts } = this;
    if (opcode === IoOpcode.READ) {
      counts.reads++;
      counts.bytesRead += length;
    } else if (opcode === IoOpcode.WRITE) {
      counts.writes++;
      counts.bytesWritten += length;
    }
  }

  noteError(queue: number, { id, namespace }: Command, status: number, block: number | undefined): void {
    if ((status & 0x700) === (Status.WRITE_FAULT & 0x700)) this.counts.mediaErrors++;
    const entry = { count: ++this.counts.errors, queue, id, status: status << 1, parameter: NO_PARAMETER, block, namespace };
    this.#errorLog = [ErrorEntry.encode(entry), ...this.#errorLog.slice(0, ERROR_LOG_ENTRIES - 1)];
  }

  errorLog(): Uint8Array {
    return concatBytes([...this.#errorLog, new Uint8Array((ERROR_LOG_ENTRIES - this.#errorLog.length) * ErrorEntry.size)]);
  }

  healthLog(): Uint8Array {
    const { reads, writes, bytesRead, bytesWritten, mediaErrors, errors } = this.counts;
    return HealthLog.encode({
      temperature: Temperature.NOW,
      spare: 100,
      spareThreshold: 10,
      unitsRead: { low: Math.ceil(bytesRead / DATA_UNIT) },
      unitsWritten: { low: Math.ceil(bytesWritten / DATA_UNIT) },
      reads: { low: reads },
      writes: { low: writes },
      mediaErrors: { low: mediaErrors },
      errors: { low: errors },
    });
  }

  save(): Partial<Omit<HealthState, "$typeName">> {
    const counts = Object.entries(this.counts).map(([name, count]) => [name, BigInt(count)] as const);
    return { ...Object.fromEntries(counts), errorLog: this.#errorLog };
  }

  restore(state: HealthState): void {
    const { errorLog } = state;
    checkState(errorLog.length <= ERROR_LOG_ENTRIES && errorLog.every(({ length }) => length === ErrorEntry.size), "the NVMe error log");
    for (const name of Object.keys(this.counts) as (keyof Health["counts"])[]) {
      checkState(state[name] <= Number.MAX_SAFE_INTEGER, "a count of the NVMe health log");
      this.counts[name] = Number(state[name]);
    }
    this.#errorLog = errorLog;
  }
}
