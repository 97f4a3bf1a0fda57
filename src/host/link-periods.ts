// A guest's symlink outlasts its machine, and a later command need not share the folder that holds it. So the user's state folder
// records, for each shared folder, the period in which guests have made symlinks there.

import { type BigIntStats, mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import * as z from "zod";
import { stateFolder } from "./node-state.ts";

/** A period is this much wider at each end. File times are coarse, and a burst of links then costs one write. */
const MARGIN_MS = 1000;

const Period = z.object({ version: z.literal(1), from: z.number(), until: z.number() });
type Period = z.infer<typeof Period>;

/** The record is named after the folder's inode, so the folder may be renamed. */
function recordOf(folder: string): string {
  const { dev, ino } = statSync(folder, { bigint: true });
  return join(stateFolder(), "links", `${dev}-${ino}`);
}

function periodOf(folder: string): Period | undefined {
  try {
    return Period.parse(JSON.parse(readFileSync(recordOf(folder), "utf8")));
  } catch {
    return undefined;
  }
}

/** Call it just before a symlink is made anywhere in the shared folder. */
export function noteGuestLink(folder: string): void {
  const [known, now] = [periodOf(folder), Date.now()];
  if (known && known.until > now + MARGIN_MS / 2) return;
  try {
    const record = recordOf(folder);
    const partial = `${record}.${crypto.randomUUID()}`;
    mkdirSync(dirname(record), { recursive: true, mode: 0o700 });
    writeFileSync(partial, JSON.stringify({ version: 1, from: known?.from ?? now - MARGIN_MS, until: now + MARGIN_MS } satisfies Period));
    renameSync(partial, record);
  } catch {
    // The failure is ignored, so a user without a state folder can still share. A machine always distrusts its own shares anyway.
  }
}

/** The folders, from `folder` up, in which a guest may have made the symlink that lies in `folder`. */
export function sharesThatMayHaveMade(link: BigIntStats, folder: string): string[] {
  const period = periodOf(folder);
  const above = dirname(folder) === folder ? [] : sharesThatMayHaveMade(link, dirname(folder));
  // A guest can set a link's other times, but cannot make its change time earlier or its birth later.
  return period && link.ctimeMs >= period.from && link.birthtimeMs <= period.until ? [folder, ...above] : above;
}
