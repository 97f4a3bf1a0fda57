import type { InspectNode } from "../../../base/inspect.ts";
import { repeatBytes } from "../../../base/lz4.ts";
import { Pacer } from "../../../base/pacer.ts";
import { checkState } from "../../../base/saved-state.ts";
import { GiB } from "../../../base/size.ts";
import { concatBytes } from "../../../base/wire.ts";
import { isAllZeros, sliceBuffers } from "../../../disk/buffers.ts";
import { after, forAll } from "../../../disk/completion.ts";
import { type Completion, type Disk, diskIdOf } from "../../../disk/disk.ts";
import { dataExtents } from "../../../disk/extents.ts";
import type { Sectors } from "../faults.ts";
import type { WriteCounts } from "../gate.ts";
import { CheckCondition, type CommandHandler, MAX_TRANSFER, parametersOf, reply, type ScsiCommand, type Transferred } from "./command.ts";
import { blockPages, identityPages, inquiryData, MAX_REPEATED_LENGTH, MAX_UNMAP_DESCRIPTORS, PHYSICAL_SECTOR_SIZE } from "./inquiry.ts";
import { checkRange, checkTransferLength, LogicalUnit, type SavedUnit } from "./logical-unit.ts";
import { modePage, type ModeParameters, modeSelect, modeSense } from "./mode-pages.ts";
import { field, getField, ModePage, Opcode, Peripheral, sectorsOf, Sense, ServiceAction } from "./protocol.ts";
import { reportOpcodes } from "./report-opcodes.ts";
import { Reservations } from "./reservations.ts";
import type { UnitState } from "./state_pb.ts";

const FORCE_UNIT_ACCESS = 0x08;
// Bits of the caching mode page. Disabling the read cache changes nothing, because a read never returns old data.
const WRITE_CACHE_ENABLED = 0x04;
const READ_CACHE_DISABLED = 0x01;
const CACHING_BITS = WRITE_CACHE_ENABLED | READ_CACHE_DISABLED;
const UNMAP_HEADER_SIZE = 8;
const UNMAP_DESCRIPTOR_SIZE = 16;
/** How far one GET LBA STATUS looks. */
const STATUS_WINDOW = GiB;
const MAX_STATUS_DESCRIPTORS = 256;

function invalidField(): CheckCondition {
  return new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
}

/** With 1, a verification compares the disk with the initiator's data. With 0, it only reads the disk. */
function byteCheckOf(cdb: Uint8Array): number {
  return (cdb[1]! >> 1) & 3;
}

function each(opcodes: readonly number[], handler: CommandHandler): [number, CommandHandler][] {
  return opcodes.map((opcode) => [opcode, handler]);
}

/** A direct-access logical unit (SBC-3) on top of a `Disk`. */
export class ScsiDisk extends LogicalUnit {
  /** Replace it only when nothing is in flight. */
  disk: Disk;
  /** Set before a restore if the saved disk was in memory. The guest was then told of no write cache, and so it never flushes. */
  wasInMemory = false;
  readonly #counts = { writes: 0, bytesWritten: 0, flushes: 0, unmaps: 0 } satisfies WriteCounts & InspectNode;
  readonly #pacer = new Pacer();
  #lastInSteps = Promise.resolve();
  /** A restored guest must find the disk under the name that it had when the guest was saved. */
  #reportsDiskId = true;
  /** The caching bits that the guest believes in, if they are not the default. They outlast a reset, since Linux does not ask again. */
  #caching: number | undefined;
  readonly #reservations = new Reservations();

