import { errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { concatBytes } from "../../base/wire.ts";
import { sliceBuffers, totalLength } from "../../disk/buffers.ts";
import { forAll } from "../../disk/completion.ts";
import type { Completion, Disk } from "../../disk/disk.ts";
import { CheckCondition, MAX_TRANSFER, reply, type ScsiCommand, type Transferred } from "./command.ts";
import { MAX_UNMAP_DESCRIPTORS, PHYSICAL_SECTOR_SIZE, standardInquiryData, vpdData } from "./inquiry.ts";
import { modeSenseData } from "./mode-sense.ts";
import {
  getField,
  Opcode,
  Peripheral,
  Sense,
  SERVICE_ACTION_READ_CAPACITY_16,
  setField,
} from "./protocol.ts";

const log = logger("scsi");

const FORCE_UNIT_ACCESS = 0x08;
const UNMAP_HEADER_SIZE = 8;
const UNMAP_DESCRIPTOR_SIZE = 16;

interface Sectors {
  readonly sector: number;
  readonly count: number;
}

/** The sectors that a READ, WRITE or SYNCHRONIZE CACHE names. */
function sectorsOf(cdb: Uint8Array): Sectors {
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

/** A direct-access logical unit (SBC-3) on top of a `Disk`. */
export class ScsiDisk {
  readonly disk: Disk;
  readonly #id: Uint8Array;
  readonly #counts = { reads: 0, writes: 0, flushes: 0, unmaps: 0, bytesRead: 0, bytesWritten: 0, errors: 0 };

  /** `id` is an 8-byte NAA name, from which guests make their stable names for the disk. */
  constructor(disk: Disk, id: Uint8Array) {
    this.disk = disk;
    this.#id = id;
  }

  /** `command.cdb` has exactly the length that its opcode implies. */
  execute(command: ScsiCommand): Transferred {
    const { cdb } = command;
    switch (cdb[0]) {
      case Opcode.READ_6:
      case Opcode.READ_10:
      case Opcode.READ_12:
      case Opcode.READ_16:
        return this.#read(command);
      case Opcode.WRITE_6:
      case Opcode.WRITE_10:
      case Opcode.WRITE_12:
      case Opcode.WRITE_16:
        return this.#write(command);
      case Opcode.SYNCHRONIZE_CACHE_10:
      case Opcode.SYNCHRONIZE_CACHE_16:
        this.#checkRange(sectorsOf(cdb));
        return this.#flush();
      case Opcode.UNMAP:
        return this.#unmap(command);
      case Opcode.INQUIRY:
        return reply(command, this.#inquiryData(cdb), getField(cdb, 3, 2));
      case Opcode.READ_CAPACITY_10:
        return reply(command, this.#capacity10(), Infinity);
      case Opcode.SERVICE_ACTION_IN_16:
        if ((cdb[1]! & 0x1f) !== SERVICE_ACTION_READ_CAPACITY_16) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
        return reply(command, this.#capacity16(), getField(cdb, 10, 4));
      case Opcode.MODE_SENSE_6:
        return reply(command, modeSenseData(cdb, this.disk), cdb[4]!);
      case Opcode.MODE_SENSE_10:
        return reply(command, modeSenseData(cdb, this.disk), getField(cdb, 7, 2));
      case Opcode.START_STOP_UNIT:
        return this.#startStop(cdb[4]!);
      case Opcode.TEST_UNIT_READY:
      case Opcode.PREVENT_ALLOW_MEDIUM_REMOVAL:
        return 0;
      default:
        throw new CheckCondition(Sense.INVALID_OPCODE);
    }
  }

  inspect(): InspectNode {
    const { sectorSize, sectorCount, readOnly } = this.disk;
    return { sectorSize, sectorCount, readOnly, ...this.#counts, disk: this.disk };
  }

  #read({ cdb, dataIn }: ScsiCommand): Transferred {
    const { sector, count } = sectorsOf(cdb);
    const length = this.#checkTransfer(cdb, sector, count, dataIn);
    if (length === 0) return 0;
    this.#counts.reads++;
    this.#counts.bytesRead += length;
    const buffers = sliceBuffers(dataIn, 0, length);
    return this.#perform(() => this.disk.read(sector, buffers), length, Sense.UNRECOVERED_READ_ERROR);
  }

  #write({ cdb, dataOut }: ScsiCommand): Transferred {
    this.#checkWritable();
    const { sector, count } = sectorsOf(cdb);
    const length = this.#checkTransfer(cdb, sector, count, dataOut);
    if (length === 0) return 0;
    this.#counts.writes++;
    this.#counts.bytesWritten += length;
    const buffers = sliceBuffers(dataOut, 0, length);
    const durable = cdb.length > 6 && (cdb[1]! & FORCE_UNIT_ACCESS) !== 0;
    return this.#perform(() => this.disk.write(sector, buffers, durable), length, Sense.WRITE_ERROR);
  }

  #flush(): Transferred {
    this.#counts.flushes++;
    return this.#perform(() => this.disk.flush(), 0, Sense.WRITE_ERROR);
  }

  #startStop(flags: number): Transferred {
    const powerCondition = flags >> 4;
    // A fixed disk has nothing to load or eject.
    if (powerCondition === 0 && (flags & 0x02) !== 0) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    // Neither START nor NO_FLUSH: the initiator may cut the power next. The disk itself stays ready.
    return (flags & 0x05) === 0 ? this.#flush() : 0;
  }

  #unmap({ cdb, dataOut }: ScsiCommand): Transferred {
    this.#checkWritable();
    if (!this.disk.canDiscard) throw new CheckCondition(Sense.INVALID_OPCODE);
    const anchor = (cdb[1]! & 1) !== 0;
    const length = getField(cdb, 7, 2);
    if (anchor || length > totalLength(dataOut)) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    if (length === 0) return 0;
    if (length < UNMAP_HEADER_SIZE) throw new CheckCondition(Sense.PARAMETER_LIST_LENGTH_ERROR);

    const list = concatBytes(sliceBuffers(dataOut, 0, length));
    const listed = getField(list, 2, 2);
    if (listed > length - UNMAP_HEADER_SIZE) throw new CheckCondition(Sense.PARAMETER_LIST_LENGTH_ERROR);
    // The standard has a last, incomplete descriptor ignored.
    const descriptors = Math.floor(listed / UNMAP_DESCRIPTOR_SIZE);
    if (descriptors > MAX_UNMAP_DESCRIPTORS) throw new CheckCondition(Sense.INVALID_FIELD_IN_PARAMETER_LIST);
    const ranges = Array.from({ length: descriptors }, (_, index) => {
      const at = UNMAP_HEADER_SIZE + index * UNMAP_DESCRIPTOR_SIZE;
      return { sector: getField(list, at, 8), count: getField(list, at + 8, 4) };
    });
    for (const range of ranges) this.#checkRange(range);

    this.#counts.unmaps++;
    const discard = ({ sector, count }: Sectors): Completion => (count ? this.disk.discard(sector, count) : undefined);
    return this.#perform(() => forAll(ranges, discard), length, Sense.WRITE_ERROR);
  }

  #inquiryData(cdb: Uint8Array): Uint8Array {
    const vitalProductData = (cdb[1]! & 1) !== 0;
    if (vitalProductData) return vpdData(cdb[2]!, this.disk, this.#id);
    if (cdb[2] !== 0) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    return standardInquiryData(Peripheral.DISK);
  }

  #capacity10(): Uint8Array {
    const data = new Uint8Array(8);
    // All ones sends the initiator to READ CAPACITY (16).
    setField(data, 0, 4, Math.min(this.disk.sectorCount - 1, 0xffff_ffff));
    setField(data, 4, 4, this.disk.sectorSize);
    return data;
  }

  #capacity16(): Uint8Array {
    const data = new Uint8Array(32);
    setField(data, 0, 8, this.disk.sectorCount - 1);
    setField(data, 8, 4, this.disk.sectorSize);
    data[13] = Math.log2(PHYSICAL_SECTOR_SIZE / this.disk.sectorSize);
    if (this.disk.canDiscard) data[14] = 0xc0; // LBPME and LBPRZ.
    return data;
  }

  #checkWritable(): void {
    if (this.disk.readOnly) throw new CheckCondition(Sense.WRITE_PROTECTED);
  }

  #checkRange({ sector, count }: Sectors): void {
    if (sector + count > this.disk.sectorCount) throw new CheckCondition(Sense.LBA_OUT_OF_RANGE);
  }

  /** Returns the length in bytes. */
  #checkTransfer(cdb: Uint8Array, sector: number, count: number, buffers: readonly Uint8Array[]): number {
    this.#checkRange({ sector, count });
    const length = count * this.disk.sectorSize;
    const protection = cdb.length > 6 && cdb[1]! >> 5 !== 0;
    if (protection || length > MAX_TRANSFER || length > totalLength(buffers)) {
      throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    }
    return length;
  }

  /** Runs an operation of the disk, and turns its failure into sense data. */
  #perform(operation: () => Completion, length: number, failure: Sense): Transferred {
    try {
      const completion = operation();
      if (!completion) return length;
      return completion.then(
        () => length,
        (error: unknown) => this.#fail(error, failure),
      );
    } catch (error) {
      return this.#fail(error, failure);
    }
  }

  #fail(error: unknown, sense: Sense): never {
    this.#counts.errors++;
    log.error(`a disk ${sense === Sense.WRITE_ERROR ? "write" : "read"} failed: ${errorMessage(error)}`);
    throw new CheckCondition(sense);
  }
}
