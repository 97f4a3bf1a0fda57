import { errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { Pacer } from "../../base/pacer.ts";
import { MiB } from "../../base/size.ts";
import { array, reserved, struct, u32, u64Number } from "../../base/wire.ts";
import { after, forAll } from "../../disk/completion.ts";
import type { Completion, Disk } from "../../disk/disk.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { Access, Sectors } from "../storage/faults.ts";
import { Gate, type Transferred } from "../storage/gate.ts";
import { blocksOf, type Command, CommandError, IoOpcode } from "./protocol.ts";
import { dataOf } from "./prp.ts";

const log = logger("disk");

const FORCE_UNIT_ACCESS = 0x4000_0000;
const DEALLOCATE = 0x4;
const DatasetRange = struct("NVMe range", { attributes: reserved(4), count: u32, sector: u64Number });

const ACCESSES = new Map<number, Access>([
  [IoOpcode.READ, "read"],
  [IoOpcode.WRITE, "write"],
  [IoOpcode.WRITE_ZEROES, "write"],
  [IoOpcode.FLUSH, "flush"],
]);

export interface IoRequest {
  readonly command: Command;
  readonly memory: GuestMemory;
  /** While the driver has the write cache off, each change is flushed. */
  readonly writeCache: boolean;
}

/** The NVM command set on top of a `Disk`. */
export class NvmeDisk {
  /** Replace it only when nothing is in flight. */
  disk: Disk;
  /** Called when the disk fails a write, a discard or a flush. An injected fault does not count, because it never reaches the disk. */
  onWriteFailure: (error: unknown) => void = () => {};
  readonly #counts = { reads: 0, bytesRead: 0, writes: 0, bytesWritten: 0, flushes: 0, unmaps: 0, errors: 0 };
  readonly #pacer = new Pacer();
  #lastZeroing = Promise.resolve();
  #lastError: string | undefined;

  constructor(disk: Disk) {
    this.disk = disk;
  }

  /** Gives the number of bytes that a read or a write has moved, and otherwise 0. */
  execute(request: IoRequest): Transferred {
    switch (request.command.opcode) {
      case IoOpcode.READ:
        return this.#read(request);
      case IoOpcode.WRITE:
        return this.#write(request);
      case IoOpcode.FLUSH:
        return this.flush();
      case IoOpcode.WRITE_ZEROES:
        return this.#writeZeroes(request);
      case IoOpcode.DATASET_MANAGEMENT:
        return this.#deallocate(request);
      default:
        throw new CommandError("INVALID_OPCODE");
    }
  }

  flush(): Transferred {
    this.#counts.flushes++;
    return this.#perform(() => this.disk.flush(), 0, "write");
  }

  inspect() {
    const { sectorSize, sectorCount, readOnly } = this.disk;
    return {
      type: "disk",
      sectorSize,
      sectorCount,
      readOnly,
      ...this.#counts,
      lastError: this.#lastError,
      disk: this.disk,
    } satisfies InspectNode;
  }

  #read({ command, memory }: IoRequest): Transferred {
    const { sector, count } = this.#checked(blocksOf(command));
    const length = count * this.disk.sectorSize;
    const buffer = memory.lockRange(dataOf(command, length, memory), "write");
    this.#counts.reads++;
    this.#counts.bytesRead += length;
    let transferred: Transferred = 0;
    try {
      transferred = this.#perform(() => this.disk.read(sector, buffer.views), length, "read");
    } finally {
      if (typeof transferred === "number") buffer.markWritten();
    }
    return typeof transferred === "number" ? transferred : transferred.finally(() => buffer.markWritten());
  }

  #write(request: IoRequest): Transferred {
    const { command, memory } = request;
    this.#checkWritable();
    const { sector, count } = this.#checked(blocksOf(command));
    const length = count * this.disk.sectorSize;
    const { views } = memory.lockRange(dataOf(command, length, memory), "read");
    this.#counts.writes++;
    this.#counts.bytesWritten += length;
    return this.#change(() => this.disk.write(sector, views), length, request);
  }

  #writeZeroes(request: IoRequest): Transferred {
    const { disk } = this;
    this.#checkWritable();
    const { sector, count } = this.#checked(blocksOf(request.command));
    this.#counts.writes++;
    this.#counts.bytesWritten += count * disk.sectorSize;
    return this.#change(() => (disk.discardZeroes ? disk.discard(sector, count) : this.#fillWithZeros(sector, count)), 0, request);
  }

  /** Such commands cost a guest nothing to send, so they run one at a time, and do not block the thread. */
  #fillWithZeros(sector: number, count: number): Promise<void> {
    const { disk } = this;
    const finished = this.#lastZeroing.then(async () => {
      const length = count * disk.sectorSize;
      const zeros = new Uint8Array(Math.min(length, MiB));
      for (let done = 0; done < length; done += zeros.length) {
        await disk.write(sector + done / disk.sectorSize, [zeros.subarray(0, length - done)]);
        await this.#pacer.pace();
      }
    });
    this.#lastZeroing = finished.catch(() => undefined);
    return finished;
  }

  /** The command's other attributes are hints, which change nothing here. */
  #deallocate(request: IoRequest): Transferred {
    const { command, memory } = request;
    if (!(command.cdw11 & DEALLOCATE)) return 0;
    this.#checkWritable();
    const List = array(DatasetRange, (command.cdw10 & 0xff) + 1);
    const bytes = new Uint8Array(List.size);
    memory.readRange(dataOf(command, List.size, memory), bytes);
    const ranges = List.get(bytes, 0, true).filter((range) => this.#checked(range).count > 0);
    this.#counts.unmaps++;
    return this.#change(() => forAll(ranges, ({ sector, count }) => this.disk.discard(sector, count)), 0, request);
  }

  #change(operation: () => Completion, length: number, { command, writeCache }: IoRequest): Transferred {
    const flushes = !writeCache || (command.cdw12 & FORCE_UNIT_ACCESS) !== 0;
    return this.#perform(flushes ? () => after(operation(), () => this.disk.flush()) : operation, length, "write");
  }

  #perform(operation: () => Completion, length: number, access: "read" | "write"): Transferred {
    const fail = (error: unknown): never => this.#fail(error, access);
    try {
      const completion = operation();
      return completion ? completion.then(() => length, fail) : length;
    } catch (error) {
      return fail(error);
    }
  }

  #fail(error: unknown, access: "read" | "write"): never {
    this.#counts.errors++;
    if (access === "write") this.onWriteFailure(error);
    const message = `a disk ${access} failed: ${errorMessage(error)}`;
    // Guests retry, and one cause can fail many commands.
    if (message !== this.#lastError) log.error(message);
    this.#lastError = message;
    throw new CommandError("INTERNAL_ERROR");
  }

  #checkWritable(): void {
    if (this.disk.readOnly) throw new CommandError("NAMESPACE_WRITE_PROTECTED");
  }

  #checked(range: Sectors): Sectors {
    if (range.sector + range.count > this.disk.sectorCount) throw new CommandError("LBA_OUT_OF_RANGE");
    return range;
  }
}

/** A disk on a controller, behind the gate at which the host holds its commands back or injects faults. */
export class Namespace extends Gate<IoRequest, NvmeDisk> {
  /** It can change only before a driver has enabled the controller. */
  id = 0;

  /** A flush of the controller's own, which no injected fault meets. */
  async flush(): Promise<void> {
    await this.whenFree(undefined, () => this.unit.flush());
  }

  protected accessOf({ command }: IoRequest): Access | undefined {
    return ACCESSES.get(command.opcode);
  }

  protected sectorsOf({ command }: IoRequest): Sectors {
    return blocksOf(command);
  }

  protected refusal(reason: "removed" | "aborted"): Error {
    return new CommandError(reason === "removed" ? "INVALID_NAMESPACE" : "ABORT_REQUESTED");
  }

  protected mediumError(access: "read" | "write", sector: number): Error {
    return new CommandError(access === "read" ? "UNRECOVERED_READ_ERROR" : "WRITE_FAULT", sector);
  }
}
