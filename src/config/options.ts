// The one table of a machine's options. The options of a device are declared in that device's module, and join the table here.

import * as z from "zod";
import { MAX_SLOTS } from "../abi/memory.ts";
import { check } from "../base/check.ts";
import { parseDuration } from "../base/duration.ts";
import { ConfigError } from "../base/errors.ts";
import { callbackOption, defineOption, nameOption, type OptionInputs, type OptionValues, schemaOf, switchOption } from "../base/option.ts";
import { parseAddress, parseMemorySize, spellSize } from "../base/size.ts";
import { LONGEST_TIMER_MS } from "../base/timers.ts";
import { DEBUG_OPTIONS } from "../debug/options.ts";
import { type PciDevice, pciDeviceInput } from "../devices/pci/user-api.ts";
import { fileOption, outputPath } from "../disk/input.ts";
import type { ImageFile } from "../disk/spec.ts";
import { isPackage } from "../guests/kernels/is-package.ts";
import { GUEST_NAMES, type GuestName } from "../guests/manifest.ts";
import { CPU_MODEL } from "../hv/cpu-model.ts";
import { PANIC_POLICIES } from "../hv/panic-watch.ts";
import { machineLayout } from "../memory/layout.ts";
import { DEVICE_OPTIONS, DEVICES, type DeviceOptionTable } from "./devices.ts";

export interface Progress {
  /** Files are loaded first. Then the workers start, and the kernel is unpacked. */
  stage: "loading" | "starting";
  /** The bytes loaded so far, over all files. `total` may grow early on, as the files' sizes become known. */
  loaded: number;
  total: number;
}

const GUEST_CHOICES = `${GUEST_NAMES.slice(0, -1).join(", ")} or ${GUEST_NAMES.at(-1)}`;
const CPUS = `must be a whole number from 1 to ${MAX_SLOTS}`;
const MAX_TIMEOUT_SECONDS = Math.floor(LONGEST_TIMER_MS / 1000);

/** What the machine boots. The owner's thread loads these files. */
const BOOT_OPTIONS = {
  guest: defineOption({
    kind: "text",
    value: "name",
    help: `boot this built guest: ${GUEST_CHOICES}`,
    default: "default",
    schema: z.enum(GUEST_NAMES, `must be ${GUEST_CHOICES}`).optional(),
  }),
  keep: nameOption({
    value: "layer",
    help: "keep a built guest's changes to its root disk in this layer",
    default: "they are lost at exit",
    atRestore: true,
  }),
  kernel: fileOption({
    help: "boot this bzImage, ELF vmlinux or Multiboot image by itself, or this linux-image .deb with a built guest's root",
  }),
  modules: fileOption({
    value: "folder",
    help: "give the kernel a built guest's root, and the modules in this lib/modules/RELEASE folder, build tree or .deb",
  }),
  initrd: fileOption({ help: "give the kernel this initial RAM disk" }),
  igvm: fileOption({ help: "load this IGVM file, with no built guest's root disk" }),
  igvmBase: defineOption({
    kind: "text",
    value: "address",
    help: "put the IGVM file's first relocatable region here, like 0x4000000 or 64M",
    default: "where the file has it",
    schema: z
      .union([z.string(), z.number()], "must be an address, like 0x4000000 or 64M")
      .transform((address) => parseAddress(address))
      .optional(),
  }),
};

