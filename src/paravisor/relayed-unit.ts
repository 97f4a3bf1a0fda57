import { errorMessage } from "../base/errors.ts";
import type { InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import { CheckCondition, type CommandHandler, ReservationConflict, type ScsiCommand } from "../devices/storage/scsi/command.ts";
import { checkTransferLength, LogicalUnit } from "../devices/storage/scsi/logical-unit.ts";
import type { WriteCounts } from "../devices/storage/gate.ts";
import { Opcode, sectorsOf, Sense } from "../devices/storage/scsi/protocol.ts";
import { sliceBuffers } from "../disk/buffers.ts";
import type { Journal } from "./journal.ts";
import type { StorvscDisk } from "./storvsc/disk.ts";
import { StorvscError } from "./storvsc/errors.ts";

const log = logger("relay");

const FORCE_UNIT_ACCESS = 0x08;
const READS = [Opcode.READ_10, Opcode.READ_12, Opcode.READ_16];
const WRITES = [Opcode.WRITE_10, Opcode.WRITE_12, Opcode.WRITE_16];

/** Passes the host's sense data on to the guest. A failure without sense data is reported as one that the guest may retry. */
function asCheckCondition(error: unknown): never {
  if (!(error instanceof StorvscError)) throw error;
  if (error.sense !== undefined) throw new CheckCondition(error.sense as Sense, error.information);
  if (error.code === "reservation-conflict") throw new ReservationConflict();
  if (error.code === "no-device") throw new CheckCondition(Sense.LUN_NOT_SUPPORTED);
  log.warn(error.message);
  throw new CheckCondition(Sense.ABORTED);
}

/**
 * What the guest sees of one of the host's units. A disk's reads and writes go through the storvsc disk. Any
 * other command goes to the host as it is, so that the guest finds the same unit with and without a paravisor.
 */
export class RelayedUnit extends LogicalUnit {
  readonly disk: StorvscDisk;
  protected readonly commands = new Map<number, CommandHandler>();
  readonly #counts = { writes: 0, bytesWritten: 0, passedThrough: 0 } satisfies WriteCounts & InspectNode;
  #resets = 0;
  readonly #journal: Journal;
  readonly #track: (work: Promise<unknown>) => void;

  /** `track` is given work that no request of the guest's waits for. */
  constructor(disk: StorvscDisk, id: Uint8Array, journal: Journal, track: (work: Promise<unknown>) => void) {
    super(id);
    this.disk = disk;
    this.#journal = journal;
    this.#track = track;
    for (let opcode = 0; opcode < 256; opcode++) this.commands.set(opcode, (command) => this.#passThrough(command));
    // Optical drives pass every command through. The storvsc disk repeats a read after UNIT ATTENTION, and could read another disc.
    if (disk.optical) return;
    for (const opcode of READS) this.commands.set(opcode, (command) => this.#transfer(command, false));
    for (const opcode of WRITES) this.commands.set(opcode, (command) => this.#transfer(command, true));
  }

  /** The host raises the unit attention, and ends the requests that it holds. */
  override reset(): void {
    if (this.#resets++ === 0) this.#track(this.#resetHost());
  }

  override inspect() {
    return { ...this.counts, ...this.#counts, disk: this.disk } satisfies InspectNode;
  }

  /** One reset of the host serves all that the guest asked for during the previous one, so a guest cannot pile them up. */
  async #resetHost(): Promise<void> {
    while (this.#resets > 0) {
      const served = this.#resets;
      await this.disk.driver.reset(this.disk.lun).catch((error: unknown) => log.warn(errorMessage(error)));
      this.#resets -= served;
    }
  }

  #passThrough(command: ScsiCommand): Promise<number> {
    this.#counts.passedThrough++;
    return this.disk.driver.execute({ lun: this.disk.lun, ...command, retry: false }).catch(asCheckCondition);
  }

  #transfer(command: ScsiCommand, writing: boolean): Promise<number> {
    const { cdb, dataIn, dataOut } = command;
    const { sector, count } = sectorsOf(cdb);
    const flags = cdb[1]!;
    // Anything unusual goes to the host unchanged. That includes a range past the end, because the disk may have just grown.
    if (count === 0 || flags >> 5 !== 0 || sector + count > this.disk.sectorCount) return this.#passThrough(command);
    const length = count * this.disk.sectorSize;
    checkTransferLength(length, writing ? dataOut : dataIn);
    this.#journal.count(writing ? "writes" : "reads");
    if (writing) {
      this.#counts.writes++;
      this.#counts.bytesWritten += length;
    } else {
      this.counts.reads++;
      this.counts.bytesRead += length;
    }
    const done = writing
      ? this.disk.write(sector, sliceBuffers(dataOut, 0, length), { durable: (flags & FORCE_UNIT_ACCESS) !== 0 })
      : this.disk.read(sector, sliceBuffers(dataIn, 0, length));
    return done.then(() => length, asCheckCondition);
  }
}
