// Tells whether a host's file is one that was seen before. Hosts give a dead file's inode number to a new file, and Node cannot read
// an inode's generation, so the file's times have to decide.
//
// The time of birth is the best evidence, but it is not always there. Without the statx call, Node reports the change time in its
// place. Some file systems report zero. macOS moves it back when a file is given an earlier modification time.
import fs, { type BigIntStats } from "node:fs";
import { tmpdir } from "node:os";
import * as z from "zod";
import { NS_PER_SECOND } from "../../volume/linux.ts";

export const Decimal = z.string().regex(/^-?\d+$/);

/** What a file looked like when it was last seen. */
export const Sighting = z.object({ dev: Decimal, size: Decimal, birth: Decimal, ctime: Decimal, mtime: Decimal, atime: Decimal });
export type Sighting = z.infer<typeof Sighting>;

/** Gives a time since which the inode has surely belonged to this file: it has been open, or its directory has not changed. */
export type HeldSince = () => bigint;

export function sightingOf({ dev, size, birthtimeNs, ctimeNs, mtimeNs, atimeNs }: BigIntStats): Sighting {
  return { dev: `${dev}`, size: `${size}`, birth: `${birthtimeNs}`, ctime: `${ctimeNs}`, mtime: `${mtimeNs}`, atime: `${atimeNs}` };
}

export function hasBirthTime({ birthtimeNs, ctimeNs }: BigIntStats): boolean {
  return birthtimeNs !== 0n && birthtimeNs !== ctimeNs;
}

/** Returns false if Node reports change times as times of birth. It checks several files, since one that never changed cannot show that. */
export function reportsBirthTimes(folder: string): boolean {
  return [folder, "/", tmpdir(), process.execPath].some((path) => {
    const host = fs.existsSync(path) ? fs.lstatSync(path, { bigint: true }) : undefined;
    return host !== undefined && host.birthtimeNs !== host.ctimeNs;
  });
}

/** Whether `host`, which has the same inode number, is the file that was seen. Without proof of that, the answer is no. */
export function isSameFile(seen: Sighting, host: BigIntStats, heldSince?: HeldSince): boolean {
  const now = sightingOf(host);
  // A device's number can change when the host restarts, so it is compared only where the times alone prove nothing.
  if (now.birth === seen.birth && host.birthtimeNs !== 0n) return true;
  const sameDevice = now.dev === seen.dev;
  // A file that takes over an inode is born later than the file before it, never earlier.
  if (hasBirthTime(host)) return sameDevice && host.birthtimeNs < BigInt(seen.birth) && host.ctimeNs >= BigInt(seen.ctime);
  // A new file has new times, unless it comes from an archive. Archives give many files the same whole second, so such times prove nothing.
  const isExact = (time: bigint): boolean => time % NS_PER_SECOND !== 0n;
  const [sameContent, sameAccess] = [now.mtime === seen.mtime && now.size === seen.size, now.atime === seen.atime];
  if (now.ctime === seen.ctime || (sameContent && (sameAccess || isExact(host.mtimeNs)))) return true;
  if (sameAccess && (isExact(host.atimeNs) || now.atime !== now.mtime)) return true;
  return sameDevice && heldSince !== undefined && heldSince() <= BigInt(seen.ctime);
}

/** Whether the sighting has to be renewed for the file to be recognised after its next change. */
export function isOutdated(seen: Sighting, host: BigIntStats): boolean {
  const now = sightingOf(host);
  return now.birth !== seen.birth || (!hasBirthTime(host) && (now.ctime !== seen.ctime || now.atime !== seen.atime));
}

/** This is longer than a tick of the clock that Linux stamps files with. */
const TICK_MS = 12;

/**
 * A file that takes over an inode within one tick of the host's clock gets the very same times. So a file that has just been seen
 * is held open until the tick has passed, which keeps its inode from being used again.
 */
export class InodeHolds {
  readonly #held: { descriptor: number; until: number }[] = [];
  #timer: NodeJS.Timeout | undefined;

  add(descriptor: number | undefined): void {
    if (descriptor !== undefined) this.#held.push({ descriptor, until: performance.now() + TICK_MS });
    this.#release();
  }

  async close(): Promise<void> {
    while (this.#held.length > 0) await new Promise((resolve) => setTimeout(resolve, TICK_MS));
  }

  #release(): void {
    while (this.#held[0] && this.#held[0].until <= performance.now()) fs.closeSync(this.#held.shift()!.descriptor);
    if (this.#held.length === 0 || this.#timer) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#release();
    }, TICK_MS);
  }
}
