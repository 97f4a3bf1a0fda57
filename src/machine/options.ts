import * as z from "zod";
import { host } from "#host";
import { ConfigError } from "../base/errors.ts";
import { parseSize } from "../base/size.ts";
import { type DiskConfig, type DiskSource, parseDisk } from "../disk/spec.ts";
import { machineLayout } from "../memory/layout.ts";
import { GUEST_NAMES, type GuestName } from "./exec/manifest.ts";

/** A path, a URL, or the content itself. In a browser, a string is a URL relative to the page. */
export type FileInput = string | URL | Blob | Uint8Array;

export interface Progress {
  /** Files are loaded first. Then the workers start, and the kernel is unpacked. */
  stage: "loading" | "starting";
  /** Bytes, over all the files. `total` may grow while `loaded` is small. */
  loaded: number;
  total: number;
}

export interface MachineOptions {
  /** Which built guest to boot. The default is "default". */
  guest?: GuestName;
  /** A bzImage or an ELF vmlinux to boot in place of a built guest. There is then no root disk. */
  kernel?: FileInput;
  initrd?: FileInput;
  /** The kernel's whole command line. With `kernel`, the default is "console=ttyS0". */
  cmdline?: string;
  /** Guest RAM, as "512M" (the default) or in bytes. From 128 MiB to 3 GiB. */
  memory?: string | number;
  /** A string is spelled as on the command line: "disk.img,ro", "mem:1G", "memdiff:disk.img". */
  disks?: readonly FileInput[];
  cpu?: "jit" | "interpreter";
  /** Seconds after which the machine is stopped, counted from the call to `start`. */
  timeout?: number;
  onProgress?: (progress: Progress) => void;
  /** Cancels the start. It has no effect once `start` has resolved. */
  signal?: AbortSignal;
}

/** A location that the host has resolved, or the content itself. */
export type FileSource = string | Blob | Uint8Array;

/** Options that have been checked, with their defaults filled in. */
export interface MachineConfig {
  boot: { guest: GuestName } | { kernel: FileSource; initrd?: FileSource };
  cmdline?: string;
  memory: number;
  disks: DiskConfig[];
  cpu: "jit" | "interpreter";
  timeout?: number;
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

/** What a timer can count: 2^31 ms. */
const MAX_TIMEOUT_SECONDS = 2_147_483;

const file = z.custom<FileInput>(
  (value) => (typeof value === "string" ? value !== "" : [URL, Blob, Uint8Array].some((type) => value instanceof type)),
  "must be a path, a URL, a Blob or a Uint8Array",
);

const Options = z.strictObject(
  {
    guest: z.enum(GUEST_NAMES, `must be ${GUEST_NAMES.join(" or ")}`).optional(),
    kernel: file.optional(),
    initrd: file.optional(),
    cmdline: z.string("must be a string").optional(),
    memory: z.union([z.string(), z.number()], "must be a size, like 512M or 2G").default("512M"),
    disks: z.array(file, "must be a list").default([]),
    cpu: z.enum(["jit", "interpreter"], "must be jit or interpreter").default("jit"),
    timeout: z
      .number("must be a number of seconds")
      .positive("must be more than 0 seconds")
      .max(MAX_TIMEOUT_SECONDS, `must be at most ${MAX_TIMEOUT_SECONDS} seconds`)
      .optional(),
    onProgress: z
      .custom<(progress: Progress) => void>((value) => typeof value === "function", "must be a function")
      .optional(),
    signal: z.instanceof(AbortSignal, { error: "must be an AbortSignal" }).optional(),
  },
  "must be an object",
) satisfies z.ZodType<unknown, MachineOptions>;

function describe(issue: z.core.$ZodIssue): string {
  if (issue.code === "unrecognized_keys") {
    return `there is no option "${issue.keys[0]}"; the options are ${Object.keys(Options.shape).join(", ")}`;
  }
  return `${z.core.toDotPath(issue.path) || "the options"} ${issue.message}`;
}

function locate(input: FileInput): FileSource {
  return typeof input === "string" || input instanceof URL ? host.locate(input) : input;
}

function locateImage(source: DiskSource): DiskSource {
  if (source.kind === "image") return { ...source, file: locate(source.file) };
  return "base" in source ? { ...source, base: locateImage(source.base) } : source;
}

function diskConfig(input: FileInput): DiskConfig {
  const config: DiskConfig =
    typeof input === "string"
      ? parseDisk(input)
      : { source: { kind: "image", file: locate(input), raw: false }, readOnly: false };
  return { ...config, source: locateImage(config.source) };
}

/** Finds every mistake that shows without opening a file. */
export function parseOptions(options: unknown): MachineConfig {
  const parsed = Options.safeParse(options);
  if (!parsed.success) throw new ConfigError(describe(parsed.error.issues[0]!));
  const { guest, kernel, initrd, memory, disks, ...rest } = parsed.data;
  if (guest && kernel) throw new ConfigError("give a guest or a kernel, not both");
  if (initrd && !kernel) throw new ConfigError("an initrd needs a kernel");
  return {
    ...rest,
    boot: kernel ? { kernel: locate(kernel), initrd: initrd && locate(initrd) } : { guest: guest ?? "default" },
    memory: machineLayout(parseSize(memory)).ramSize,
    disks: disks.map(diskConfig),
  };
}