/** What the VMM builds, besides its devices. */
const PLATFORM_OPTIONS = {
  cmdline: defineOption({
    kind: "text",
    value: "text",
    help: "use this as the whole command line of the kernel or the IGVM file, or add it to that of a kernel on a UEFI disk",
    default: "that of the built guest or the UKI, or console=ttyS0 for another kernel",
    saved: true,
    schema: z.string("must be a string").optional(),
  }),
  append: defineOption<string | readonly string[] | undefined, readonly string[] | undefined>({
    kind: "list",
    value: "text",
    help: "add this to the kernel's command line",
    schema: z.union([z.string().transform((text) => [text]), z.array(z.string())], "must be a string, or a list of strings").optional(),
  }),
  memory: defineOption({
    kind: "text",
    letter: "m",
    value: "size",
    help: "give the guest this much RAM, from 128M to 3G, where text with no unit counts MiB",
    default: "512M",
    saved: true,
    schema: z
      .union([z.string(), z.number()], "must be a size, like 512M or 2G")
      .default("512M")
      .transform((size) => machineLayout(parseMemorySize(size)).ramSize),
    toInput: spellSize,
  }),
  maxMemory: defineOption({
    kind: "text",
    value: "size",
    help: "let the running guest be given more RAM, up to this size, which is at most 3G",
    default: "the size of its memory",
    saved: true,
    schema: z
      .union([z.string(), z.number()], "must be a size, like 1G or 3G")
      .transform((size) => machineLayout(parseMemorySize(size)).ramSize)
      .optional(),
    toInput: (size) => (size === undefined ? undefined : spellSize(size)),
  }),
  cpus: defineOption({
    kind: "number",
    value: "count",
    help: `give the guest this many processors, from 1 to ${MAX_SLOTS}, each on a thread of its own`,
    default: "1",
    saved: true,
    schema: z.int(CPUS).min(1, CPUS).max(MAX_SLOTS, CPUS).default(1),
  }),
  takeTurns: switchOption({
    help: "let only one of the processors run at a time",
    default: "they take turns only if the host is not an x86 computer",
    atRestore: true,
  }),
  cpuModel: defineOption({
    kind: "text",
    value: "level",
    help: "give the guest processors of this level of x86-64: v3, which has AVX2, or v2",
    default: "v3",
    saved: true,
    schema: CPU_MODEL,
  }),
  cpu: defineOption({
    kind: "text",
    value: "kind",
    help: "run guest code with the jit or the interpreter",
    default: "jit",
    saved: true,
    atRestore: true,
    schema: z.enum(["jit", "interpreter"], "must be jit or interpreter").default("jit"),
  }),
  onPanic: defineOption({
    kind: "text",
    value: "action",
    help: "when the guest's kernel panics, stop the machine or continue",
    default: "auto, which continues only if the guest enters a crash kernel or reboots",
    saved: true,
    atRestore: true,
    schema: z.enum(PANIC_POLICIES, "must be stop, continue or auto").optional(),
  }),
  trace: defineOption({
    kind: "switch",
    flagValue: "file",
    help: "trace the guest from its first instruction, and with a file, write all of the trace there for Perfetto",
    atRestore: true,
    schema: z.union([z.boolean(), outputPath], "must be true, false or a path").default(false),
  }),
  consoleLog: defineOption({
    kind: "text",
    value: "file",
    help: "write all that the guest sends to its console to this file",
    only: "flag",
    atRestore: true,
    schema: outputPath.optional(),
  }),
  ...DEBUG_OPTIONS,
};

/** How the owner's thread looks after the machine. The VMM never sees these. */
export const OWNER_OPTIONS = {
  timeout: defineOption({
    kind: "text",
    value: "time",
    help: "stop the machine after this long, counted from its start: a number of seconds, or a time like 5m or 1h30m",
    only: "flag",
    atRestore: true,
    schema: z
      .union([z.number(), z.string()], "must be a number of seconds, or a time like 5m")
      .transform((time) => (typeof time === "string" ? parseDuration(time) : time))
      .pipe(z.number().positive("must be more than 0 seconds").max(MAX_TIMEOUT_SECONDS, `must be at most ${MAX_TIMEOUT_SECONDS} seconds`))
      .optional(),
  }),
  onProgress: callbackOption<(progress: Progress) => void>({
    help: "call this with `{ stage, loaded, total }` while the files load",
    atRestore: true,
  }),
  onWarning: callbackOption<(message: string) => void>({
    help: "call this with each warning, such as why a disk fails",
    default: "the message goes to `console.warn`",
    atRestore: true,
  }),
  pci: defineOption<readonly PciDevice[] | undefined, readonly PciDevice[] | undefined>({
    kind: "object",
    value: "PciDevice[]",
    help: "plug in these PCI devices of your own",
    atRestore: true,
    schema: z.array(pciDeviceInput, "must be a list").optional(),
  }),
  signal: defineOption({
    kind: "object",
    value: "AbortSignal",
    help: "cancel the start when this is aborted",
    atRestore: true,
    schema: z.custom<AbortSignal>((value) => value instanceof AbortSignal, "must be an AbortSignal").optional(),
  }),
};

/** The options that the VMM is given. */
export const SETTINGS: typeof PLATFORM_OPTIONS & DeviceOptionTable = { ...PLATFORM_OPTIONS, ...DEVICE_OPTIONS };
export const OPTIONS: typeof BOOT_OPTIONS & typeof SETTINGS & typeof OWNER_OPTIONS = { ...BOOT_OPTIONS, ...SETTINGS, ...OWNER_OPTIONS };

