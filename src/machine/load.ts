// Gathers what a machine boots from. It runs on the caller's thread, while the workers start.
import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { formatSize, GiB, MiB } from "../base/size.ts";
import { concatBytes } from "../base/wire.ts";
import { fetchReason } from "../disk/http/range-client.ts";
import type { DiskConfig, ImageFile } from "../disk/spec.ts";
import { type FileInput, locateFile } from "./disk-input.ts";
import { GuestManifest, type GuestName } from "./exec/manifest.ts";
import { loadMicrosoftTemplate } from "./nvram-template.ts";
import type { FileSource, MachineConfig } from "./options.ts";
import type { KernelFiles, VmmConfig, VmmEvents } from "./protocol.ts";

const DEFAULT_CMDLINE = "console=ttyS0";
/** A kernel and an initrd must also fit in the guest's memory, which the loader checks. */
const MAX_FILE_SIZE = 1 * GiB;
/** A guest's root image up to this size is fetched whole, which beats a round trip for every read. */
const MAX_PREFETCHED_ROOT = 64 * MiB;
/** Progress is reported in steps of this size, since a page draws itself for each. */
const PROGRESS_STEP = MiB / 2;

type Bytes = Uint8Array<ArrayBuffer>;
type BootFiles = Pick<VmmConfig, "guest" | "guestRoot" | "kernel" | "kernelName" | "initrd" | "igvm" | "cmdline" | "disks">;

/** Bundlers turn small files into data: URLs. */
function isFetched(location: string): boolean {
  return /^(https?:\/\/|blob:|data:)/i.test(location);
}

function checkSize(name: string, size: number): void {
  if (size > MAX_FILE_SIZE) throw new ConfigError(`${name} is larger than the limit, ${formatSize(MAX_FILE_SIZE)}`);
}

/** Reads whole files, and reports their progress as one sum. */
class Reader {
  #loaded = 0;
  #total = 0;
  readonly #config: Pick<MachineConfig, "onProgress">;
  readonly #signal: AbortSignal;

  constructor(config: Pick<MachineConfig, "onProgress">, signal: AbortSignal) {
    this.#config = config;
    this.#signal = signal;
  }

  /** The result is a private copy. `expected` spares progress the wait for the server's headers. */
  async read(file: FileSource, expected = 0): Promise<Bytes> {
    if (typeof file !== "string") {
      checkSize("a file", file instanceof Blob ? file.size : file.length);
      return new Uint8Array(file instanceof Blob ? await file.arrayBuffer() : file);
    }
    if (isFetched(file)) {
      return this.#download(file, expected).catch((error: unknown) => {
        throw error instanceof ConfigError ? error : new ConfigError(`cannot load ${file}: ${fetchReason(error)}`);
      });
    }
    const source = await host.openFile(file, { writable: false });
    try {
      checkSize(file, source.size);
      const bytes = new Uint8Array(source.size);
      await source.read(0, [bytes]);
      this.#total += bytes.length;
      this.report("loading", bytes.length);
      return bytes;
    } finally {
      await source.close();
    }
  }

  report(stage: "loading" | "starting", arrived = 0): void {
    this.#signal.throwIfAborted();
    this.#loaded += arrived;
    // A compressed reply is longer than its header says.
    this.#config.onProgress?.({ stage, loaded: this.#loaded, total: Math.max(this.#total, this.#loaded) });
  }

  async #download(url: string, expected: number): Promise<Bytes> {
    this.#total += expected;
    const response = await fetch(url, { signal: this.#signal });
    if (!response.ok) {
      await response.body?.cancel();
      throw new Error(`the server answered ${response.status} ${response.statusText}`);
    }
    const announced = Number(response.headers.get("Content-Length")) || 0;
    checkSize(url, announced);
    if (expected === 0) this.#total += announced;
    const reader = (response.body ?? new Blob().stream()).getReader();
    let bytes = new Uint8Array(Math.min(expected || announced, MAX_FILE_SIZE));
    let [size, reported] = [0, 0];
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      const end = size + next.value.length;
      checkSize(url, end);
      if (end > bytes.length) bytes = concatBytes([bytes, new Uint8Array(end)]) as Bytes;
      bytes.set(next.value, size);
      size = end;
      if (size - reported < PROGRESS_STEP) continue;
      this.report("loading", size - reported);
      reported = size;
    }
    this.report("loading", size - reported);
    return size === bytes.length ? bytes : bytes.slice(0, size);
  }
}

/** Reads a file as a machine would, for a tool that needs no machine. */
export function readWholeFile(file: FileInput): Promise<Bytes> {
  return new Reader({}, new AbortController().signal).read(locateFile(file));
}

async function readManifest(reader: Reader, guest: GuestName): Promise<GuestManifest> {
  try {
    const bytes = await reader.read(host.guestLocation(guest, "manifest.json"));
    return GuestManifest.parse(JSON.parse(new TextDecoder().decode(bytes)));
  } catch (error) {
    const command = `npm run build:guest${guest === "default" ? "" : ` -- ${guest}`}`;
    const reason = error instanceof ConfigError ? error.message : "its manifest is damaged";
    throw new ConfigError(`the ${guest} guest needs building with "${command}": ${reason}`, { cause: error });
  }
}

