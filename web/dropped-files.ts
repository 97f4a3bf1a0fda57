import { ConfigError } from "../src/base/errors.ts";
import type { FileInput, MachineOptions } from "../src/index.ts";
import { disksOf } from "./image-files.ts";

/** Where a bzImage has its signature. */
const SETUP_MAGIC_OFFSET = 0x202;

export const NO_UEFI: MachineOptions = { uefi: undefined, secureBoot: undefined, nvram: undefined, nvramFrom: undefined };

/** A guess, which the dialog shows before anything is started. */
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
  // A compressed archive has the signature of its compressor, so only its name tells.
  return text.startsWith("07070") || /initr|\.cpio/i.test(file.name) ? "initrd" : "disk";
}

/** The change that boots from a file. It drops the options that cannot be given with that. */
export function bootFile(role: "kernel" | "initrd" | "igvm", file: FileInput | undefined): MachineOptions {
  const others = role === "igvm" ? { kernel: undefined, initrd: undefined, ...NO_UEFI } : { igvm: undefined };
  return { guest: undefined, keep: undefined, igvmBase: undefined, ...others, [role]: file };
}

export function hasUefi({ uefi, secureBoot, nvram, nvramFrom }: MachineOptions): boolean {
  return Boolean(uefi || secureBoot || nvram || nvramFrom);
}

/** The same machine with UEFI. One that boots the default guest goes on doing so. */
export function bootThroughUefi(options: MachineOptions): MachineOptions {
  const bootsDefault = !hasUefi(options) && !options.kernel && !options.disks?.length;
  return { ...options, igvm: undefined, igvmBase: undefined, uefi: true, guest: options.guest ?? (bootsDefault ? "default" : undefined) };
}

/** The first of the disks that has an EFI partition is booted, unless the user has chosen a kernel's or an IGVM file. */
async function withDisks(options: MachineOptions, images: readonly File[]): Promise<MachineOptions> {
  const [added, { isEfiDisk }] = await Promise.all([disksOf(images), import("./efi-disk.ts")]);
  const { disks = [], kernel, igvm } = options;
  for (const disk of kernel instanceof File || igvm instanceof File ? [] : added) {
    const file = (disk instanceof File ? disk : disk.disk) as File;
    if (!(await isEfiDisk(file, images))) continue;
    // The disks of a machine with UEFI were its system, which this one replaces.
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
    // A store that is already kept would take no notice of the file.
    else if (role === "nvram") options = { ...bootThroughUefi(options), nvram: undefined, nvramFrom: file };
    else options = { ...options, ...bootFile(role, file) };
  }
  return images.length > 0 ? withDisks(options, images) : options;
}
