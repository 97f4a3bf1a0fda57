// Gathers what a machine boots from. It runs on the caller's thread, while the workers start.
import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { withoutSecrets } from "../base/url.ts";
import type { DiskConfig, ImageFile } from "../disk/spec.ts";
import type { BuildPart } from "../host/builds/builds.ts";
import type { GuestLibrary } from "../guests/build.ts";
import { guestLibrary, installedFolder, installedLocation, openRoot, readGuestFile, readManifest } from "./guest-library.ts";
import type { GuestFile, GuestManifest, GuestName } from "../guests/manifest.ts";
import { type Bytes, FileLoader, readWholeFile } from "./file-loader.ts";
import { loadMicrosoftTemplate } from "./microsoft-template.ts";
import type { FileSource, MachineConfig } from "../config/options.ts";
import type { VmmConfig } from "../vmm/protocol.ts";

const DEFAULT_CMDLINE = "console=ttyS0";

type BootFiles = Pick<VmmConfig, "guest" | "installedBuild" | "guestRoot" | "kernel" | "kernelName" | "initrd" | "igvm" | "cmdline" | "disks">;

/** A built guest's manifest, and a way to read the files that it names. */
export async function readGuestFiles(guest: GuestName): Promise<{ manifest: GuestManifest; read(file: GuestFile): Promise<Bytes> }> {
  const loader = new FileLoader();
  return { manifest: await readManifest(loader, guest), read: (file) => readGuestFile(loader, guest, installedLocation(guest, file), file) };
}

function rootDisk(file: ImageFile, keep: string | undefined): DiskConfig {
  const layer = keep === undefined ? ({ kind: "memdiff" } as const) : ({ kind: "diff", name: keep } as const);
  return { source: { ...layer, base: { kind: "image", file, raw: false } }, readOnly: false, lun: 0 };
}

/** Loads the installed build. The VMM puts another in its place if the kept root was made on that, so such a root needs none installed. */
async function loadGuest(loader: FileLoader, guest: GuestName, keep?: string): Promise<BootFiles> {
  const folder = await installedFolder(loader, guest).catch((error: unknown) => (keep === undefined ? Promise.reject(error) : undefined));
  if (!folder) {
    const guestRoot = host.guestLocation(guest, "root.qcow2");
    return { guest, guestRoot, kernel: new Uint8Array(), kernelName: "", cmdline: "", disks: [rootDisk(guestRoot, keep)] };
  }
  const { build, files } = folder;
  const read = (part: BuildPart): Promise<Bytes> => readGuestFile(loader, guest, files[part], build[part]);
  const [kernel, initrd, guestRoot] = await Promise.all([read("kernel"), read("initrd"), openRoot(loader, folder)]);
  const disks = [rootDisk(guestRoot, keep)];
  return { guest, installedBuild: build, guestRoot, kernel, kernelName: build.kernel.file, initrd, cmdline: build.cmdline, disks };
}

async function loadKernel(loader: FileLoader, kernelFile: FileSource | undefined, initrdFile?: FileSource): Promise<BootFiles> {
  const [kernel, initrd] = await Promise.all([
    kernelFile === undefined ? new Uint8Array() : loader.read(kernelFile),
    initrdFile === undefined ? undefined : loader.read(initrdFile),
  ]);
  const kernelName = typeof kernelFile === "object" ? "the kernel" : withoutSecrets(kernelFile ?? "");
  if (kernelFile !== undefined && kernel.length === 0) throw new ConfigError(`${kernelName} is empty`);
  return { kernel, kernelName, initrd, cmdline: kernelFile === undefined ? "" : DEFAULT_CMDLINE, disks: [] };
}

async function loadIgvm(loader: FileLoader, file: FileSource, base?: number): Promise<BootFiles> {
  const kernelName = typeof file === "string" ? withoutSecrets(file) : file instanceof File ? file.name : "the IGVM file";
  return { kernel: await loader.read(file), kernelName, igvm: { base }, cmdline: "", disks: [] };
}

function loadBootFiles(loader: FileLoader, { boot, keep }: MachineConfig): Promise<BootFiles> {
  if ("guest" in boot) return loadGuest(loader, boot.guest, keep);
  return "igvm" in boot ? loadIgvm(loader, boot.igvm, boot.base) : loadKernel(loader, boot.kernel, boot.initrd);
}

async function loadUefi({ uefi, nvramFrom }: MachineConfig): Promise<VmmConfig["uefi"]> {
  if (!uefi) return undefined;
  if (nvramFrom) return { ...uefi, template: await readWholeFile(nvramFrom), ownTemplate: true };
  return { ...uefi, template: uefi.secureBoot ? await loadMicrosoftTemplate() : undefined };
}

async function loadProcessor(loader: FileLoader): Promise<Bytes> {
  try {
    return await loader.read(host.cpuLocation());
  } catch (error) {
    throw new Error(`the processor did not load: ${errorMessage(error)}`, { cause: error });
  }
}

export async function loadMachine(config: MachineConfig, signal: AbortSignal): Promise<VmmConfig> {
  const { memory, cpu, shares, paravisor, trace } = config;
  const loader = new FileLoader(config, signal);
  const [files, cpuWasm, uefi] = await Promise.all([loadBootFiles(loader, config), loadProcessor(loader), loadUefi(config)]);
  loader.report("starting");
  const disks = [...files.disks, ...config.disks];
  const cmdline = { cmdline: config.cmdline ?? files.cmdline, cmdlineIsGiven: config.cmdline !== undefined };
  return { ...files, ...cmdline, disks, shares, cpuWasm, uefi, memory, cpu, paravisor, trace };
}

/** build/cpu.wasm, for a partition that belongs to no machine. */
export function loadBareProcessor(): Promise<Bytes> {
  return loadProcessor(new FileLoader());
}

/** The files that a restored machine needs, each loaded when it is asked for. */
export function restoreFiles(config: MachineConfig, signal: AbortSignal): { guests: GuestLibrary; processor(): Promise<Bytes> } {
  const loader = new FileLoader(config, signal);
  return { processor: () => loadProcessor(loader), guests: guestLibrary(loader, new FileLoader({}, signal)) };
}