/** The options of `Machine.start`. The manual's page on options describes each. */
export interface MachineOptions extends OptionInputs<typeof OPTIONS> {}

/** The checked values of `SETTINGS`. They are plain data, which can be posted to a worker. */
export type Settings = OptionValues<typeof SETTINGS>;
export type OwnerSettings = OptionValues<typeof OWNER_OPTIONS>;

/** Only a machine with firmware may have no kernel. */
export type BootChoice =
  | { guest: GuestName; keep?: string; own?: { kernel: ImageFile; modules?: ImageFile } }
  | { kernel: ImageFile | undefined; initrd?: ImageFile }
  | { igvm: ImageFile; base?: number };

/** Options that have been checked, with their defaults filled in. */
export interface MachineConfig {
  readonly boot: BootChoice;
  readonly settings: Settings;
  readonly owner: OwnerSettings;
  /** Whether the default guest boots only because the options do not say what should. */
  readonly bootsByDefault: boolean;
}

/** The members of `values` that the table has. */
export function pickOptions<Table extends object>(table: Table, values: OptionValues<Table>): OptionValues<Table> {
  return Object.fromEntries(Object.entries(values).filter(([name]) => Object.hasOwn(table, name))) as OptionValues<Table>;
}

/** Lets each device check its options against each other, and fill in what they imply. */
export function completeSettings(settings: Settings): Settings {
  // This refuses a maximum that is less than the memory.
  machineLayout(settings.memory, settings.maxMemory);
  return Object.assign({}, settings, ...DEVICES.map(({ complete }) => complete?.(settings))) as Settings;
}

function chooseBoot(
  { guest, keep, kernel, modules, initrd, igvm, igvmBase }: OptionValues<typeof BOOT_OPTIONS>,
  uefi: boolean,
): BootChoice {
  if (uefi && igvm) throw new ConfigError("an IGVM file brings its own firmware, so it cannot be given with UEFI");
  if (modules && !kernel) throw new ConfigError("modules need a kernel");
  if (kernel && !igvm && igvmBase === undefined && (modules || isPackage(kernel))) {
    if (initrd) throw new ConfigError("an initrd cannot be given with modules or a kernel package, since tabvisor makes one for them");
    return { guest: guest ?? "default", keep, own: { kernel, modules } };
  }
  if (uefi && keep && !guest) throw new ConfigError("keep needs a built guest: with UEFI, give a disk as diff:NAME:DISK");
  if (guest && kernel)
    throw new ConfigError("a kernel boots a built guest only with its modules: give them too, or give the kernel's .deb");
  if (keep && kernel)
    throw new ConfigError("keep needs a built guest: with a kernel, give its modules too, or give a disk as diff:NAME:DISK");
  if (igvm && (guest || kernel || keep)) throw new ConfigError("an IGVM file cannot be given with a guest, a kernel or keep");
  if (igvmBase !== undefined && !igvm) throw new ConfigError("an IGVM base needs an IGVM file");
  if (initrd && !kernel && (guest || !uefi)) throw new ConfigError("an initrd needs a kernel");
  if (igvm) return { igvm, base: igvmBase };
  return kernel || (uefi && !guest) ? { kernel, initrd } : { guest: guest ?? "default", keep };
}

/** Checks the options, and reports every kind of mistake that can be found without opening a file. */
export function parseOptions(options: unknown): MachineConfig {
  const values = check(schemaOf(OPTIONS), options);
  const video = values.video ?? (values.guest === "desktop" || values.screenshot !== undefined || undefined);
  const settings = completeSettings(pickOptions(SETTINGS, { ...values, video, nested: values.nested || values.guest === "mshv" }));
  const bootsByDefault = !settings.uefi && Object.values(pickOptions(BOOT_OPTIONS, values)).every((value) => value === undefined);
  const boot = chooseBoot(values, settings.uefi ?? false);
  if (settings.nvmeRoot && !("guest" in boot)) throw new ConfigError("nvmeRoot needs a built guest: end a disk of your own with ,nvme");
  if (settings.agent && "guest" in boot)
    throw new ConfigError("agent is for an image of your own, so give it with UEFI: a built guest has its agent");
  return { bootsByDefault, boot, settings, owner: pickOptions(OWNER_OPTIONS, values) };
}
