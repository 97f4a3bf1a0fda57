// Lists the files that the owner's thread reads for a machine, so that the VMM can keep every output away from them.

import { host } from "#host";
import { locate } from "#locate";
import type { MachineConfig } from "../config/options.ts";
import { GUEST_NAMES, type GuestName } from "../guests/manifest.ts";
import type { FileRules } from "../vmm/file-rules.ts";
import type { RestoreSource } from "../vmm/protocol.ts";
import { isFetched } from "./file-loader.ts";

function rules(inputs: readonly unknown[], guests: readonly GuestName[], outputs: readonly string[]): FileRules {
  return {
    inputs: inputs.filter((file) => typeof file === "string").filter((file) => !isFetched(file)),
    builtIn: [host.cpuLocation(), ...guests.flatMap((name) => host.guestFolder?.(name) ?? [])],
    outputs: outputs.map(locate),
  };
}

export function fileRulesOf({ boot, settings }: MachineConfig, outputs: readonly string[] = []): FileRules {
  const bootFiles = "igvm" in boot ? [boot.igvm] : "kernel" in boot ? [boot.kernel, boot.initrd] : [boot.own?.kernel, boot.own?.modules];
  // Microsoft's keys are among the default guest's files.
  const isUsed = (name: string): boolean => ("guest" in boot && boot.guest === name) || (name === "default" && settings.secureBoot);
  return rules([...bootFiles, settings.nvramFrom], GUEST_NAMES.filter(isUsed), outputs);
}

/** A saved machine may turn out to be any built guest. */
export function savedFileRules(source: RestoreSource, outputs: readonly string[] = []): FileRules {
  return rules("file" in source ? [source.file] : [], GUEST_NAMES, outputs);
}
