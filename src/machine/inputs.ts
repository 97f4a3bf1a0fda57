import { host } from "#host";
import { GUEST_NAMES } from "../guests/manifest.ts";
import { isFetched } from "./file-loader.ts";
import type { FileRules } from "../vmm/file-rules.ts";
import type { MachineConfig } from "../config/options.ts";
import type { RestoreSource } from "../config/restore-options.ts";

/** Lists what the owner's thread reads for a machine. A machine that comes from `saved` may turn out to be any built guest. */
export function fileRulesOf(config: MachineConfig, outputs: readonly string[] = [], saved?: RestoreSource): FileRules {
  const { boot, nvramFrom, uefi } = config;
  const bootFiles = "igvm" in boot ? [boot.igvm] : "kernel" in boot ? [boot.kernel, boot.initrd] : [];
  const given = [...bootFiles, nvramFrom, saved && "file" in saved ? saved.file : undefined];
  // Microsoft's keys are among the default guest's files.
  const isUsed = (name: string): boolean => ("guest" in boot && boot.guest === name) || (name === "default" && uefi?.secureBoot === true);
  const guests = GUEST_NAMES.filter((name) => saved !== undefined || isUsed(name));
  return {
    inputs: given.filter((file) => typeof file === "string").filter((file) => !isFetched(file)),
    builtIn: [host.cpuLocation(), ...guests.flatMap((name) => host.guestFolder?.(name) ?? [])],
    outputs: outputs.map((output) => host.locate(output)),
  };
}
