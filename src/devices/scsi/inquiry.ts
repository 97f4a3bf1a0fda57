import type { Disk } from "../../disk/disk.ts";
import { CheckCondition, MAX_TRANSFER } from "./command.ts";
import { Peripheral, Sense, setField, VpdPage } from "./protocol.ts";

export const MAX_UNMAP_DESCRIPTORS = 256;
/** Pages and most file systems' blocks have this size, so guests are asked to align to it. */
export const PHYSICAL_SECTOR_SIZE = 4096;

// Guests' udev rules and multipath tables know Hyper-V's disks by these names.
const VENDOR = "Msft    ";
const PRODUCT = "Virtual Disk    ";
const REVISION = "1.0 ";

const ascii = (text: string): Uint8Array => new TextEncoder().encode(text);

export function standardInquiryData(peripheral: number): Uint8Array {
  const data = new Uint8Array(36);
  data[0] = peripheral;
  data[2] = 5; // SPC-3: the least with which Linux tries READ CAPACITY (16) first.
  data[3] = 2; // The response data format.
  data[4] = data.length - 5;
  data[7] = 0x02; // CMDQUE: many commands may be in flight.
  data.set(ascii(VENDOR + PRODUCT + REVISION), 8);
  return data;
}

/** A page of vital product data. `id` is the disk's 8-byte NAA name. */
export function vpdData(page: number, disk: Disk, id: Uint8Array): Uint8Array {
  const serial = ascii(Array.from(id, (byte) => byte.toString(16).padStart(2, "0")).join(""));
  switch (page) {
    case VpdPage.SUPPORTED_PAGES:
      return vpdPage(page, Object.values(VpdPage));
    case VpdPage.SERIAL_NUMBER:
      return vpdPage(page, serial);
    case VpdPage.DEVICE_IDENTIFICATION: {
      // Each designator: code set (1 binary, 2 ASCII), type (3 NAA, 1 T10 vendor), a reserved byte, length.
      const naa = [1, 3, 0, id.length, ...id];
      const vendor = [2, 1, 0, VENDOR.length + serial.length, ...ascii(VENDOR), ...serial];
      return vpdPage(page, [...naa, ...vendor]);
    }
    case VpdPage.BLOCK_LIMITS: {
      const data = vpdPage(page, new Uint8Array(60));
      setField(data, 8, 4, MAX_TRANSFER / disk.sectorSize);
      if (disk.canDiscard) {
        setField(data, 20, 4, 0xffff_ffff); // No limit on the sectors in one UNMAP.
        setField(data, 24, 4, MAX_UNMAP_DESCRIPTORS);
        setField(data, 28, 4, PHYSICAL_SECTOR_SIZE / disk.sectorSize);
      }
      return data;
    }
    case VpdPage.BLOCK_CHARACTERISTICS: {
      const data = vpdPage(page, new Uint8Array(60));
      setField(data, 4, 2, 1); // The medium does not rotate.
      return data;
    }
    case VpdPage.PROVISIONING:
      // LBPU and LBPRZ: UNMAP works, and leaves zeros. The provisioning type is 2, thin.
      return vpdPage(page, disk.canDiscard ? [0, 0x84, 2, 0] : [0, 0, 0, 0]);
    default:
      throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  }
}

function vpdPage(page: number, body: ArrayLike<number>): Uint8Array {
  const data = new Uint8Array(4 + body.length);
  data[0] = Peripheral.DISK;
  data[1] = page;
  setField(data, 2, 2, body.length);
  data.set(body, 4);
  return data;
}
