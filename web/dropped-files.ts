import { ConfigError } from "../src/base/errors.ts";
import type { FileInput, MachineOptions } from "../src/index.ts";
import { disksOf } from "./image-files.ts";

/** Where a bzImage has its signature. */
const SETUP_MAGIC_OFFSET = 0x202;

/** A guess, which the dialog shows before anything is started. */
export async function roleOf(file: File): Promise<"kernel" | "igvm" | "initrd" | "disk"> {
  const head = await file
    .slice(0, SETUP_MAGIC_OFFSET + 4)
    .arrayBuffer()
    .catch(() => {
      throw new ConfigError(`cannot read ${file.name}: it may be a folder`);
    });
  const text = String.fromCharCode(...new Uint8Array(head));
  if (text.startsWith("HdrS", SETUP_MAGIC_OFFSET) || text.startsWith("\x7fELF")) return "kernel";
  if (text.startsWith("IGVM")) return "igvm";
  // A compressed archive has the signature of its compressor, so only its name tells.
  return text.startsWith("07070") || /initr|\.cpio/i.test(file.name) ? "initrd" : "disk";
}

/** The change that boots from a file. It drops the options that cannot be given with that. */
export function bootFile(role: "kernel" | "initrd" | "igvm", file: FileInput | undefined): MachineOptions {
  const others = role === "igvm" ? { kernel: undefined, initrd: undefined } : { igvm: undefined };
  return { guest: undefined, keep: undefined, igvmBase: undefined, ...others, [role]: file };
}

/** The options, with each file in the place that its content suggests. */
export async function withFiles(options: MachineOptions, files: readonly File[]): Promise<MachineOptions> {
  const images: File[] = [];
  for (const file of files) {
    const role = await roleOf(file);
    if (role === "disk") images.push(file);
    else options = { ...options, ...bootFile(role, file) };
  }
  return images.length > 0 ? { ...options, disks: [...(options.disks ?? []), ...(await disksOf(images))] } : options;
}
