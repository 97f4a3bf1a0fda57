// A snapshot is also a configuration, and may come from a stranger. So it may use a folder of the host, write a file of the host, or give
// its guest a way out, only if this user saved it in that place, or has named the path or the NICs again.

import { workerHost } from "#worker-host";
import { SavedStateError } from "../../base/saved-state.ts";
import { type DiskConfig, type ImageFile, isUrl, sourceChain } from "../../disk/spec.ts";
import { spellDisk } from "../../disk/spell.ts";
import { waysOut, withoutWaysOut } from "../../net/spec.ts";
import type { Settings } from "../../config/options.ts";
import type { RestoreChoices } from "../../config/restore-options.ts";

type Reaching = Pick<Settings, "disks" | "shares" | "net"> & { nvram?: string; hasBuiltGuest?: boolean };

interface Reach {
  access: "write file" | "read folder" | "write folder";
  path: string;
  /** The flag with which the user can name the path again. */
  flag: [name: string, value: string];
  isNamedIn(named: RestoreChoices): boolean;
}

function isLocal(file: ImageFile): file is string {
  return typeof file === "string" && !isUrl(file);
}

/** Caches are written even beneath a read-only disk. An image may be written in part to a data file, which is given as a parent. */
function writtenFiles({ source, readOnly, dvd, files = [] }: DiskConfig): string[] {
  const levels = sourceChain(source);
  const written = readOnly || dvd ? undefined : levels.find(({ kind }) => kind !== "cache");
  return levels.flatMap((level) => {
    if (level.kind === "cache" || (level === written && level.kind === "diff")) return level.name;
    return level === written && level.kind === "image" && isLocal(level.file) ? [level.file, ...files.filter(isLocal)] : [];
  });
}

function mentions({ source, files = [] }: DiskConfig, path: string): boolean {
  return (
    files.includes(path) ||
    sourceChain(source).some((level) => ("name" in level && level.name === path) || ("file" in level && level.file === path))
  );
}

function reachOf({ disks, shares, nvram, hasBuiltGuest = false }: Reaching): Reach[] {
  const files = disks.flatMap((disk) =>
    writtenFiles(disk).map((path): Reach => {
      const isKeptRoot = hasBuiltGuest && disk.lun === 0 && disk.source.kind === "diff" && disk.source.base.kind === "image";
      return {
        access: "write file",
        path,
        flag: isKeptRoot
          ? ["--keep", path]
          : ["--disk", spellDisk({ source: disk.source, lun: disk.lun, files: disk.files?.filter(isLocal) })],
        isNamedIn: (named) =>
          (isKeptRoot && named.keep === path) || named.disks.some((other) => other.lun === disk.lun && mentions(other, path)),
      };
    }),
  );
  const folders = shares.flatMap(({ source, tag, readOnly }): Reach[] => {
    if (typeof source !== "string" || /^(mem|opfs):/.test(source)) return [];
    const flag: Reach["flag"] = ["--share", `${source},tag=${tag}${readOnly ? ",ro" : ""}`];
    return [
      {
        access: readOnly ? "read folder" : "write folder",
        path: source,
        flag,
        isNamedIn: (named) => named.shares.some((share) => share.tag === tag),
      },
    ];
  });
  if (nvram !== undefined)
    files.push({ access: "write file", path: nvram, flag: ["--nvram", nvram], isNamedIn: (named) => named.settings.nvram === nvram });
  return [...files, ...folders];
}

/** Returns the proofs that let this user restore the snapshot without naming its paths again. `place` is its own path, if it has one. */
export function grantsFor(machine: Reaching, place: string | undefined): string[] {
  const files = reachOf(machine).map(({ access, path }) => workerHost.grant?.(place, access, path));
  return [...files, ...waysOut(machine.net).map((text) => grantForWayOut(place, text))].filter((grant) => grant !== undefined);
}

function grantForWayOut(place: string | undefined, text: string): string | undefined {
  return workerHost.grant?.(place, `way out ${text}`, "/");
}

/** A browser has no grants, so there every way out has to be named again. */
function checkWaysOut({ net }: Reaching, grants: readonly string[], place: string | undefined): void {
  const isGranted = (text: string): boolean => [place, undefined].some((at) => grants.some((grant) => grant === grantForWayOut(at, text)));
  if (waysOut(net).every(isGranted)) return;
  const flags = (texts: readonly string[]): string =>
    workerHost.grant ? texts.map((text) => `--net ${shellWord(text)}`).join(" ") : `net: ${JSON.stringify(texts)}`;
  throw new SavedStateError(
    `${place ?? "the snapshot"} gives its guest a way out, and nothing shows that you saved it here with that. ` +
      `To allow it, give ${flags(net)}, and to restore without it, ${flags(withoutWaysOut(net))}`,
  );
}

/** The text goes into a message that the user may paste into a shell. */
function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** Refuses a machine that would reach further than its snapshot's grants and the user's options allow. */
export function checkGrants(machine: Reaching, grants: readonly string[], place: string | undefined, named: RestoreChoices): void {
  if (named.settings.net === undefined) checkWaysOut(machine, grants, place);
  const { grant } = workerHost;
  if (!grant) return;
  const proofs = new Set<string | undefined>(grants);
  const isGranted = ({ access, path }: Reach): boolean => [place, undefined].some((at) => proofs.has(grant(at, access, path)));
  const missing = reachOf(machine).filter((reach) => !reach.isNamedIn(named) && !isGranted(reach));
  if (missing.length === 0) return;
  const flags = [...new Set(missing.map(({ flag: [name, value] }) => `${name} ${shellWord(value)}`))];
  throw new SavedStateError(
    `${place ?? "the snapshot"} uses files or folders of this computer, and nothing shows that you saved it here with them. ` +
      `To let it use them, name them again: ${flags.join(" ")}`,
  );
}
