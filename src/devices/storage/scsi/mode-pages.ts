import { concatBytes } from "../../../base/wire.ts";
import type { Disk } from "../../../disk/disk.ts";
import { CheckCondition, reply, type ScsiCommand } from "./command.ts";
import { field, getField, ModePage, Opcode, Sense } from "./protocol.ts";

const PageControl = { CHANGEABLE: 1, SAVED: 3 } as const;
const ALL_SUBPAGES = 0xff;

export interface ModeParameters {
  readonly deviceSpecific: number;
  /** What the block descriptor describes, if there is one. */
  readonly disk?: Disk;
  readonly pages: readonly Uint8Array[];
}

/** A page of `length` bytes, whose parameters start with `start` and are otherwise zero. */
export function modePage(code: number, length: number, start: readonly number[] = []): Uint8Array {
  const page = new Uint8Array(length);
  page.set([code, length - 2, ...start]);
  return page;
}

/** Answers MODE SENSE (6) or (10) with a header, a block descriptor and pages. */
export function modeSense(command: ScsiCommand, { deviceSpecific, disk, pages }: ModeParameters): number {
  const { cdb } = command;
  const ten = cdb[0] === Opcode.MODE_SENSE_10;
  const described = disk !== undefined && (cdb[1]! & 0x08) === 0;
  const long = ten && described && (cdb[1]! & 0x10) !== 0;
  const descriptor = described ? blockDescriptor(disk, long) : [];
  const body = concatBytes([descriptor, ...selectPages(cdb, pages)]);
  const header = ten
    ? [...field(2, body.length + 6), 0, deviceSpecific, Number(long), 0, 0, descriptor.length]
    : [body.length + 3, 0, deviceSpecific, descriptor.length];
  return reply(command, concatBytes([header, body]), ten ? getField(cdb, 7, 2) : cdb[4]!);
}

function blockDescriptor({ sectorCount, sectorSize }: Disk, long: boolean): Uint8Array {
  if (long) return concatBytes([field(8, sectorCount), field(8, sectorSize)]);
  return concatBytes([field(4, Math.min(sectorCount, 0xffff_ffff)), field(4, sectorSize)]);
}

function selectPages(cdb: Uint8Array, pages: readonly Uint8Array[]): Uint8Array[] {
  const control = cdb[2]! >> 6;
  const code = cdb[2]! & 0x3f;
  if (control === PageControl.SAVED) throw new CheckCondition(Sense.SAVING_NOT_SUPPORTED);
  const selected = pages.filter((page) => code === ModePage.ALL || page[0] === code);
  if (selected.length === 0 || (cdb[3] !== 0 && cdb[3] !== ALL_SUBPAGES)) {
    throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  }
  // Nothing can be changed, so the mask of changeable values is all zeros.
  return control === PageControl.CHANGEABLE ? selected.map((page) => modePage(page[0]!, page.length)) : selected;
}
