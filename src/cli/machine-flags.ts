import type { Command } from "commander";
import { ConfigError } from "../base/errors.ts";
import type { MachineOptions } from "../config/options.ts";
import type { RestoreOptions } from "../config/restore-options.ts";

/** As commander gives them. `Machine.start` checks the values. */
export interface MachineFlags extends Pick<MachineOptions, "guest" | "uefi" | "nvram" | "secureBoot" | "cmdline" | "keep" | "memory" | "cpu" | "paravisor" | "timeout"> {
  kernel?: string;
  initrd?: string;
  igvm?: string;
  igvmBase?: string;
  disk?: string[];
  share?: string[];
  restore?: string;
  lazy?: boolean;
  revert?: boolean;
  discard?: boolean;
  keepClock?: boolean;
}

const DISK_HELP =
  "add a disk: PATH, URL, raw:PATH, mem:SIZE, memdiff:DISK, diff:NAME:DISK or cache:NAME:DISK, then ,ro ,dvd or ,lun=N";

function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** The flags that `run` and `serve` share. */
export function addMachineFlags(command: Command): Command {
  return command
    .option("--guest <name>", "which built guest to boot: default or debian")
    .option("--kernel <file>", "boot this bzImage, ELF vmlinux or Multiboot image, with no default root disk")
    .option("--initrd <file>", "the kernel's initial RAM disk")
    .option("--uefi", "boot from the disks through UEFI, with no default root disk")
    .option("--nvram <file>", "keep the UEFI variables in this file, which is made if it is missing (default: beside the boot disk)")
    .option("--secure-boot", "enforce Secure Boot; new UEFI variables get Microsoft's keys")
    .option("--igvm <file>", "load this IGVM file, with no default root disk")
    .option("--igvm-base <address>", "where the IGVM file's first relocatable region goes, like 0x4000000 or 64M")
    .option("--cmdline <text>", "the kernel's whole command line, or an IGVM file's command line parameter")
    .option("--memory <size>", "guest RAM, from 128M to 3G (default: 512M)")
    .option("--disk <disk>", DISK_HELP, repeated)
    .option("--keep <layer>", "keep a built guest's changes to its root disk in this layer")
    .option("--share <folder>", "share a folder, at /mnt/TAG in a built guest: DIR or mem:, then ,tag=TAG or ,ro", repeated)
    .option("--paravisor", "relay the disks through the paravisor")
    .option("--restore <file>", "start from this snapshot, a path or a URL")
    .option("--lazy", "read the snapshot's memory only as the guest uses it (default for a URL)")
    .option("--revert", "take a disk that has been written since back to the snapshot")
    .option("--discard", "restore a copy whose writes to its disks are thrown away")
    .option("--keep-clock", "never run a restored guest's clock ahead to make it reseed its random numbers")
    .option("--cpu <kind>", "jit or interpreter (default: jit)")
    .option("--timeout <seconds>", "stop the machine after this long", Number);
}

/** A repeated flag is singular, and its option plural. */
export function machineOptions({ disk, share, lazy, revert, discard, keepClock, ...same }: MachineFlags): MachineOptions {
  for (const [name, given] of Object.entries({ lazy, revert, discard, "keep-clock": keepClock })) {
    if (given) throw new ConfigError(`--${name} needs --restore`);
  }
  return { ...same, disks: disk, shares: share };
}

/** With --restore, the flags name the saved machine's files again, or say where they are now. */
export function restoreOptions(flags: MachineFlags): RestoreOptions {
  const { restore: _, disk, share, ...same } = flags;
  return { ...same, disks: disk, shares: share };
}
