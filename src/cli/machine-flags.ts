import type { Command } from "commander";
import type { MachineOptions } from "../machine/options.ts";

/** As commander gives them. `Machine.start` checks the values. */
export interface MachineFlags extends Pick<MachineOptions, "guest" | "cmdline" | "memory" | "cpu" | "timeout"> {
  kernel?: string;
  initrd?: string;
  disk?: string[];
}

function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** The flags that `run` and `serve` share. */
export function addMachineFlags(command: Command): Command {
  return command
    .option("--guest <name>", "which built guest to boot: default or debian")
    .option("--kernel <file>", "boot this bzImage or ELF vmlinux, with no default root disk")
    .option("--initrd <file>", "the kernel's initial RAM disk")
    .option("--cmdline <text>", "the kernel's whole command line")
    .option("--memory <size>", "guest RAM, from 128M to 3G (default: 512M)")
    .option("--disk <disk>", "add a disk: PATH, URL, mem:SIZE or memdiff:DISK, then ,ro or ,lun=N", repeated)
    .option("--cpu <kind>", "jit or interpreter (default: jit)")
    .option("--timeout <seconds>", "stop the machine after this long", Number);
}

/** A repeated flag is singular, and its option plural. */
export function machineOptions({ disk, ...same }: MachineFlags): MachineOptions {
  return { ...same, disks: disk };
}
