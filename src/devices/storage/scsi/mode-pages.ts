// MODE SENSE and MODE SELECT, which read and change a unit's settings.

import { concatBytes } from "../../../base/wire.ts";
import type { Disk } from "../../../disk/disk.ts";
import { CheckCondition, parametersOf, reply, type ScsiCommand } from "./command.ts";
import { field, getField, ModePage, Opcode, Sense } from "./protocol.ts";

const PageControl = { CHANGEABLE: 1, DEFAULT: 2, SAVED: 3 } as const;
const ALL_SUBPAGES = 0xff;

export interface ModeParameters {
  readonly deviceSpecific: number;
  /** What the block descriptor describes, if there is one. */
  readonly disk?: Disk;
  readonly pages: readonly Uint8Array[];
  /** For each page that MODE SELECT can change, the mask of the bits that it can change, and the page's default values. */
  readonly changeable?: readonly { mask: Uint8Array; defaults: Uint8Array }[];
}

/** A page of `length` bytes, whose parameters start with `start` and are otherwise zero. */
export function modePage(code: number, length: number, start: readonly number[] = []): Uint8Array {
  const page = new Uint8Array(length);
  page.set([code, length - 2, ...start]);
  return page;
}

/** Answers MODE SENSE (6) or (10) with a header, a block descriptor and pages. */
export function modeSense(command: ScsiCommand, parameters: ModeParameters): number {
  const { cdb } = command;
  const { deviceSpecific, disk } = parameters;
  const ten = cdb[0] === Opcode.MODE_SENSE_10;
  const described = disk !== undefined && (cdb[1]! & 0x08) === 0;
  const long = ten && described && (cdb[1]! & 0x10) !== 0;
  const descriptor = described ? blockDescriptor(disk, long) : [];
  const body = concatBytes([descriptor, ...selectPages(cdb, parameters)]);
  const header = ten
    ? [...field(2, body.length + 6), 0, deviceSpecific, Number(long), 0, 0, descriptor.length]
    : [body.length + 3, 0, deviceSpecific, descriptor.length];
  return reply(command, concatBytes([header, body]), ten ? getField(cdb, 7, 2) : cdb[4]!);
}

function blockDescriptor({ sectorCount, sectorSize }: Disk, long: boolean): Uint8Array {
  if (long) return concatBytes([field(8, sectorCount), field(8, sectorSize)]);
  return concatBytes([field(4, Math.min(sectorCount, 0xffff_ffff)), field(4, sectorSize)]);
}

function variantsOf(page: Uint8Array, { changeable }: ModeParameters): { mask: Uint8Array; defaults: Uint8Array } {
  return changeable?.find(({ mask }) => mask[0] === page[0]) ?? { mask: modePage(page[0]!, page.length), defaults: page };
}

function selectPages(cdb: Uint8Array, parameters: ModeParameters): Uint8Array[] {
  const control = cdb[2]! >> 6;
  const code = cdb[2]! & 0x3f;
  if (control === PageControl.SAVED) throw new CheckCondition(Sense.SAVING_NOT_SUPPORTED);
  const selected = parameters.pages.filter((page) => code === ModePage.ALL || page[0] === code);
  if (selected.length === 0 || (cdb[3] !== 0 && cdb[3] !== ALL_SUBPAGES)) {
    throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  }
  if (control === PageControl.CHANGEABLE) return selected.map((page) => variantsOf(page, parameters).mask);
  return control === PageControl.DEFAULT ? selected.map((page) => variantsOf(page, parameters).defaults) : selected;
}

/** A block descriptor may restate the disk's format, or give 0 for its size, but it cannot change anything. */
function isPresentFormat(descriptor: Uint8Array, long: boolean, disk: Disk | undefined): boolean {
  if (!disk) return false;
  const present = blockDescriptor(disk, long);
  const sizeEnd = present.length / 2;
  const unsized = descriptor.subarray(0, sizeEnd).every((byte) => byte === 0);
  return descriptor.length === present.length && present.every((byte, at) => byte === descriptor[at] || (unsized && at < sizeEnd));
}

/** Checks all that MODE SELECT (6) or (10) sends. Returns the pages, which the caller applies, and the number of bytes that were sent. */
export function modeSelect(command: ScsiCommand, parameters: ModeParameters): { pages: Uint8Array[]; length: number } {
  const { cdb } = command;
  const ten = cdb[0] === Opcode.MODE_SELECT_10;
  const savePages = (cdb[1]! & 1) !== 0;
  if (savePages) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  const list = parametersOf(command, ten ? getField(cdb, 7, 2) : cdb[4]!);
  const pages: Uint8Array[] = [];
  if (list.length === 0) return { pages, length: 0 };
  let at = 0;
  const take = (length: number): Uint8Array => {
    if (at + length > list.length) throw new CheckCondition(Sense.PARAMETER_LIST_LENGTH_ERROR);
    return list.subarray(at, (at += length));
  };
  const header = take(ten ? 8 : 4);
  const descriptor = take(ten ? getField(header, 6, 2) : header[3]!);
  if (descriptor.length > 0 && !isPresentFormat(descriptor, ten && (header[4]! & 1) !== 0, parameters.disk)) {
    throw new CheckCondition(Sense.INVALID_FIELD_IN_PARAMETER_LIST);
  }
  while (at < list.length) {
    const page = take(2 + (list[at + 1] ?? 0));
    // The top bit says in MODE SENSE that a page can be saved, and means nothing here.
    page[0]! &= 0x7f;
    const present = parameters.pages.find(([code, length]) => code === page[0] && length === page[1]);
    const mask = present && variantsOf(present, parameters).mask;
    if (!present || page.some((byte, index) => ((byte ^ present[index]!) & ~mask![index]!) !== 0)) {
      throw new CheckCondition(Sense.INVALID_FIELD_IN_PARAMETER_LIST);
    }
    pages.push(page);
  }
  return { pages, length: list.length };
}
