import { ConfigError } from "../src/base/errors.ts";
import type { FileInput, MachineOptions } from "../src/index.ts";
import { disksOf } from "./image-files.ts";

/** Where a bzImage has its signature. */
const SETUP_MAGIC_OFFSET = 0x202;

export const NO_UEFI: MachineOptions = { uefi: undefined, secureBoot: undefined, nvram: undefined, nvramFrom: undefined };

/** Guesses what a file is for. The machine dialog shows the guess before anything is started. */
export async function roleOf(file: File): Promise<"kernel" | "igvm" | "initrd" | "nvram" | "disk"> {
  const head = await file
    .slice(0, SETUP_MAGIC_OFFSET + 4)
    .arrayBuffer()
    .catch(() => {
      throw new ConfigError(`cannot read ${file.name}: it may be a folder`);
    });
  const text = String.fromCharCode(...new Uint8Array(head));
  if (text.startsWith("HdrS", SETUP_MAGIC_OFFSET) || text.startsWith("\x7fELF")) return "kernel";
  if (text.startsWith("IGVM")) return "igvm";
  if (text.startsWith("TABNVRAM")) return "nvram";
  // A compressed initrd starts with its compressor's signature, so it can only be recognised by its name.
  return text.startsWith("07070") || /initr|\.cpio/i.test(file.name) ? "initrd" : "disk";
}

/** The options to change so that the machine boots from a file. Options that conflict with that file are cleared. */
export function bootFile(role: "kernel" | "initrd" | "igvm", file: FileInput | undefined): MachineOptions {
  const others = role === "igvm" ? { kernel: undefined, initrd: undefined, ...NO_UEFI } : { igvm: undefined };
  return { guest: undefined, keep: undefined, igvmBase: undefined, ...others, [role]: file };
}

export function hasUefi({ uefi, secureBoot, nvram, nvramFrom }: MachineOptions): boolean {
  return Boolean(uefi || secureBoot || nvram || nvramFrom);
}

/** Adds UEFI to a machine's options. A machine that boots the default guest still boots that guest. */
export function bootThroughUefi(options: MachineOptions): MachineOptions {
  const bootsDefault = !hasUefi(options) && !options.kernel && !options.disks?.length;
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
    // If the machine already had UEFI, its disks held its operating system, and the new boot disk replaces them.
    const others = [...added.filter((other) => other !== disk), ...(hasUefi(options) ? [] : disks)];
    const firmware = { uefi: true, secureBoot: true, nvram: options.nvramFrom ? undefined : file.name };
    return { ...options, ...bootFile("kernel", undefined), initrd: undefined, cmdline: undefined, ...firmware, disks: [disk, ...others] };
  }
  return { ...options, disks: [...disks, ...added] };
}

/** The options, with each file in the place that its content suggests. */
export async function withFiles(options: MachineOptions, files: readonly File[]): Promise<MachineOptions> {
  const images: File[] = [];
  for (const file of files) {
    const role = await roleOf(file);
    if (role === "disk") images.push(file);
    // A store that already exists would ignore the file, so the machine gets a new store.
    else if (role === "nvram") options = { ...bootThroughUefi(options), nvram: undefined, nvramFrom: file };
    else options = { ...options, ...bootFile(role, file) };
  }
  return images.length > 0 ? withDisks(options, images) : options;
}
