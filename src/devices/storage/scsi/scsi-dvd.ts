import type { InspectNode } from "../../../base/inspect.ts";
import { checkState } from "../../../base/saved-state.ts";
import { concatBytes } from "../../../base/wire.ts";
import { sliceBuffers } from "../../../disk/buffers.ts";
import { type Disk, diskSize } from "../../../disk/disk.ts";
import { readBase } from "../../../disk/extents.ts";
import { CheckCondition, type CommandHandler, reply, type ScsiCommand, type Transferred } from "./command.ts";
import { identityPages, inquiryData } from "./inquiry.ts";
import { checkRange, checkTransferLength, LogicalUnit, type SavedUnit } from "./logical-unit.ts";
import * as mmc from "./mmc.ts";
import { DVD_SECTOR_SIZE } from "./mmc.ts";
import { modePage, type ModeParameters, modeSelect, modeSense } from "./mode-pages.ts";
import { field, getField, ModePage, Opcode, Peripheral, sectorsOf, Sense } from "./protocol.ts";
import type { UnitState } from "./state_pb.ts";

const MediaEvent = { NONE: 0, NEW_MEDIA: 2, REMOVAL: 3 } as const;
const MEDIA_CLASS = 4;

/** Answers with data, whose allocation length is the 16 bits at `at` of the CDB. */
function answer(data: (cdb: Uint8Array) => Uint8Array, at = 7): CommandHandler {
  return (command) => reply(command, data(command.cdb), getField(command.cdb, at, 2));
}

/** A DVD-ROM drive with a tray (MMC-5). A disc that the guest ejects stays on the tray. */
export class ScsiDvd extends LogicalUnit {
  #disc: Disk | undefined;
  #trayOpen = false;
  #locked = false;
  #event: number = MediaEvent.NONE;

