import { ConfigError } from "../base/errors.ts";
import { parseDisk } from "../disk/spec.ts";
import { parseShares } from "../machine/share-input.ts";
import type { RestoreOptions } from "../machine/snapshot/options.ts";
import type { MachineFlags } from "./machine-flags.ts";

/** With --restore, --disk and --share say where the saved machine's files are now. */
export function restoreOptions(flags: MachineFlags): RestoreOptions {
  const { restore: _, disk = [], share = [], ...same } = flags;
  const disks = disk.map((text) => {
    const { source, lun } = parseDisk(text);
    if (source.kind === "image" && lun !== undefined) return [lun, source.file] as const;
    throw new ConfigError("with --restore, a disk takes the place of an image that has moved, and is written FILE,lun=N");
  });
  const shares = parseShares(share).map(({ tag, source }) => [tag, source] as const);
  return { ...same, disks: Object.fromEntries(disks), shares: Object.fromEntries(shares) };
}
