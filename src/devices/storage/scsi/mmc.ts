// The data with which a DVD drive describes itself and its disc (MMC-5). A disc has one session of one track.

import { concatBytes } from "../../../base/wire.ts";
import { CheckCondition } from "./command.ts";
import { field, getField, Sense } from "./protocol.ts";

export const DVD_SECTOR_SIZE = 2048;

const Profile = { NONE: 0, CD_ROM: 0x08, DVD_ROM: 0x10 } as const;
const FRAMES_PER_SECOND = 75;
/** An image that fits in 80 minutes passes for a CD. */
const MAX_CD_SECTORS = 80 * 60 * FRAMES_PER_SECOND;
const LEAD_OUT = 0xaa;
/** The Q sub-channel holds a position, and the track holds data. */
const DATA_TRACK = 0x14;
/** The physical number of a DVD's first sector. */
const DVD_DATA_START = 0x3_0000;
/** A tray that can eject and lock. */
export const LOADING_MECHANISM = 0x29;

function invalidField(): CheckCondition {
  return new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
}

/** `body` after a field of `width` bytes that holds its length. */
export function withLength(width: number, ...body: ArrayLike<number>[]): Uint8Array {
  const bytes = concatBytes(body);
  return concatBytes([field(width, bytes.length), bytes]);
}

function profileOf(sectors: number | undefined): number {
  if (sectors === undefined) return Profile.NONE;
  return sectors <= MAX_CD_SECTORS ? Profile.CD_ROM : Profile.DVD_ROM;
}

/** Builds the reply to GET CONFIGURATION. `sectors` is undefined if there is no disc. */
export function configuration(cdb: Uint8Array, sectors: number | undefined): Uint8Array {
  const profile = profileOf(sectors);
  const [ALWAYS, CURRENT] = [3, 1];
  const when = (condition: boolean): number => (condition ? CURRENT : 0);
  const profiles = [Profile.DVD_ROM, Profile.CD_ROM].flatMap((known) => [0, known, when(known === profile), 0]);
  const features: [code: number, flags: number, data: number[]][] = [
    [0x00, ALWAYS, profiles],
    [0x01, ALWAYS, [0, 0, 0, 1]], // Core: the interface is SCSI.
    [0x02, ALWAYS, [0, 0, 0, 0]], // Morphing: events are polled.
    [0x03, ALWAYS, [LOADING_MECHANISM, 0, 0, 0]],
    [0x10, when(profile !== Profile.NONE), [...field(4, DVD_SECTOR_SIZE), 0, profile === Profile.DVD_ROM ? 16 : 1, 0, 0]],
    [0x1e, when(profile === Profile.CD_ROM), [0, 0, 0, 0]],
    [0x1f, when(profile === Profile.DVD_ROM), []],
  ];
  const first = getField(cdb, 2, 2);
  const type = cdb[1]! & 3;
  if (type === 3) throw invalidField();
  const listed = features
    .filter(([code, flags]) => (type === 2 ? code === first : code >= first && (type === 0 || flags & CURRENT)))
    .map(([code, flags, data]) => [0, code, flags, data.length, ...data]);
  return withLength(4, field(4, profile), ...listed);
}

function address(sector: number, asTime: boolean): ArrayLike<number> {
  if (!asTime) return field(4, sector);
  // Time starts two seconds before the first sector.
  const frames = Math.min(sector + 2 * FRAMES_PER_SECOND, 256 * 60 * FRAMES_PER_SECOND - 1);
  const seconds = Math.floor(frames / FRAMES_PER_SECOND);
  return [0, Math.floor(seconds / 60), seconds % 60, frames % FRAMES_PER_SECOND];
}

export function tableOfContents(cdb: Uint8Array, sectors: number): Uint8Array {
  const asTime = (cdb[1]! & 2) !== 0;
  // Linux puts the format where SFF-8020 had it, in the control byte.
  const format = cdb[2]! & 0x0f || cdb[9]! >> 6;
  const first = cdb[6]!;
  const track = (number: number, sector: number): Uint8Array => concatBytes([[0, DATA_TRACK, number, 0], address(sector, asTime)]);
  const point = (number: number, value: ArrayLike<number>): Uint8Array => concatBytes([[1, DATA_TRACK, 0, number, 0, 0, 0], value]);
  if (format === 0 && first <= 1) return withLength(2, [1, 1], track(1, 0), track(LEAD_OUT, sectors));
  if (format === 0 && first === LEAD_OUT) return withLength(2, [1, 1], track(LEAD_OUT, sectors));
  if (format === 1) return withLength(2, [1, 1], track(1, 0));
  if (format !== 2) throw invalidField();
  const tracks = [point(0xa0, [0, 1, 0, 0]), point(0xa1, [0, 1, 0, 0])];
  return withLength(2, [1, 1], ...tracks, point(0xa2, address(sectors, true)), point(1, address(0, true)));
}

export function discInformation(cdb: Uint8Array): Uint8Array {
  if ((cdb[1]! & 7) !== 0) throw invalidField();
  // The disc and its session are complete, and its use is unrestricted.
  return withLength(2, [0x0e, 1, 1, 1, 1, 0x20], new Uint8Array(26));
}

export function trackInformation(cdb: Uint8Array, sectors: number): Uint8Array {
  const bySector = (cdb[1]! & 3) === 0;
  const number = getField(cdb, 2, 4);
  if (bySector && number >= sectors) throw new CheckCondition(Sense.LBA_OUT_OF_RANGE);
  if (!bySector && number !== 1) throw invalidField();
  // Track 1 of session 1 holds mode 1 data from sector 0 on, and its last recorded address is valid.
  return withLength(2, [1, 1, 0, 0x04, 0x01, 0x02], new Uint8Array(16), field(4, sectors), field(4, sectors - 1), field(4, 0));
}

export function discStructure(cdb: Uint8Array, sectors: number): Uint8Array {
  const [PHYSICAL, COPYRIGHT] = [0, 1];
  if (profileOf(sectors) !== Profile.DVD_ROM || (cdb[1]! & 0x0f) !== 0 || cdb[6] !== 0) throw invalidField();
  if (cdb[7] === COPYRIGHT) return withLength(2, new Uint8Array(6));
  if (cdb[7] !== PHYSICAL) throw invalidField();
  // One embossed layer of a DVD-ROM, with no rate given.
  const layer = new Uint8Array(DVD_SECTOR_SIZE);
  layer.set([0x01, 0x0f, 0x01, 0, ...field(4, DVD_DATA_START), ...field(4, DVD_DATA_START + sectors - 1)]);
  return withLength(2, [0, 0], layer);
}
