// Asks a logical unit what it is. Every length in an answer comes from the host, and is checked.

import { getField, ModePage, Opcode, Peripheral, ServiceAction, setField, VpdPage } from "../../devices/storage/scsi/protocol.ts";
import type { StorvscDriver } from "./driver.ts";
import { hasCode, StorvscError } from "./errors.ts";

export interface Capacity {
  readonly sectorSize: number;
  readonly sectorCount: number;
}

export interface UnitProperties extends Capacity {
  readonly optical: boolean;
  readonly readOnly: boolean;
  readonly writeCache: boolean;
  readonly forceUnitAccess: boolean;
  /** The most sectors in one READ or WRITE. 0 for no limit. */
  readonly maxTransferSectors: number;
  /** The most sectors in one UNMAP. 0 if the unit has no UNMAP. */
  readonly maxUnmapSectors: number;
  /** The unit's NAA name, which is empty if it has none. */
  readonly id: Uint8Array;
}

const OPTICAL_SECTOR_SIZE = 2048;
const ANSWER_SIZE = 252;
const NAA_DESIGNATOR = 3;

export function cdb(length: number, ...start: number[]): Uint8Array {
  const bytes = new Uint8Array(length);
  bytes.set(start);
  return bytes;
}

async function ask(driver: StorvscDriver, lun: number, command: Uint8Array, least: number, most = ANSWER_SIZE): Promise<Uint8Array> {
  const data = new Uint8Array(most);
  const length = await driver.execute({ lun, cdb: command, dataIn: [data] });
  if (length < least) throw new StorvscError("protocol", `LUN ${lun} answered command ${command[0]} with only ${length} bytes`);
  return data.subarray(0, length);
}

/** Gives undefined if the unit answers ILLEGAL REQUEST, which means that it lacks the command. Any other failure is passed on. */
async function ifSupported(answer: Promise<Uint8Array>): Promise<Uint8Array | undefined> {
  try {
    return await answer;
  } catch (error) {
    if (hasCode(error, "unsupported")) return undefined;
    throw error;
  }
}

/** Reads a page of vital product data, with its header. The result is empty if the unit has no such page. */
async function vpdPage(driver: StorvscDriver, lun: number, page: number): Promise<Uint8Array> {
  const data = await ifSupported(ask(driver, lun, cdb(6, Opcode.INQUIRY, 1, page, 0, ANSWER_SIZE), 4));
  return data?.[1] === page ? data.subarray(0, 4 + getField(data, 2, 2)) : new Uint8Array();
}

function naaName(page: Uint8Array): Uint8Array {
  for (let at = 4; at + 4 <= page.length; at += 4 + page[at + 3]!) {
    const end = at + 4 + page[at + 3]!;
    // Bits 5:4 are zero when the designator names the unit, and not its port or target.
    if ((page[at + 1]! & 0x3f) === NAA_DESIGNATOR && end <= page.length) return page.slice(at + 4, end);
  }
  return new Uint8Array();
}

async function lastSectorAndSize(driver: StorvscDriver, lun: number, optical: boolean): Promise<[number, number]> {
  if (!optical) {
    const command = cdb(16, Opcode.SERVICE_ACTION_IN_16, ServiceAction.READ_CAPACITY_16);
    setField(command, 10, 4, 32);
    const data = await ifSupported(ask(driver, lun, command, 12, 32));
    if (data) return [getField(data, 0, 8), getField(data, 8, 4)];
  }
  const data = await ask(driver, lun, cdb(10, Opcode.READ_CAPACITY_10), 8, 8);
  return [getField(data, 0, 4), getField(data, 4, 4)];
}

/** An empty optical drive has no sectors. */
export async function readCapacity(driver: StorvscDriver, lun: number, optical: boolean): Promise<Capacity> {
  try {
    const [last, sectorSize] = await lastSectorAndSize(driver, lun, optical);
    const sizes = optical ? [OPTICAL_SECTOR_SIZE] : [512, 4096];
    if (sizes.includes(sectorSize) && Number.isSafeInteger((last + 1) * sectorSize)) return { sectorSize, sectorCount: last + 1 };
    throw new StorvscError("protocol", `LUN ${lun} claims ${last + 1} sectors of ${sectorSize} bytes`);
  } catch (error) {
    if (optical && hasCode(error, "no-medium")) return { sectorSize: OPTICAL_SECTOR_SIZE, sectorCount: 0 };
    throw error;
  }
}

async function readModes(driver: StorvscDriver, lun: number): Promise<Pick<UnitProperties, "readOnly" | "writeCache" | "forceUnitAccess">> {
  const data = await ifSupported(ask(driver, lun, cdb(6, Opcode.MODE_SENSE_6, 0x08, ModePage.CACHING, 0, ANSWER_SIZE), 4));
  const flags = data?.[2] ?? 0;
  const page = data?.subarray(4 + data[3]!);
  // A unit that does not say is assumed to have a cache, because a needless flush does no harm.
  const noCache = page !== undefined && page.length > 2 && (page[0]! & 0x3f) === ModePage.CACHING && (page[2]! & 0x04) === 0;
  return { readOnly: (flags & 0x80) !== 0, forceUnitAccess: (flags & 0x10) !== 0, writeCache: !noCache };
}

export async function probe(driver: StorvscDriver, lun: number): Promise<UnitProperties> {
  const [type] = await ask(driver, lun, cdb(6, Opcode.INQUIRY, 0, 0, 0, 36), 1, 36);
  if (type! >> 5 !== 0) throw new StorvscError("no-device", `LUN ${lun} has no disk`);
  if (type !== Peripheral.DISK && type !== Peripheral.DVD)
    throw new StorvscError("unsupported", `LUN ${lun} is a device of type ${type}, not a disk`);
  if (type === Peripheral.DVD) {
    const fixed = { readOnly: true, writeCache: false, forceUnitAccess: false, maxTransferSectors: 0, maxUnmapSectors: 0 };
    return { ...(await readCapacity(driver, lun, true)), optical: true, ...fixed, id: new Uint8Array() };
  }
  const [capacity, modes, names, limits, provisioning] = await Promise.all([
    readCapacity(driver, lun, false),
    readModes(driver, lun),
    vpdPage(driver, lun, VpdPage.DEVICE_IDENTIFICATION),
    vpdPage(driver, lun, VpdPage.BLOCK_LIMITS),
    vpdPage(driver, lun, VpdPage.PROVISIONING),
  ]);
  const limit = (offset: number): number => (offset + 4 <= limits.length ? getField(limits, offset, 4) : 0);
  const hasUnmap = ((provisioning[5] ?? 0) & 0x80) !== 0;
  const maxUnmapSectors = hasUnmap && limit(24) > 0 ? limit(20) : 0;
  return { ...capacity, optical: false, ...modes, maxTransferSectors: limit(8), maxUnmapSectors, id: naaName(names) };
}

/** The LUNs that have a unit. */
export async function reportLuns(driver: StorvscDriver): Promise<number[]> {
  const size = 8 + 256 * 8;
  const command = cdb(12, Opcode.REPORT_LUNS);
  setField(command, 6, 4, size);
  const data = await ask(driver, 0, command, 8, size);
  const count = Math.floor(Math.min(getField(data, 0, 4), data.length - 8) / 8);
  return Array.from({ length: count }, (_, i) => getField(data, 8 + i * 8, 2)).filter((lun) => lun < 256);
}
