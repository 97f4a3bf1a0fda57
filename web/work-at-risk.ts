// Finds what a machine holds that the browser does not keep.
import type { DriveStatus, Machine } from "../src/index.ts";
import { checkShares } from "../src/devices/shares/options.ts";
import { constants } from "../src/volume/linux.ts";
import { using } from "../src/volume/whole-files.ts";
import { formatCompact } from "./format.ts";
import { inspect } from "./inspect.ts";

/** Every guest that has been used has these, however its disks are kept. */
export const RUNNING_PROGRAMS = "The guest's running programs, and what it holds only in its own memory";
const MAX_NAMED_FILES = 3;
/** A machine whose worker is stuck must not keep the user from ending it. */
const ANSWER_MS = 3000;

export interface Use {
  /** Whether the user has worked in the machine. Until then, it has only what a new one would have after its boot. */
  isUsed: boolean;
  /** A drive whose content is being kept. */
  spared?: number;
}

/** The level of a drive that the guest's writes end up in. */
export function writtenLevel({ levels }: DriveStatus): DriveStatus["levels"][number] | undefined {
  return levels.find(({ format }) => format !== "cache");
}

export function isInMemory(drive: DriveStatus): boolean {
  return !drive.readOnly && /^mem(diff)?$/.test(writtenLevel(drive)?.format ?? "");
}

export function isRoot(vm: Machine, { lun, levels }: DriveStatus): boolean {
  return lun === 0 && levels.length > 1 && vm.config.guest !== undefined;
}

async function onDisks(vm: Machine, { isUsed, spared }: Use): Promise<string[]> {
  return (await vm.disks.list()).flatMap((drive) => {
    const bytes = writtenLevel(drive)?.storedBytes ?? 0;
    if (!isInMemory(drive) || bytes === 0 || drive.lun === spared || (isRoot(vm, drive) && !isUsed)) return [];
    const disk = isRoot(vm, drive) ? "its root disk" : `the disk at LUN ${drive.lun}`;
    return `What the guest wrote to ${disk} (${formatCompact(bytes, "B")})`;
  });
}

async function inShares(vm: Machine): Promise<string[]> {
  const inMemory = checkShares(vm.config.shares ?? []).filter(({ source }) => typeof source === "string" && source.startsWith("mem:"));
  const found = inMemory.map(async ({ tag }) => {
    const entries = await using(vm.shares[tag]!.open([], constants.O_DIRECTORY), (directory) => directory.readdir());
    const names = entries.slice(0, MAX_NAMED_FILES).map(({ name }) => name);
    const more = entries.length > names.length ? ` and ${entries.length - names.length} more` : "";
    return names.length > 0 ? [`The files in /mnt/${tag}: ${names.join(", ")}${more}`] : [];
  });
  return (await Promise.all(found)).flat();
}

async function inVariables(vm: Machine, { isUsed }: Use): Promise<string[]> {
  const isAtRisk = isUsed && vm.config.uefi && (await inspect(vm, "uefi/nvram", { depth: 1 })).storage === "memory";
  return isAtRisk ? ["Any changes to the UEFI variables and keys"] : [];
}

async function inTpm(vm: Machine, { isUsed }: Use): Promise<string[]> {
  const isAtRisk = isUsed && vm.config.tpm && (await inspect(vm, "tpm/storage")) === "memory";
  return isAtRisk ? ["The TPM's keys, and so whatever has been sealed with it"] : [];
}

/** Names each thing that would be lost if the machine ended now. */
export async function workAtRisk(vm: Machine, use: Use): Promise<string[]> {
  if (vm.state === "stopped") return [];
  const running = use.isUsed && !vm.halt ? [RUNNING_PROGRAMS] : [];
  const unknown = ["Whatever the machine holds in memory, which it does not answer for"];
  const stored = Promise.all([onDisks(vm, use), inShares(vm), inVariables(vm, use), inTpm(vm, use)]).then((lists) => lists.flat());
  const late = new Promise<string[]>((resolve) => setTimeout(resolve, ANSWER_MS, unknown));
  return [...(await Promise.race([stored.catch(() => (vm.state === "stopped" ? [] : unknown)), late])), ...running];
}
