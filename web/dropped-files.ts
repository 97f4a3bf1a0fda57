import { ConfigError } from "../src/base/errors.ts";
import { isPackage } from "../src/guests/kernels/is-package.ts";
import type { FileInput, MachineOptions } from "../src/index.ts";
import { roleOf } from "./file-roles.ts";
import { disksOf } from "./image-files.ts";
import { filesIn, fillIn } from "./local-files.ts";

export const NO_UEFI: MachineOptions = { uefi: undefined, secureBoot: undefined, nvram: undefined, nvramFrom: undefined };

/** The options to change so that the machine boots from a file. Options that conflict with that file are cleared. */
export function bootFile(role: "kernel" | "initrd" | "igvm", file: FileInput | undefined): MachineOptions {
  const others = role === "igvm" ? { kernel: undefined, initrd: undefined, ...NO_UEFI } : { igvm: undefined };
  // A kernel package brings its own modules and initrd.
  if (role === "kernel" && file && isPackage(file))
    return { igvm: undefined, igvmBase: undefined, modules: undefined, initrd: undefined, kernel: file };
  return { guest: undefined, keep: undefined, modules: undefined, igvmBase: undefined, ...others, [role]: file };
}

export function hasUefi({ uefi, secureBoot, nvram, nvramFrom }: MachineOptions): boolean {
  return Boolean(uefi || secureBoot || nvram || nvramFrom);
}

/** Adds UEFI to a machine's options. A machine that boots the default guest still boots that guest. */
function bootThroughUefi(options: MachineOptions): MachineOptions {
  const bootsDefault = !hasUefi(options) && !options.kernel;
  return { ...options, igvm: undefined, igvmBase: undefined, uefi: true, guest: options.guest ?? (bootsDefault ? "default" : undefined) };
}

/**
 * Adds disks to the options. The first disk with an EFI partition becomes the boot disk, unless the user has chosen a kernel or an IGVM
 * file.
 */
async function withDisks(options: MachineOptions, images: readonly File[]): Promise<MachineOptions> {
  const [added, { isEfiDisk }] = await Promise.all([disksOf(images), import("./efi-disk.ts")]);
  const { disks = [], kernel, igvm } = options;
  for (const disk of kernel instanceof File || igvm instanceof File ? [] : added) {
    const file = (disk instanceof File ? disk : disk.disk) as File;
    if (!(await isEfiDisk(file, images))) continue;
    // If the machine booted from its disks, those held its operating system, and the new boot disk replaces them.
    const others = [...added.filter((other) => other !== disk), ...(hasUefi(options) && !options.guest ? [] : disks)];
    const firmware = { uefi: true, secureBoot: true, nvram: options.nvramFrom ? undefined : file.name };
    return { ...options, ...bootFile("kernel", undefined), initrd: undefined, cmdline: undefined, ...firmware, disks: [disk, ...others] };
  }
  return { ...options, disks: [...disks, ...added] };
}

function isSameFile(a: File, b: File): boolean {
  return a.name === b.name && a.size === b.size && a.lastModified === b.lastModified;
}

/** The options, with each file in the place that waits for it, or else in the one that its content suggests. */
export async function withFiles(given: MachineOptions, files: readonly File[]): Promise<MachineOptions> {
  let options = fillIn(given, files);
  const present = filesIn(options);
  const images: File[] = [];
  let modules: File | undefined;
  for (const file of files.filter((each) => !present.some((other) => isSameFile(each, other)))) {
    const role = await roleOf(file);
    if (role === "snapshot" || role === "tour") throw new ConfigError(`${file.name} is a ${role}, and no part of a machine`);
    if (role === "disk") images.push(file);
    // A store that already exists would ignore the file, so the machine gets a new store.
    else if (role === "nvram") options = { ...bootThroughUefi(options), nvram: undefined, nvramFrom: file };
    else if (role === "kernel" && file.name.startsWith("linux-modules-")) modules = file;
    else options = { ...options, ...bootFile(role, file) };
  }
  if (modules) options = { ...options, modules };
  return images.length > 0 ? withDisks(options, images) : options;
}
