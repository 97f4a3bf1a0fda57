import type { Disk } from "../../disk/disk.ts";
import { CheckCondition } from "./command.ts";
import { ModePage, Opcode, Sense, setField } from "./protocol.ts";

const PageControl = { CHANGEABLE: 1, SAVED: 3 } as const;
const ALL_SUBPAGES = 0xff;

/** The answer to MODE SENSE (6) or (10): a header, a block descriptor and pages. */
export function modeSenseData(cdb: Uint8Array, disk: Disk): Uint8Array {
  const ten = cdb[0] === Opcode.MODE_SENSE_10;
  const noDescriptor = (cdb[1]! & 0x08) !== 0;
  const longDescriptor = ten && !noDescriptor && (cdb[1]! & 0x10) !== 0;
  const pages = modePages(cdb[2]! & 0x3f, cdb[3]!, cdb[2]! >> 6, disk);
  const descriptor = noDescriptor ? [] : blockDescriptor(disk, longDescriptor);

  const data = Uint8Array.of(...new Uint8Array(ten ? 8 : 4), ...descriptor, ...pages);
  // WP, and DPOFUA.
  const deviceSpecific = (disk.readOnly ? 0x80 : 0) | 0x10;
  if (ten) {
    setField(data, 0, 2, data.length - 2);
    data[3] = deviceSpecific;
    data[4] = longDescriptor ? 1 : 0;
    setField(data, 6, 2, descriptor.length);
  } else {
    data[0] = data.length - 1;
    data[2] = deviceSpecific;
    data[3] = descriptor.length;
  }
  return data;
}

function blockDescriptor(disk: Disk, long: boolean): Uint8Array {
  const data = new Uint8Array(long ? 16 : 8);
  if (long) setField(data, 0, 8, disk.sectorCount);
  else setField(data, 0, 4, Math.min(disk.sectorCount, 0xffff_ffff));
  setField(data, data.length - 4, 4, disk.sectorSize);
  return data;
}

function modePages(page: number, subpage: number, control: number, disk: Disk): Uint8Array {
  if (control === PageControl.SAVED) throw new CheckCondition(Sense.SAVING_NOT_SUPPORTED);
  const caching = emptyPage(ModePage.CACHING, 20);
  const controlPage = emptyPage(ModePage.CONTROL, 12);
  // Nothing can be changed, so the mask of changeable values is all zeros.
  if (control !== PageControl.CHANGEABLE) {
    caching[2] = disk.needsFlush ? 0x04 : 0; // WCE.
    controlPage[3] = 0x10; // Commands may be reordered freely.
  }
  if (subpage === 0 || subpage === ALL_SUBPAGES) {
    if (page === ModePage.CACHING) return caching;
    if (page === ModePage.CONTROL) return controlPage;
    if (page === ModePage.ALL) return Uint8Array.of(...caching, ...controlPage);
  }
  throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
}

function emptyPage(code: number, length: number): Uint8Array {
  const page = new Uint8Array(length);
  page[0] = code;
  page[1] = length - 2;
  return page;
}
