// Lists the files that the owner's thread reads for a machine, so that the VMM can keep every output away from them.

import { host } from "#host";
import { locate } from "#locate";
import type { MachineConfig } from "../config/options.ts";
import { GUEST_NAMES, type GuestName } from "../guests/manifest.ts";
import type { FileRules } from "../vmm/file-rules.ts";
import type { RestoreSource } from "../vmm/protocol.ts";
import { isFetched } from "./file-loader.ts";

/** @internal What the command line knows of a run before it starts. */
export interface Plan {
  /** The files that the command has read by itself. */
  inputs?: readonly string[];
  /** The files that the command will write later. If one of them could not be written, the machine refuses to start. */
  outputs?: readonly string[];
}

function rules(files: readonly unknown[], guests: readonly GuestName[], { inputs = [], outputs = [] }: Plan): FileRules {
  return {
    inputs: [...files, ...inputs].filter((file) => typeof file === "string").filter((file) => !isFetched(file)),
    builtIn: [host.cpuLocation(), ...guests.flatMap((name) => host.guestFolder?.(name) ?? [])],
    outputs: outputs.map(locate),
  };
}

export function fileRulesOf({ boot, settings }: MachineConfig, plan: Plan): FileRules {
  const bootFiles = "igvm" in boot ? [boot.igvm] : "kernel" in boot ? [boot.kernel, boot.initrd] : [boot.own?.kernel];
  // Microsoft's keys are among the default guest's files.
  const isUsed = (name: string): boolean => ("guest" in boot && boot.guest === name) || (name === "default" && settings.secureBoot);
  return rules([...bootFiles, settings.nvramFrom], GUEST_NAMES.filter(isUsed), plan);
}

/** A saved machine may turn out to be any built guest. */
export function savedFileRules(source: RestoreSource, plan: Plan): FileRules {
  return rules("file" in source ? [source.file] : [], GUEST_NAMES, plan);
}