async function readGuestFile(reader: Reader, guest: GuestName, { file, size, sha256 }: GuestManifest["root"]): Promise<Bytes> {
  const bytes = await reader.read(host.guestLocation(guest, file, sha256), size);
  if (bytes.length === size) return bytes;
  throw new ConfigError(`the ${guest} guest's ${file} has ${bytes.length} bytes, and should have ${size}`);
}

async function readGuestKernel(reader: Reader, guest: GuestName, manifest: GuestManifest): Promise<KernelFiles> {
  const [kernel, initrd] = await Promise.all([readGuestFile(reader, guest, manifest.kernel), readGuestFile(reader, guest, manifest.initrd)]);
  return { kernel, kernelName: manifest.kernel.file, initrd };
}

async function readGuestRoot(reader: Reader, guest: GuestName, { root }: GuestManifest): Promise<ImageFile> {
  const location = host.guestLocation(guest, root.file, root.sha256);
  return isFetched(location) && root.size <= MAX_PREFETCHED_ROOT ? readGuestFile(reader, guest, root) : location;
}

/** A built guest's manifest, and a way to read the files that it names. */
export async function readGuestFiles(guest: GuestName): Promise<{ manifest: GuestManifest; read(file: GuestManifest["root"]): Promise<Bytes> }> {
  const reader = new Reader({}, new AbortController().signal);
  return { manifest: await readManifest(reader, guest), read: (file) => readGuestFile(reader, guest, file) };
}

async function loadGuest(reader: Reader, guest: GuestName, keep?: string): Promise<BootFiles> {
  const manifest = await readManifest(reader, guest);
  const [files, guestRoot] = await Promise.all([readGuestKernel(reader, guest, manifest), readGuestRoot(reader, guest, manifest)]);
  const base = { kind: "image", file: guestRoot, raw: false } as const;
  const layer = keep === undefined ? ({ kind: "memdiff" } as const) : ({ kind: "diff", name: keep } as const);
  const root: DiskConfig = { source: { ...layer, base }, readOnly: false, lun: 0 };
  return { ...files, guest, guestRoot, cmdline: manifest.cmdline, disks: [root] };
}

async function loadKernel(reader: Reader, kernelFile: FileSource | undefined, initrdFile?: FileSource): Promise<BootFiles> {
  const [kernel, initrd] = await Promise.all([
    kernelFile === undefined ? new Uint8Array() : reader.read(kernelFile),
    initrdFile === undefined ? undefined : reader.read(initrdFile),
  ]);
  const kernelName = typeof kernelFile === "object" ? "the kernel" : (kernelFile ?? "");
  if (kernelFile !== undefined && kernel.length === 0) throw new ConfigError(`${kernelName} is empty`);
  return { kernel, kernelName, initrd, cmdline: kernelFile === undefined ? "" : DEFAULT_CMDLINE, disks: [] };
}

async function loadIgvm(reader: Reader, file: FileSource, base?: number): Promise<BootFiles> {
  const kernelName = typeof file === "string" ? file : file instanceof File ? file.name : "the IGVM file";
  return { kernel: await reader.read(file), kernelName, igvm: { base }, cmdline: "", disks: [] };
}

function loadBootFiles(reader: Reader, { boot, keep }: MachineConfig): Promise<BootFiles> {
  if ("guest" in boot) return loadGuest(reader, boot.guest, keep);
  return "igvm" in boot ? loadIgvm(reader, boot.igvm, boot.base) : loadKernel(reader, boot.kernel, boot.initrd);
}

async function loadUefi({ uefi }: MachineConfig): Promise<VmmConfig["uefi"]> {
  return uefi && { ...uefi, template: uefi.secureBoot ? await loadMicrosoftTemplate() : undefined };
}

async function loadProcessor(reader: Reader): Promise<Bytes> {
  try {
    return await reader.read(host.cpuLocation());
  } catch (error) {
    throw new Error(`the processor did not load: ${errorMessage(error)}`, { cause: error });
  }
}

export async function loadMachine(config: MachineConfig, signal: AbortSignal): Promise<VmmConfig> {
  const { memory, cpu, shares, paravisor, trace } = config;
  const reader = new Reader(config, signal);
  const [files, cpuWasm, uefi] = await Promise.all([loadBootFiles(reader, config), loadProcessor(reader), loadUefi(config)]);
  reader.report("starting");
  const disks = [...files.disks, ...config.disks];
  return { ...files, cmdline: config.cmdline ?? files.cmdline, disks, shares, cpuWasm, uefi, memory, cpu, paravisor, trace };
}

/** build/cpu.wasm, for a partition that belongs to no machine. */
export function loadBareProcessor(): Promise<Bytes> {
  return loadProcessor(new Reader({}, new AbortController().signal));
}

/** The files that a restored machine needs, each loaded when it is asked for. */
export function restoreFiles(config: MachineConfig, signal: AbortSignal): Pick<VmmEvents, "guestRoot" | "guestKernel"> & { processor(): Promise<Bytes> } {
  const reader = new Reader(config, signal);
  // A reboot comes long after the start that progress is about.
  const silent = new Reader({}, signal);
  return {
    processor: () => loadProcessor(reader),
    guestRoot: async (guest) => readGuestRoot(reader, guest, await readManifest(reader, guest)),
    guestKernel: async (guest) => readGuestKernel(silent, guest, await readManifest(silent, guest)),
  };
}
