import * as z from "zod";
import { ConfigError } from "../base/errors.ts";
import { parseAddress, parseSize } from "../base/size.ts";
import { LONGEST_TIMER_MS } from "../base/timers.ts";
import type { DiskConfig } from "../disk/spec.ts";
import { machineLayout } from "../memory/layout.ts";
import { check } from "../base/check.ts";
import { diskConfig, type DiskInput, diskInput, type FileInput, fileInput, locateFile } from "../disk/input.ts";
import { GUEST_NAMES, type GuestName } from "../guests/manifest.ts";
import { parseShares } from "../machine/share-input.ts";
import type { ShareConfig, ShareInput } from "../devices/shares/options.ts";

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
  /** An IGVM file to load in place of a built guest. `cmdline` is then its command line parameter. */
  igvm?: FileInput;
  /** Where the IGVM file's first relocatable region goes, as "0x4000000", "64M" or a number. */
  igvmBase?: string | number;
  /** Boots from the disks through UEFI. There is then no root disk, unless `guest` is given too. */
  uefi?: boolean;
  /**
   * Keeps the UEFI variables in this file: a path in Node, a name in a browser. It is made if it is missing. Implies `uefi`.
   * The default is `NAME.nvram` beside a boot disk that persists.
   */
  nvram?: string;
  /** An NVRAM file whose variables a new store starts with, in place of Microsoft's keys. It is only read. Implies `uefi`. */
  nvramFrom?: FileInput;
  /** Enforces Secure Boot. A new store of variables gets Microsoft's keys. Implies `uefi`. */
  secureBoot?: boolean;
  /** The kernel's whole command line. With `kernel`, the default is "console=ttyS0". */
  cmdline?: string;
  /** Guest RAM, as "512M" (the default) or in bytes. From 128 MiB to 3 GiB. */
  memory?: string | number;
  disks?: readonly DiskInput[];
  /** Keeps a built guest's changes to its root disk in this layer: a path in Node, a name in a browser. */
  keep?: string;
  /** Hears what the user should know, such as why a disk fails. The default writes to the console. */
  onWarning?: (message: string) => void;
  /** Folders for the guest, each at /mnt/TAG in a built one: "src", "src,tag=code,ro", "mem:". */
  shares?: readonly ShareInput[];
  cpu?: "jit" | "interpreter";
  /** Relays the disks through a paravisor, which `service` can replace while the guest runs. */
  paravisor?: boolean;
  /** Traces from the first instruction on, as `trace.start()` does later. */
  trace?: boolean;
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
  /** Only with UEFI may there be no kernel. */
  boot: { guest: GuestName } | { kernel: FileSource | undefined; initrd?: FileSource } | { igvm: FileSource; base?: number };
  uefi?: { nvram?: string; secureBoot: boolean };
  nvramFrom?: FileSource;
  cmdline?: string;
  memory: number;
  disks: DiskConfig[];
  keep?: string;
  onWarning?: (message: string) => void;
  shares: ShareConfig[];
  cpu: "jit" | "interpreter";
  paravisor: boolean;
  trace: boolean;
  timeout?: number;
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

const MAX_TIMEOUT_SECONDS = Math.floor(LONGEST_TIMER_MS / 1000);

const Options = z.strictObject(
  {
    guest: z.enum(GUEST_NAMES, `must be ${GUEST_NAMES.join(" or ")}`).optional(),
    kernel: fileInput.optional(),
    initrd: fileInput.optional(),
    igvm: fileInput.optional(),
    igvmBase: z.union([z.string(), z.number()], "must be an address, like 0x4000000 or 64M").optional(),
    uefi: z.boolean("must be true or false").optional(),
    nvram: z.string("must be the name of a file").min(1, "must be the name of a file").optional(),
    nvramFrom: fileInput.optional(),
    secureBoot: z.boolean("must be true or false").default(false),
    cmdline: z.string("must be a string").optional(),
    memory: z.union([z.string(), z.number()], "must be a size, like 512M or 2G").default("512M"),
    disks: z.array(diskInput, "must be a list").default([]),
    keep: z.string("must be the name of a layer").min(1, "must be the name of a layer").optional(),
    onWarning: z.custom<(message: string) => void>((value) => typeof value === "function", "must be a function").optional(),
    shares: z.array(z.custom<ShareInput>(), "must be a list").default([]),
    cpu: z.enum(["jit", "interpreter"], "must be jit or interpreter").default("jit"),
    paravisor: z.boolean("must be true or false").default(false),
    trace: z.boolean("must be true or false").default(false),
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

/** Finds every mistake that shows without opening a file. */
export function parseOptions(options: unknown): MachineConfig {
  const { guest, kernel, initrd, igvm, igvmBase, uefi: asked, nvram, nvramFrom, secureBoot, memory, disks, shares, ...rest } = check(Options, options);
  const uefi = asked || secureBoot || nvram || nvramFrom ? { nvram, secureBoot } : undefined;
  if (uefi && asked === false) throw new ConfigError("Secure Boot and an NVRAM file need UEFI");
  if (uefi && igvm) throw new ConfigError("an IGVM file brings its own firmware, so it cannot be given with UEFI");
  if (uefi && rest.keep && !guest) throw new ConfigError("keep needs a built guest: with UEFI, give a disk as diff:NAME:DISK");
  if (guest && kernel) throw new ConfigError("give a guest or a kernel, not both");
  if (rest.keep && kernel) throw new ConfigError("keep needs a built guest: with a kernel, give a disk as diff:NAME:DISK");
  if (igvm && (guest || kernel || rest.keep)) throw new ConfigError("an IGVM file cannot be given with a guest, a kernel or keep");
  if (igvmBase !== undefined && !igvm) throw new ConfigError("an IGVM base needs an IGVM file");
  if (initrd && !kernel && (guest || !uefi)) throw new ConfigError("an initrd needs a kernel");
  let boot: MachineConfig["boot"] = { guest: guest ?? "default" };
  if (kernel || (uefi && !guest)) boot = { kernel: kernel && locateFile(kernel), initrd: initrd && locateFile(initrd) };
  if (igvm) boot = { igvm: locateFile(igvm), base: igvmBase === undefined ? undefined : parseAddress(igvmBase) };
  return {
    ...rest,
    boot,
    uefi,
    nvramFrom: nvramFrom && locateFile(nvramFrom),
    memory: machineLayout(parseSize(memory)).ramSize,
    disks: disks.map(diskConfig),
    shares: parseShares(shares),
  };
}
