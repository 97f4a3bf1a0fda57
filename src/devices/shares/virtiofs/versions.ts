import { NS_PER_SECOND } from "../../../volume/linux.ts";
import type { Stat } from "../../../volume/store.ts";

/** A host stamps files with a clock that ticks every few milliseconds, or on some file systems every one or two seconds. */
const FINE_MARGIN_MS = 50;
const COARSE_MARGIN_MS = 2050;

/**
 * Returns a string that changes whenever a file's bytes or a directory's entries do. It includes the change time, which a program cannot
 * set back. It is undefined if the file changed so recently that a further change could get the same times.
 */
export function versionOf({ id, size, mtimeNs, ctimeNs }: Stat): string | undefined {
  const margin = ctimeNs % NS_PER_SECOND === 0n ? COARSE_MARGIN_MS : FINE_MARGIN_MS;
  return Math.abs(Date.now() - Number(ctimeNs / 1_000_000n)) > margin ? `${id} ${size} ${mtimeNs} ${ctimeNs}` : undefined;
}

export function isUnchanged(before: string | undefined, now: string | undefined): boolean {
  return now !== undefined && now === before;
}
