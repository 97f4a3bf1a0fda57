import { errorMessage } from "../../base/errors.ts";
import { hexBytes, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { Opcode, setField } from "../../devices/storage/scsi/protocol.ts";
import { sliceBuffers, totalLength } from "../../disk/buffers.ts";
import { forAll } from "../../disk/completion.ts";
import type { StorvscDriver } from "./driver.ts";
import { StorvscError } from "./errors.ts";
import { cdb, probe, readCapacity, type UnitProperties } from "./probe.ts";

const log = logger("storvsc");

const FORCE_UNIT_ACCESS = 0x08;
const LOAD_OR_EJECT = 0x02;
/** The parameter list of UNMAP has a header and one descriptor. */
const UNMAP_LIST_SIZE = 24;

/** Builds a READ or WRITE command. It uses the 10-byte form where it can, because old disks and optical drives have no other. */
function transferCdb(writing: boolean, sector: number, count: number): Uint8Array {
  const short = sector + count <= 2 ** 32 && count <= 0xffff;
  const command = short ? cdb(10, writing ? Opcode.WRITE_10 : Opcode.READ_10) : cdb(16, writing ? Opcode.WRITE_16 : Opcode.READ_16);
  setField(command, 2, short ? 4 : 8, sector);
  setField(command, short ? 7 : 10, short ? 2 : 4, count);
  return command;
}

/** A disk or an optical drive of the host's, reached through a storvsc driver. */
export class StorvscDisk {
  readonly lun: number;
  /** @internal */
  readonly driver: StorvscDriver;
  #properties: UnitProperties;
  readonly #resizeListeners = new Set<(sectorCount: number) => void>();
  readonly #unsubscribe: () => void;
  #refreshing: Promise<void> | undefined;
  /** True if the capacity may have changed since it was last requested. */
  #stale = false;

  /** Rejects with the code "no-device" if the LUN has no unit. */
  static async open(driver: StorvscDriver, lun: number): Promise<StorvscDisk> {
    return new StorvscDisk(driver, lun, await probe(driver, lun));
  }

  /** @internal */
  constructor(driver: StorvscDriver, lun: number, properties: UnitProperties) {
    this.driver = driver;
    this.lun = lun;
    this.#properties = properties;
    this.#unsubscribe = driver.onUnitAttention((request) => {
      // A capacity request that meets UNIT ATTENTION is repeated by the driver, so it gets the new capacity anyway.
      const asksCapacity = request.cdb[0] === Opcode.SERVICE_ACTION_IN_16 || request.cdb[0] === Opcode.READ_CAPACITY_10;
      if (request.lun !== lun || (asksCapacity && this.#refreshing)) return;
      this.refresh().catch((error: unknown) => log.warn(`the size of LUN ${lun} is not known: ${errorMessage(error)}`));
    });
  }

  /** @internal */
  get properties(): UnitProperties {
    return this.#properties;
  }

  /** @internal While the capacity is being read again, this is a promise that resolves when it has been. */
  get refreshing(): Promise<void> | undefined {
    return this.#refreshing;
  }

  get sectorSize(): number {
    return this.#properties.sectorSize;
  }

  get sectorCount(): number {
    return this.#properties.sectorCount;
  }

  get optical(): boolean {
    return this.#properties.optical;
  }

  get readOnly(): boolean {
    return this.#properties.readOnly;
  }

  get needsFlush(): boolean {
    return this.#properties.writeCache;
  }

  get canDiscard(): boolean {
    return this.#properties.maxUnmapSectors > 0;
  }

  /** The unit's NAA name, if it has one. */
  get id(): Uint8Array | undefined {
    return this.#properties.id.length > 0 ? this.#properties.id.slice() : undefined;
  }

  async read(sector: number, buffers: readonly Uint8Array[]): Promise<void> {
    await this.#transfer(false, sector, buffers, 0);
  }

  /** A `durable` write ends only once it would survive a power cut. */
  async write(sector: number, buffers: readonly Uint8Array[], { durable = false } = {}): Promise<void> {
    const { forceUnitAccess } = this.#properties;
    await this.#transfer(true, sector, buffers, durable && forceUnitAccess ? FORCE_UNIT_ACCESS : 0);
    if (durable && !forceUnitAccess) await this.flush();
  }

  async flush(): Promise<void> {
    if (!this.optical) await this.driver.execute({ lun: this.lun, cdb: cdb(10, Opcode.SYNCHRONIZE_CACHE_10) });
  }

  async discard(sector: number, count: number): Promise<void> {
    if (!this.canDiscard) throw new StorvscError("unsupported", `LUN ${this.lun} cannot discard sectors`);
    checkSectors(sector, count);
    const command = cdb(10, Opcode.UNMAP);
    setField(command, 7, 2, UNMAP_LIST_SIZE);
    for (const part of split(count, this.#properties.maxUnmapSectors)) {
      const list = new Uint8Array(UNMAP_LIST_SIZE);
      setField(list, 0, 2, UNMAP_LIST_SIZE - 2);
      setField(list, 2, 2, UNMAP_LIST_SIZE - 8);
      setField(list, 8, 8, sector + part.start);
      setField(list, 16, 4, part.count);
      await this.driver.execute({ lun: this.lun, cdb: command, dataOut: [list] });
    }
  }

  async eject(): Promise<void> {
    await this.driver.execute({ lun: this.lun, cdb: cdb(6, Opcode.START_STOP_UNIT, 0, 0, 0, LOAD_OR_EJECT) });
    await this.refresh();
  }

  /** Reads the capacity again. The disk calls this itself after UNIT ATTENTION. */
  refresh(): Promise<void> {
    this.#stale = true;
    return (this.#refreshing ??= this.#readCapacity().finally(() => (this.#refreshing = undefined)));
  }

  /** The listener runs once `sectorCount` has its new value. Returns a way to unsubscribe. */
  onResize(listener: (sectorCount: number) => void): () => void {
    this.#resizeListeners.add(listener);
    return () => void this.#resizeListeners.delete(listener);
  }

  /** @internal Stops listening to the driver, once the unit is gone. */
  forget(): void {
    this.#unsubscribe();
  }

  inspect(): InspectNode {
    const { id, ...properties } = this.#properties;
    return { type: "storvsc", lun: this.lun, ...properties, id: hexBytes(id) };
  }

  async #readCapacity(): Promise<void> {
    while (this.#stale) {
      this.#stale = false;
      const capacity = await readCapacity(this.driver, this.lun, this.optical);
      const resized = capacity.sectorCount !== this.sectorCount;
      this.#properties = { ...this.#properties, ...capacity };
      if (resized) this.#resizeListeners.forEach((listener) => listener(capacity.sectorCount));
    }
  }

  #transfer(writing: boolean, sector: number, buffers: readonly Uint8Array[], flags: number): void | Promise<void> {
    const { lun, sectorSize } = this;
    const total = totalLength(buffers) / sectorSize;
    checkSectors(sector, total);
    const most = Math.min(Math.floor(this.driver.maxTransfer / sectorSize), this.#properties.maxTransferSectors || Infinity);
    return forAll(split(total, most), async ({ start, count }) => {
      const command = transferCdb(writing, sector + start, count);
      command[1] = flags;
      const data = sliceBuffers(buffers, start * sectorSize, count * sectorSize);
      const moved = await this.driver.execute(writing ? { lun, cdb: command, dataOut: data } : { lun, cdb: command, dataIn: data });
      if (moved !== count * sectorSize) throw new StorvscError("protocol", `LUN ${lun} moved ${moved} of ${count * sectorSize} bytes`);
    });
  }
}

function checkSectors(sector: number, count: number): void {
  if (!Number.isSafeInteger(sector) || !Number.isSafeInteger(count) || sector < 0 || count < 0) {
    throw new RangeError(`${count} sectors from sector ${sector} are not a range of whole sectors`);
  }
}

function split(total: number, most: number): { start: number; count: number }[] {
  const parts = [];
  for (let start = 0; start < total; start += most) parts.push({ start, count: Math.min(most, total - start) });
  return parts;
}
