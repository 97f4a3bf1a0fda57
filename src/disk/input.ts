import * as z from "zod";
import { locate } from "#locate";
import type { Details, Option } from "../base/option.ts";
import { fileName } from "./formats/related-files.ts";
import { type DiskConfig, type ImageFile, imageFileOf, mapImageFile, parseDisk } from "./spec.ts";
import { spellDisk } from "./spell.ts";

/** A path, a URL, or the content itself. In a browser, a string is a URL relative to the page. */
export type FileInput = string | URL | Blob | Uint8Array;

/** A disk that is made of several files, or that gives options to a `File`. */
export interface DiskWithFiles {
  /** The disk, spelled as on the command line. It may name its image by the name of a `File` in `files`. */
  disk: FileInput;
  /** An image's parents are looked for among these. */
  files?: readonly FileInput[];
}

/** A string is spelled as on the command line: "disk.vhdx,ro", "mem:1G", "diff:changes:disk.qcow2". */
export type DiskInput = FileInput | DiskWithFiles;

export const fileInput = z.custom<FileInput>(
  (value) => (typeof value === "string" ? value !== "" : [URL, Blob, Uint8Array].some((type) => value instanceof type)),
  "must be a path, a URL, a Blob or a Uint8Array",
);

/** The path of a file that the machine writes. */
export const outputPath = z.union([z.string().min(1, "must be a path"), z.instanceof(URL)], "must be a path").transform(locate);

export const diskInput = z.union(
  [fileInput, z.strictObject({ disk: fileInput, files: z.array(fileInput).optional() })],
  "must be a path, a URL, a Blob, a Uint8Array, or { disk, files }",
);

/** A location that means the same in every worker, or the content itself. */
export function locateFile(input: FileInput): ImageFile {
  return typeof input === "string" || input instanceof URL ? locate(input) : input;
}

/** An option whose value is a file that the machine only reads. */
export function fileOption(details: Details): Option<FileInput | undefined, ImageFile | undefined> {
  return { value: "file", ...details, kind: "text", schema: fileInput.transform(locateFile).optional() };
}

export function diskConfig(input: DiskInput): DiskConfig {
  const { disk, files = [] } = typeof input === "object" && "disk" in input ? input : { disk: input };
  const config: DiskConfig =
    typeof disk === "string" ? parseDisk(disk) : { source: { kind: "image", file: locateFile(disk) }, readOnly: false };
  const given = [...(config.files ?? []), ...files].map(locateFile);
  const source = mapImageFile(
    config.source,
    (name) => given.find((file) => typeof file !== "string" && fileName(file) === name) ?? locateFile(name),
  );
  return { ...config, source, ...(given.length > 0 && { files: given }) };
}

/** The input from which `diskConfig` makes this configuration: a string, unless the disk has content that no path or URL leads to. */
export function diskInputOf(config: DiskConfig): DiskInput {
  const image = imageFileOf(config.source);
  const parents = config.files?.filter((file) => file !== image) ?? [];
  // A spelled disk can refer to content only by a name.
  const named = image === undefined || typeof image === "string" || image instanceof File ? image : new File([image as BlobPart], "image");
  const disk = spellDisk({
    ...config,
    source: mapImageFile(config.source, () => named!),
    sectorSize: config.sectorSize === 512 ? undefined : config.sectorSize,
    files: parents.filter((file) => typeof file === "string"),
  });
  const files = [named, ...parents].filter((file) => typeof file === "object");
  if (files.length === 0) return disk;
  return files.length === 1 && named instanceof File && disk === `file:${named.name}` ? image! : { disk, files };
}
