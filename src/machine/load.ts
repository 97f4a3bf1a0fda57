// Gathers what a machine boots from. It runs on the caller's thread, while the workers start.
import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { MiB } from "../base/size.ts";
import { withoutSecrets } from "../base/url.ts";
import type { DiskConfig, ImageFile } from "../disk/spec.ts";
import { GuestManifest, type GuestName } from "./exec/manifest.ts";
import { type Bytes, FileLoader, isFetched, readWholeFile } from "./file-loader.ts";
import { loadMicrosoftTemplate } from "./nvram-template.ts";
import type { FileSource, MachineConfig } from "./options.ts";
import type { KernelFiles, VmmConfig, VmmEvents } from "./protocol.ts";

const DEFAULT_CMDLINE = "console=ttyS0";
/** A guest's root image up to this size is fetched whole, which beats a round trip for every read. */
const MAX_PREFETCHED_ROOT = 64 * MiB;

type BootFiles = Pick<VmmConfig, "guest" | "guestRoot" | "kernel" | "kernelName" | "initrd" | "igvm" | "cmdline" | "disks">;

async function readManifest(loader: FileLoader, guest: GuestName): Promise<GuestManifest> {
  try {
    const bytes = await loader.read(host.guestLocation(guest, "manifest.json"));
    return GuestManifest.parse(JSON.parse(new TextDecoder().decode(bytes)));
  } catch (error) {
    const command = `npm run build:guest${guest === "default" ? "" : ` -- ${guest}`}`;
    const reason = error instanceof ConfigError ? error.message : "its manifest is damaged";
    throw new ConfigError(`the ${guest} guest needs building with "${command}": ${reason}`, { cause: error });
  }
}

async function readGuestFile(loader: FileLoader, guest: GuestName, { file, size, sha256 }: GuestManifest["root"]): Promise<Bytes> {
  const bytes = await loader.read(host.guestLocation(guest, file, sha256), size);
  if (bytes.length === size) return bytes;
  throw new ConfigError(`the ${guest} guest's ${file} has ${bytes.length} bytes, and should have ${size}`);
}

async function readGuestKernel(loader: FileLoader, guest: GuestName, manifest: GuestManifest): Promise<KernelFiles> {
  const [kernel, initrd] = await Promise.all([readGuestFile(loader, guest, manifest.kernel), readGuestFile(loader, guest, manifest.initrd)]);
  return { kernel, kernelName: manifest.kernel.file, initrd };
}

/** The root that was fetched last, which a rewind needs again at once. Workers get copies of it. */
let lastRoot: { sha256: string; bytes: Bytes } | undefined;

async function readGuestRoot(loader: FileLoader, guest: GuestName, { root }: GuestManifest): Promise<ImageFile> {
  const location = host.guestLocation(guest, root.file, root.sha256);
  if (!isFetched(location) || root.size > MAX_PREFETCHED_ROOT) return location;
  if (lastRoot?.sha256 !== root.sha256) lastRoot = { sha256: root.sha256, bytes: await readGuestFile(loader, guest, root) };
  return lastRoot.bytes;
}

/** A built guest's manifest, and a way to read the files that it names. */
export async function readGuestFiles(guest: GuestName): Promise<{ manifest: GuestManifest; read(file: GuestManifest["root"]): Promise<Bytes> }> {
  const loader = new FileLoader();
  return { manifest: await readManifest(loader, guest), read: (file) => readGuestFile(loader, guest, file) };
}

async function loadGuest(loader: FileLoader, guest: GuestName, keep?: string): Promise<BootFiles> {
  const manifest = await readManifest(loader, guest);
  const [files, guestRoot] = await Promise.all([readGuestKernel(loader, guest, manifest), readGuestRoot(loader, guest, manifest)]);
  const base = { kind: "image", file: guestRoot, raw: false } as const;
  const layer = keep === undefined ? ({ kind: "memdiff" } as const) : ({ kind: "diff", name: keep } as const);
  const root: DiskConfig = { source: { ...layer, base }, readOnly: false, lun: 0 };
  return { ...files, guest, guestRoot, cmdline: manifest.cmdline, disks: [root] };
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
  return { ...files, cmdline: config.cmdline ?? files.cmdline, disks, shares, cpuWasm, uefi, memory, cpu, paravisor, trace };
}

/** build/cpu.wasm, for a partition that belongs to no machine. */
export function loadBareProcessor(): Promise<Bytes> {
  return loadProcessor(new FileLoader());
}

/** The files that a restored machine needs, each loaded when it is asked for. */
export function restoreFiles(config: MachineConfig, signal: AbortSignal): Pick<VmmEvents, "guestRoot" | "guestKernel"> & { processor(): Promise<Bytes> } {
  const loader = new FileLoader(config, signal);
  // A reboot comes long after the start that progress is about.
  const silent = new FileLoader({}, signal);
  return {
    processor: () => loadProcessor(loader),
    guestRoot: async (guest) => readGuestRoot(loader, guest, await readManifest(loader, guest)),
    guestKernel: async (guest) => readGuestKernel(silent, guest, await readManifest(silent, guest)),
  };
}
