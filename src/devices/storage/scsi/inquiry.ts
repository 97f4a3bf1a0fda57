import { type Guid, guidToBytes } from "../../../base/guid.ts";
import { concatBytes } from "../../../base/wire.ts";
import type { Disk } from "../../../disk/disk.ts";
import { CheckCondition, MAX_TRANSFER } from "./command.ts";
import { field, Peripheral, Sense, setField, VpdPage } from "./protocol.ts";

export const MAX_UNMAP_DESCRIPTORS = 256;
/** The most bytes that one WRITE SAME or VERIFY may cover. */
export const MAX_REPEATED_LENGTH = 64 * MAX_TRANSFER;
/** Pages and most file systems' blocks have this size, so guests are asked to align to it. */
export const PHYSICAL_SECTOR_SIZE = 4096;

// Guests' udev rules and multipath tables know Hyper-V's drives by these names.
const VENDOR = "Msft    ";
const DISK_PRODUCT = "Virtual Disk    ";
const DVD_PRODUCT = "Virtual DVD-ROM ";
const REVISION = "1.0 ";

/** The bodies of pages of vital product data, by their codes in rising order. */
export type VpdPages = ReadonlyMap<number, ArrayLike<number>>;

const ascii = (text: string): Uint8Array => new TextEncoder().encode(text);

export function standardInquiryData(peripheral: number): Uint8Array {
  const isDvd = peripheral === Peripheral.DVD;
  const data = new Uint8Array(36);
  data[0] = peripheral;
  data[1] = isDvd ? 0x80 : 0; // RMB: the medium is removable.
  data[2] = 5; // SPC-3, the lowest version for which Linux tries READ CAPACITY (16) first.
  data[3] = 2; // The response data format.
  data[4] = data.length - 5;
  data[7] = 0x02; // CMDQUE: many commands may be in flight.
  data.set(ascii(VENDOR + (isDvd ? DVD_PRODUCT : DISK_PRODUCT) + REVISION), 8);
  return data;
}

export function inquiryData(cdb: Uint8Array, peripheral: number, pages: VpdPages): Uint8Array {
  const code = cdb[2]!;
  const vitalProductData = (cdb[1]! & 1) !== 0;
  if (!vitalProductData && code === 0) return standardInquiryData(peripheral);
  const body = code === VpdPage.SUPPORTED_PAGES ? [code, ...pages.keys()] : pages.get(code);
  if (!vitalProductData || !body) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  return concatBytes([[peripheral, code], field(2, body.length), body]);
}

/** A designator's header has its code set (1 binary, 2 ASCII), its type (1 T10 vendor, 3 NAA), a reserved byte and its length. */
function designator(codeSet: number, type: number, ...parts: ArrayLike<number>[]): Uint8Array {
  const name = concatBytes(parts);
  return concatBytes([[codeSet, type, 0, name.length], name]);
}

/** Hyper-V's names for a disk. The NAA name has Microsoft's prefix, and the first and last six bytes of the ID. */
function diskDesignators(diskId: Guid): Uint8Array[] {
  const bytes = guidToBytes(diskId);
  return [designator(1, 1, ascii("MSFT    "), bytes), designator(1, 3, [0x60, 0x02, 0x24, 0x80], bytes.subarray(0, 6), bytes.subarray(10))];
}

/** `id` is the unit's 8-byte NAA name. A disk that has an ID of its own is identified by that instead. */
export function identityPages(id: Uint8Array, diskId?: Guid): VpdPages {
  const serial = ascii(Array.from(id, (byte) => byte.toString(16).padStart(2, "0")).join(""));
  const designators = diskId ? diskDesignators(diskId) : [designator(1, 3, id), designator(2, 1, ascii(VENDOR), serial)];
  return new Map<number, ArrayLike<number>>([
    [VpdPage.SERIAL_NUMBER, serial],
    [VpdPage.DEVICE_IDENTIFICATION, concatBytes(designators)],
  ]);
}

export function blockPages({ sectorSize, readOnly, discardZeroes }: Disk): VpdPages {
  const limits = new Uint8Array(60);
  limits[0] = 0x01; // WSNZ: a WRITE SAME of no sectors does not mean the rest of the disk.
  setField(limits, 4, 4, MAX_TRANSFER / sectorSize);
  if (!readOnly) {
    setField(limits, 16, 4, 0xffff_ffff); // No limit on the sectors in one UNMAP.
    setField(limits, 20, 4, MAX_UNMAP_DESCRIPTORS);
    setField(limits, 24, 4, PHYSICAL_SECTOR_SIZE / sectorSize);
    setField(limits, 32, 8, MAX_REPEATED_LENGTH / sectorSize);
  }
  const characteristics = new Uint8Array(60);
  setField(characteristics, 0, 2, 1); // The medium does not rotate.
  // LBPU: UNMAP works. LBPWS, LBPWS10 and LBPRZ: so does WRITE SAME, and both leave zeros. Type 2 is thin.
  const provisioning = readOnly ? [0, 0, 0, 0] : [0, discardZeroes ? 0xe4 : 0x80, 2, 0];
  return new Map<number, ArrayLike<number>>([
    [VpdPage.BLOCK_LIMITS, limits],
    [VpdPage.BLOCK_CHARACTERISTICS, characteristics],
    [VpdPage.PROVISIONING, provisioning],
  ]);
}
