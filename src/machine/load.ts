// Gathers what a machine boots from. It runs on the caller's thread, while the workers start.
import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { withoutSecrets } from "../base/url.ts";
import type { BootChoice, MachineConfig } from "../config/options.ts";
import type { ImageFile } from "../disk/spec.ts";
import { hasPackageMagic } from "../guests/kernels/is-package.ts";
import type { GuestFile, GuestManifest, GuestName } from "../guests/manifest.ts";
import type { BuildPart } from "../host/builds/builds.ts";
import { isBzImage } from "../loader/linux-protocol.ts";
import type { BootFiles, GivenFile, LoadedGuest, LoadedKernel, StartRequest } from "../vmm/protocol.ts";
import { type Bytes, FileLoader, isFetched } from "./file-loader.ts";
import { installedFolder, installedLocation, openRoot, readGuestFile, readManifest } from "./guest-library.ts";

/** A built guest's manifest, and a way to read the files that it names. */
export async function readGuestFiles(guest: GuestName): Promise<{ manifest: GuestManifest; read(file: GuestFile): Promise<Bytes> }> {
  const loader = new FileLoader();
  return {
    manifest: await readManifest(loader, guest),
    read: (file) => readGuestFile(loader, guest, installedLocation(guest, file), file),
  };
}

/** Loads the installed build. The VMM puts another in its place if the kept root was made on that, so such a root needs none installed. */
async function loadGuest(loader: FileLoader, guest: GuestName, keep?: string): Promise<LoadedGuest> {
  const folder = await installedFolder(loader, guest).catch((error: unknown) => (keep === undefined ? Promise.reject(error) : undefined));
  if (!folder) return { guest, keep };
  const { build, files } = folder;
  const read = (part: BuildPart): Promise<Bytes> => readGuestFile(loader, guest, files[part], build[part]);
  const [kernel, initrd, root] = await Promise.all([read("kernel"), read("initrd"), openRoot(loader, folder)]);
  return { guest, keep, installed: { build, files: { kernel, kernelName: build.kernel.file, initrd }, root } };
}

function nameOf(file: ImageFile, unnamed: string): string {
  return typeof file === "string" ? withoutSecrets(file) : file instanceof File ? file.name : unnamed;
}

async function loadKernel(loader: FileLoader, kernelFile: ImageFile | undefined, initrdFile?: ImageFile): Promise<BootFiles> {
  const [kernel, initrd] = await Promise.all([
    kernelFile === undefined ? new Uint8Array() : loader.read(kernelFile),
    initrdFile === undefined ? undefined : loader.read(initrdFile),
  ]);
  const kernelName = nameOf(kernelFile ?? "", "the kernel");
  if (kernelFile !== undefined && kernel.length === 0) throw new ConfigError(`${kernelName} is empty`);
  return { kernel, kernelName, initrd, initrdName: nameOf(initrdFile ?? "", "") };
}

async function loadIgvm(loader: FileLoader, file: ImageFile, base?: number): Promise<BootFiles> {
  return { kernel: await loader.read(file), kernelName: nameOf(file, "the IGVM file"), igvm: { base } };
}

function given(file: ImageFile, otherwise: string): GivenFile {
  return { name: nameOf(file, otherwise), isLocal: typeof file === "string" && !isFetched(file) };
}

async function loadOwnKernel(
  loader: FileLoader,
  files: BootFiles | Promise<BootFiles>,
  kernel: ImageFile,
  modules?: ImageFile,
): Promise<LoadedKernel> {
  const named = modules && given(modules, "the package of modules");
  const [{ kernel: bytes }, ofModules, initrd] = await Promise.all([
    files,
    modules && named && !named.isLocal ? loader.read(modules) : undefined,
    readGuestFiles("default").then(({ manifest, read }) => read(manifest.initrd)),
  ]);
  return { kernel: { ...given(kernel, "the kernel"), bytes }, modules: named ? { ...named, bytes: ofModules } : undefined, initrd };
}

async function loadBoot(loader: FileLoader, boot: BootChoice): Promise<StartRequest["boot"]> {
  if ("igvm" in boot) return loadIgvm(loader, boot.igvm, boot.base);
  if ("guest" in boot) {
    const { guest, keep, own } = boot;
    const [loaded, kernel] = await Promise.all([
      loadGuest(loader, guest, keep),
      own && loadOwnKernel(loader, loadKernel(loader, own.kernel), own.kernel, own.modules),
    ]);
    return { ...loaded, own: kernel };
  }
  const files = await loadKernel(loader, boot.kernel, boot.initrd);
  if (!boot.kernel || boot.initrd || !hasPackageMagic(files.kernel)) return files;
  // The package's name did not show what it is.
  return { ...(await loadGuest(loader, "default")), own: await loadOwnKernel(loader, files, boot.kernel) };
}

/** Reads build/cpu.wasm. */
export async function loadProcessor(loader = new FileLoader()): Promise<Bytes> {
  try {
    return await loader.read(host.cpuLocation());
  } catch (error) {
    throw new Error(`the processor did not load: ${errorMessage(error)}`, { cause: error });
  }
}

export async function loadMachine({ boot: choice, settings, bootsByDefault }: MachineConfig, loader: FileLoader): Promise<StartRequest> {
  const [boot, cpuWasm] = await Promise.all([loadBoot(loader, choice), loadProcessor(loader)]);
  loader.report("starting");
  const kernel = "guest" in boot ? (boot.own?.kernel.bytes ?? boot.installed?.files.kernel) : boot.kernel;
  return { cpuWasm, settings, boot, bootsByDefault, likelyKernel: kernel && isBzImage(kernel) && !settings.uefi ? kernel : undefined };
}