  protected readonly commands = new Map<number, CommandHandler>([
    [Opcode.READ_10, (command) => this.#read(command)],
    [Opcode.READ_12, (command) => this.#read(command)],
    [Opcode.READ_16, (command) => this.#read(command)],
    [Opcode.TEST_UNIT_READY, () => this.#checkSector(0)],
    [Opcode.SEEK_10, ({ cdb }) => this.#checkSector(getField(cdb, 2, 4))],
    [Opcode.SYNCHRONIZE_CACHE_10, () => 0],
    [Opcode.SET_CD_SPEED, () => 0],
    [Opcode.READ_CAPACITY_10, (command) => reply(command, this.#capacity(), Infinity)],
    [Opcode.START_STOP_UNIT, ({ cdb }) => this.#startStop(cdb[4]!)],
    [Opcode.PREVENT_ALLOW_MEDIUM_REMOVAL, ({ cdb }) => this.#lock(cdb[4]!)],
    [Opcode.MODE_SENSE_6, (command) => modeSense(command, this.#modes())],
    [Opcode.MODE_SENSE_10, (command) => modeSense(command, this.#modes())],
    [Opcode.MODE_SELECT_10, (command) => modeSelect(command, this.#modes()).length],
    [Opcode.INQUIRY, answer((cdb) => inquiryData(cdb, Peripheral.DVD, identityPages(this.id)), 3)],
    [Opcode.GET_CONFIGURATION, answer((cdb) => mmc.configuration(cdb, this.loaded ? this.#sectors() : undefined))],
    [Opcode.GET_EVENT_STATUS_NOTIFICATION, answer((cdb) => this.#eventStatus(cdb))],
    [Opcode.READ_TOC, answer((cdb) => mmc.tableOfContents(cdb, this.#sectors()))],
    [Opcode.READ_DISC_INFORMATION, answer((cdb) => (this.#checkSector(0), mmc.discInformation(cdb)))],
    [Opcode.READ_TRACK_INFORMATION, answer((cdb) => mmc.trackInformation(cdb, this.#sectors()))],
    [Opcode.READ_DISC_STRUCTURE, answer((cdb) => mmc.discStructure(cdb, this.#sectors()), 8)],
    [Opcode.MECHANISM_STATUS, answer(() => Uint8Array.of(0, this.#trayOpen ? 0x10 : 0, 0, 0, 0, 0, 0, 0), 8)],
  ]);

  /** `disc` has sectors of 512 bytes, which the drive presents as sectors of 2048. */
  constructor(disc: Disk | undefined, id: Uint8Array) {
    super(id);
    this.#disc = disc;
  }

  /** Whether the guest can read a disc. */
  get loaded(): boolean {
    return this.#disc !== undefined && !this.#trayOpen;
  }

  /** The host swaps or removes the disc, even if the guest has locked the tray. Nothing may be in flight. */
  change(disc: Disk | undefined): void {
    this.#disc = disc;
    this.#trayOpen = false;
    this.#mediumChanged();
  }

  override powerOn(): void {
    super.powerOn();
    this.#locked = false;
    this.#event = MediaEvent.NONE;
  }

  override reset(): void {
    super.reset();
    this.#locked = false;
  }

  override save(): SavedUnit {
    return { ...super.save(), trayOpen: this.#trayOpen, locked: this.#locked, mediaEvent: this.#event };
  }

  override restore(state: UnitState): void {
    checkState(Object.values<number>(MediaEvent).includes(state.mediaEvent), "a DVD drive's event");
    super.restore(state);
    this.#trayOpen = state.trayOpen;
    this.#locked = state.locked;
    this.#event = state.mediaEvent;
  }

  override inspect() {
    return { type: "dvd", trayOpen: this.#trayOpen, locked: this.#locked, ...super.inspect(), disk: this.#disc } satisfies InspectNode;
  }

  #mediumChanged(): void {
    this.#event = this.loaded ? MediaEvent.NEW_MEDIA : MediaEvent.REMOVAL;
    if (this.loaded) this.raiseAttention(Sense.MEDIUM_CHANGED);
  }

  /** Returns the disc's size in sectors, or fails the command if there is no disc. */
  #sectors(): number {
    if (this.#disc && !this.#trayOpen) return Math.min(Math.ceil(diskSize(this.#disc) / DVD_SECTOR_SIZE), 0xffff_ffff);
    throw new CheckCondition(this.#trayOpen ? Sense.TRAY_OPEN : Sense.TRAY_CLOSED);
  }

  #checkSector(sector: number): number {
    checkRange({ sector, count: 1 }, this.#sectors());
    return 0;
  }

  #capacity(): Uint8Array {
    return concatBytes([field(4, this.#sectors() - 1), field(4, DVD_SECTOR_SIZE)]);
  }

  #read({ cdb, dataIn }: ScsiCommand): Transferred {
    const { sector, count } = sectorsOf(cdb);
    checkRange({ sector, count }, this.#sectors());
    const length = count * DVD_SECTOR_SIZE;
    checkTransferLength(length, dataIn);
    if (length === 0) return 0;
    this.counts.reads++;
    this.counts.bytesRead += length;
    const buffers = sliceBuffers(dataIn, 0, length);
    return this.perform(() => readBase(this.#disc, sector * DVD_SECTOR_SIZE, buffers), length, "read");
  }

  #startStop(flags: number): number {
    const movesTray = flags >> 4 === 0 && (flags & 0x02) !== 0;
    const open = (flags & 0x01) === 0;
    if (!movesTray || open === this.#trayOpen) return 0;
    if (open && this.#locked) throw new CheckCondition(Sense.REMOVAL_PREVENTED);
    this.#trayOpen = open;
    if (this.#disc) this.#mediumChanged();
    return 0;
  }

  #lock(flags: number): number {
    const persistent = (flags & 0x02) !== 0;
    if (!persistent) this.#locked = (flags & 0x01) !== 0;
    return 0;
  }

  #modes(): ModeParameters {
    // The drive reads DVD-ROMs and discs of several sessions, and writes nothing.
    const capabilities = [0x08, 0, 0x40, 0, mmc.LOADING_MECHANISM | (this.#locked ? 0x02 : 0)];
    const pages = [modePage(ModePage.ERROR_RECOVERY, 12), modePage(ModePage.CAPABILITIES, 32, capabilities)];
    return { deviceSpecific: 0, pages };
  }

  #eventStatus(cdb: Uint8Array): Uint8Array {
    const polled = (cdb[1]! & 1) !== 0;
    if (!polled) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    const supported = 1 << MEDIA_CLASS;
    if ((cdb[4]! & supported) === 0) return mmc.withLength(2, [0x80, supported]);
    const status = (this.loaded ? 2 : 0) | (this.#trayOpen ? 1 : 0);
    const data = mmc.withLength(2, [MEDIA_CLASS, supported, this.#event, status, 0, 0]);
    // A request that has room only for the header does not consume the event.
    if (getField(cdb, 7, 2) > 4) this.#event = MediaEvent.NONE;
    return data;
  }
}