  protected readonly commands = new Map<number, CommandHandler>([
    ...each([Opcode.READ_6, Opcode.READ_10, Opcode.READ_12, Opcode.READ_16], (command) => this.#read(command)),
    ...each([Opcode.WRITE_6, Opcode.WRITE_10, Opcode.WRITE_12, Opcode.WRITE_16], (command) => this.#write(command)),
    ...each([Opcode.WRITE_AND_VERIFY_10, Opcode.WRITE_AND_VERIFY_12, Opcode.WRITE_AND_VERIFY_16], (command) =>
      this.#writeAndVerify(command),
    ),
    ...each([Opcode.WRITE_SAME_10, Opcode.WRITE_SAME_16], (command) => this.#writeSame(command)),
    ...each([Opcode.VERIFY_10, Opcode.VERIFY_12, Opcode.VERIFY_16], (command) => this.#verify(command)),
    ...each([Opcode.SYNCHRONIZE_CACHE_10, Opcode.SYNCHRONIZE_CACHE_16], ({ cdb }) => this.#synchronize(cdb)),
    ...each([Opcode.MODE_SENSE_6, Opcode.MODE_SENSE_10], (command) => modeSense(command, this.#modes())),
    ...each([Opcode.MODE_SELECT_6, Opcode.MODE_SELECT_10], (command) => this.#modeSelect(command)),
    ...each([Opcode.RESERVE_6, Opcode.RESERVE_10], (command) => this.#reservations.setReserved(command, true)),
    ...each([Opcode.RELEASE_6, Opcode.RELEASE_10], (command) => this.#reservations.setReserved(command, false)),
    [Opcode.PERSISTENT_RESERVE_IN, (command) => this.#reservations.persistentIn(command)],
    [Opcode.PERSISTENT_RESERVE_OUT, (command) => this.#reservations.persistentOut(command)],
    ...each([Opcode.TEST_UNIT_READY, Opcode.PREVENT_ALLOW_MEDIUM_REMOVAL, Opcode.SEND_DIAGNOSTIC], () => 0),
    [Opcode.UNMAP, (command) => this.#unmap(command)],
    [Opcode.INQUIRY, (command) => this.#inquiry(command)],
    [Opcode.READ_CAPACITY_10, (command) => this.#capacity10(command)],
    [Opcode.SERVICE_ACTION_IN_16, (command) => this.#serviceAction(command)],
    [Opcode.START_STOP_UNIT, ({ cdb }) => this.#startStop(cdb[4]!)],
    [Opcode.LOG_SENSE, (command) => this.#logSense(command)],
    [Opcode.MAINTENANCE_IN, (command) => this.#reportOpcodes(command)],
  ]);

  constructor(disk: Disk, id: Uint8Array) {
    super(id);
    this.disk = disk;
  }

  override powerOn(): void {
    super.powerOn();
    this.#caching = undefined;
    this.#reservations.reset();
  }

  override reset(): void {
    super.reset();
    this.#reservations.reset();
  }

  override save(): SavedUnit {
    return { ...super.save(), reportsDiskId: this.#reportsDiskId, caching: this.#caching, reservations: this.#reservations.save() };
  }

  override restore(state: UnitState): void {
    super.restore(state);
    this.#reportsDiskId = state.reportsDiskId;
    checkState(((state.caching ?? 0) & ~CACHING_BITS) === 0, "a disk's caching mode");
    this.#caching = state.caching ?? (this.wasInMemory ? 0 : undefined);
    if (state.reservations) this.#reservations.restore(state.reservations);
  }

  override inspect() {
    const { sectorSize, sectorCount, readOnly } = this.disk;
    const modes = { writeCache: (this.#cachingBits() & WRITE_CACHE_ENABLED) !== 0, reservation: this.#reservations.inspect() };
    return {
      type: "disk",
      sectorSize,
      sectorCount,
      readOnly,
      ...modes,
      ...super.inspect(),
      ...this.#counts,
      disk: this.disk,
    } satisfies InspectNode;
  }

  #read({ cdb, dataIn }: ScsiCommand): Transferred {
    const { sector, length } = this.#addressed(cdb);
    checkTransferLength(length, dataIn);
    if (length === 0) return 0;
    this.counts.reads++;
    this.counts.bytesRead += length;
    const buffers = sliceBuffers(dataIn, 0, length);
    return this.perform(() => this.disk.read(sector, buffers), length, "read");
  }

  #write({ cdb, dataOut }: ScsiCommand, durable = cdb.length > 6 && (cdb[1]! & FORCE_UNIT_ACCESS) !== 0): Transferred {
    this.#checkWritable();
    const { sector, length } = this.#addressed(cdb);
    checkTransferLength(length, dataOut);
    if (length === 0) return 0;
    this.#counts.writes++;
    this.#counts.bytesWritten += length;
    return this.#change(() => this.disk.write(sector, sliceBuffers(dataOut, 0, length)), length, durable);
  }

  /** Runs an operation that changes the disk. While the guest has the write cache off, each is flushed. */
  #change(operation: () => Completion, length: number, durable = false): Transferred {
    const flushes = durable || (this.#caching !== undefined && (this.#caching & WRITE_CACHE_ENABLED) === 0);
    return this.perform(flushes ? () => after(operation(), () => this.disk.flush()) : operation, length, "write");
  }

  #writeAndVerify(command: ScsiCommand): Transferred {
    if (byteCheckOf(command.cdb) > 1) throw invalidField();
    return Promise.resolve(this.#write(command, true)).then(async (length) => (await this.#verify(command), length));
  }

  #writeSame({ cdb, dataOut }: ScsiCommand): Transferred {
    this.#checkWritable();
    const { disk } = this;
    const { sector, length } = this.#addressed(cdb);
    // ANCHOR, and the obsolete requests to stamp each sector with its address.
    if ((cdb[1]! & 0x16) !== 0 || length === 0 || length > MAX_REPEATED_LENGTH) throw invalidField();
    const noData = cdb[0] === Opcode.WRITE_SAME_16 && (cdb[1]! & 1) !== 0;
    const sent = noData ? 0 : disk.sectorSize;
    checkTransferLength(sent, dataOut);
    const block = noData ? new Uint8Array(disk.sectorSize) : concatBytes(sliceBuffers(dataOut, 0, sent));
    this.#counts.writes++;
    this.#counts.bytesWritten += length;
    if (disk.discardZeroes && isAllZeros(block)) {
      return this.#change(() => disk.discard(sector, length / disk.sectorSize), sent);
    }
    const write = (first: number, buffer: Uint8Array): Completion => {
      buffer.set(block);
      repeatBytes(buffer, block.length, block.length, buffer.length - block.length);
      return disk.write(first, [buffer]);
    };
    return this.#change(() => this.#inSteps(sector, length, write), sent);
  }

  #verify({ cdb, dataOut }: ScsiCommand): Transferred {
    const { sector, length } = this.#addressed(cdb);
    const byteCheck = byteCheckOf(cdb);
    if (byteCheck > 1 || length > MAX_REPEATED_LENGTH) throw invalidField();
    const sent = byteCheck * length;
    checkTransferLength(sent, dataOut);
    // Any data that the guest sends for comparison fits in one step.
    const verify = async (first: number, stored: Uint8Array): Promise<void> => {
      await this.disk.read(first, [stored]);
      const differs = concatBytes(sliceBuffers(dataOut, 0, sent)).findIndex((byte, index) => byte !== stored[index]);
      if (differs >= 0) throw new CheckCondition(Sense.MISCOMPARE, differs);
    };
    return this.perform(() => this.#inSteps(sector, length, verify), sent, "read");
  }

  /**
   * Works through a range in steps, with a buffer of the host's. Such commands cost a guest nothing to send, so they run one at a time. A
   * ring full of them then needs only one buffer, and does not block the thread.
   */
  #inSteps(sector: number, length: number, step: (sector: number, buffer: Uint8Array) => Completion): Promise<void> {
    const finished = this.#lastInSteps.then(async () => {
      const buffer = new Uint8Array(Math.min(length, MAX_TRANSFER));
      for (let done = 0; done < length; done += buffer.length) {
        await step(sector + done / this.disk.sectorSize, buffer.subarray(0, length - done));
        await this.#pacer.pace();
      }
    });
    this.#lastInSteps = finished.catch(() => undefined);
    return finished;
  }

  #synchronize(cdb: Uint8Array): Transferred {
    checkRange(sectorsOf(cdb), this.disk.sectorCount);
    return this.#flush();
  }

  #flush(): Transferred {
    this.#counts.flushes++;
    return this.perform(() => this.disk.flush(), 0, "write");
  }

  #startStop(flags: number): Transferred {
    const powerCondition = flags >> 4;
    // A fixed disk has nothing to load or eject.
    if (powerCondition === 0 && (flags & 0x02) !== 0) throw invalidField();
    // With neither START nor NO_FLUSH, the initiator may cut the power next, so flush. The disk itself stays ready.
    return (flags & 0x05) === 0 ? this.#flush() : 0;
  }

  #unmap(command: ScsiCommand): Transferred {
    const { cdb } = command;
    this.#checkWritable();
    const anchor = (cdb[1]! & 1) !== 0;
    if (anchor) throw invalidField();
    const length = getField(cdb, 7, 2);
    const list = parametersOf(command, length);
    if (length === 0) return 0;
    if (length < UNMAP_HEADER_SIZE) throw new CheckCondition(Sense.PARAMETER_LIST_LENGTH_ERROR);

    const listed = getField(list, 2, 2);
    if (listed > length - UNMAP_HEADER_SIZE) throw new CheckCondition(Sense.PARAMETER_LIST_LENGTH_ERROR);
    // The standard says to ignore an incomplete last descriptor.
    const descriptors = Math.floor(listed / UNMAP_DESCRIPTOR_SIZE);
    if (descriptors > MAX_UNMAP_DESCRIPTORS) throw new CheckCondition(Sense.INVALID_FIELD_IN_PARAMETER_LIST);
    const ranges = Array.from({ length: descriptors }, (_, index) => {
      const at = UNMAP_HEADER_SIZE + index * UNMAP_DESCRIPTOR_SIZE;
      return { sector: getField(list, at, 8), count: getField(list, at + 8, 4) };
    });
    for (const range of ranges) checkRange(range, this.disk.sectorCount);

    this.#counts.unmaps++;
    const discard = ({ sector, count }: Sectors): Completion => (count ? this.disk.discard(sector, count) : undefined);
    return this.#change(() => forAll(ranges, discard), length);
  }

  #inquiry(command: ScsiCommand): number {
    const diskId = this.#reportsDiskId ? diskIdOf(this.disk) : undefined;
    const pages = new Map([...identityPages(this.id, diskId), ...blockPages(this.disk)]);
    return reply(command, inquiryData(command.cdb, Peripheral.DISK, pages), getField(command.cdb, 3, 2));
  }

  #defaultCachingBits(): number {
    return this.disk.needsFlush ? WRITE_CACHE_ENABLED : 0;
  }

  #cachingBits(): number {
    return this.#caching ?? this.#defaultCachingBits();
  }

  #modes(): ModeParameters {
    const { disk } = this;
    const caching = (bits: number): Uint8Array => modePage(ModePage.CACHING, 20, [bits]);
    const pages = [
      modePage(ModePage.ERROR_RECOVERY, 12),
      caching(this.#cachingBits()),
      modePage(ModePage.CONTROL, 12, [0, 0x10]), // Commands may be reordered freely.
    ];
    const changeable = [{ mask: caching(CACHING_BITS), defaults: caching(this.#defaultCachingBits()) }];
    // WP, and DPOFUA.
    return { deviceSpecific: (disk.readOnly ? 0x80 : 0) | 0x10, disk, pages, changeable };
  }

  /** Turning the write cache off flushes it. */
  #modeSelect(command: ScsiCommand): Transferred {
    const { pages, length } = modeSelect(command, this.#modes());
    this.#caching = pages.findLast(([code]) => code === ModePage.CACHING)?.[2] ?? this.#caching;
    return this.#change(() => undefined, length);
  }

  /** The only page is the list of pages. */
  #logSense(command: ScsiCommand): number {
    const { cdb } = command;
    if ((cdb[2]! & 0x3f) !== 0 || cdb[3] !== 0) throw invalidField();
    return reply(command, Uint8Array.of(0, 0, 0, 1, 0), getField(cdb, 7, 2));
  }

  #reportOpcodes(command: ScsiCommand): number {
    return reportOpcodes(command, [...this.commands.keys(), Opcode.REPORT_LUNS, Opcode.REQUEST_SENSE]);
  }

  #capacity10(command: ScsiCommand): number {
    // A value of all ones tells the initiator to use READ CAPACITY (16).
    const last = Math.min(this.disk.sectorCount - 1, 0xffff_ffff);
    return reply(command, concatBytes([field(4, last), field(4, this.disk.sectorSize)]), Infinity);
  }

  #serviceAction(command: ScsiCommand): Transferred {
    const { cdb } = command;
    const action = cdb[1]! & 0x1f;
    if (action === ServiceAction.GET_LBA_STATUS) return this.#lbaStatus(command);
    if (action !== ServiceAction.READ_CAPACITY_16) throw invalidField();
    const { sectorCount, sectorSize, readOnly, discardZeroes } = this.disk;
    const provisioning = readOnly ? 0 : discardZeroes ? 0xc0 : 0x80; // LBPME, and LBPRZ.
    const data = new Uint8Array(32);
    data.set([...field(8, sectorCount - 1), ...field(4, sectorSize)]);
    data.set([Math.log2(PHYSICAL_SECTOR_SIZE / sectorSize), provisioning], 13);
    return reply(command, data, getField(cdb, 10, 4));
  }

  async #lbaStatus(command: ScsiCommand): Promise<number> {
    const { sectorSize, sectorCount } = this.disk;
    const sector = getField(command.cdb, 2, 8);
    checkRange({ sector, count: 1 }, sectorCount);
    const start = sector * sectorSize;
    const end = Math.min(start + STATUS_WINDOW, sectorCount * sectorSize);
    const descriptors: number[][] = [];
    const describe = (from: number, to: number, deallocated: number): void => {
      if (from >= to || descriptors.length === MAX_STATUS_DESCRIPTORS) return;
      descriptors.push([...field(8, from), ...field(4, to - from), deallocated, 0, 0, 0]);
    };
    const list = async (): Promise<void> => {
      let at = sector;
      for (const { offset, length } of await dataExtents(this.disk, start, end - start)) {
        const first = Math.max(at, Math.floor(offset / sectorSize));
        describe(at, first, 1);
        at = Math.ceil((offset + length) / sectorSize);
        describe(first, at, 0);
      }
      describe(at, end / sectorSize, 1);
    };
    await this.perform(list, 0, "read");
    const body = concatBytes([field(4, 0), ...descriptors]);
    return reply(command, concatBytes([field(4, body.length), body]), getField(command.cdb, 10, 4));
  }

  #checkWritable(): void {
    if (this.disk.readOnly) throw new CheckCondition(Sense.WRITE_PROTECTED);
  }

  /** The first sector that a command names, and the length in bytes. */
  #addressed(cdb: Uint8Array): { sector: number; length: number } {
    const sectors = sectorsOf(cdb);
    checkRange(sectors, this.disk.sectorCount);
    const protection = cdb.length > 6 && cdb[1]! >> 5 !== 0;
    if (protection) throw invalidField();
    return { sector: sectors.sector, length: sectors.count * this.disk.sectorSize };
  }
}
