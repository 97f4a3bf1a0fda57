// Tells what a dropped file is for. Its content decides, and its name counts only where the content cannot be read.
import { ConfigError } from "../src/base/errors.ts";
import { decodeText } from "../src/base/text.ts";
import { detectFormat } from "../src/disk/formats/detect.ts";
import { blobSource } from "../src/disk/sources.ts";
import { MAGIC as SNAPSHOT_MAGIC } from "../src/state/snapshot-format.ts";

export type FileRole = "kernel" | "igvm" | "initrd" | "nvram" | "snapshot" | "tour" | "disk";

/** A role, where a file that has it shows its signature, and the signature. */
const SIGNATURES: readonly (readonly [FileRole, number, string])[] = [
  ["kernel", 0x202, "HdrS"],
  ["kernel", 0, "\x7fELF"],
  ["kernel", 0, "!<arch>\ndebian-binary"],
  ["igvm", 0, "IGVM"],
  ["nvram", 0, "TABNVRAM"],
  ["snapshot", 0, String.fromCharCode(...SNAPSHOT_MAGIC)],
  ["initrd", 0, "07070"],
];
const HEAD_SIZE = 1024;
/** Formats that hold either an initrd or a disk image, and that a browser cannot look into. */
const OPAQUE = ["xz", "zstd", "lz4", "bzip2"];

const text = (bytes: Uint8Array): string => String.fromCharCode(...bytes);

async function isGzippedCpio(file: File): Promise<boolean> {
  const reader = file.stream().pipeThrough(new DecompressionStream("gzip")).getReader();
  const { value } = await reader.read().catch(() => ({ value: undefined }));
  void reader.cancel().catch(() => undefined);
  return value !== undefined && text(value.subarray(0, 5)) === "07070";
}

export async function roleOf(file: File): Promise<FileRole> {
  const source = blobSource(file);
  const head = await file
    .slice(0, HEAD_SIZE)
    .arrayBuffer()
    .then((buffer) => new Uint8Array(buffer))
    .catch(() => {
      throw new ConfigError(`cannot read ${file.name}. If it is a folder, drop it on the Files panel to give it to the guest`);
    });
  const format = await detectFormat(source);
  if (format === "gzip") return (await isGzippedCpio(file)) ? "initrd" : "disk";
  if (OPAQUE.includes(format))
    return /\.(img|raw|iso|qcow2|vhdx?|vmdk)\.\w+$/i.test(file.name) && !/^initr/i.test(file.name) ? "disk" : "initrd";
  if (format !== "raw") return "disk";
  const role = SIGNATURES.find(([, at, signature]) => text(head).startsWith(signature, at))?.[0];
  if (role) return role;
  // A damaged snapshot or tour goes where its name says, because the error is clearest there.
  if (file.name.endsWith(".tabvisor")) return "snapshot";
  return /\.json$/i.test(file.name) || /^\s*\{\s*"/.test(decodeText(head)) ? "tour" : "disk";
}
