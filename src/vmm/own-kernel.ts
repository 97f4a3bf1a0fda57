// Prepares a user's own kernel to boot a built guest's root: finds its modules, and makes its initramfs and the disk of its modules.
import { workerHost } from "#worker-host";
import { ConfigError } from "../base/errors.ts";
import { logger } from "../base/log.ts";
import { sha256Hex } from "../base/sha256.ts";
import { concatBytes } from "../base/wire.ts";
import { readBytes } from "../disk/byte-source.ts";
import type { Bytes } from "../guests/build.ts";
import { loadedFile } from "../guests/image/content.ts";
import { fileInCpio } from "../guests/image/cpio.ts";
import { packageFiles, unpackPackage } from "../guests/kernels/deb.ts";
import { type Files, filesUnder, textOf } from "../guests/kernels/files.ts";
import { filesOfFolder } from "../guests/kernels/folder.ts";
import { writeInitramfs } from "../guests/kernels/initramfs.ts";
import { hasPackageMagic } from "../guests/kernels/is-package.ts";
import { modulesDisk, type TableCache } from "../guests/kernels/modules-disk.ts";
import { KernelModules } from "../guests/kernels/modules.ts";
import { examineKernel } from "../guests/kernels/release.ts";
import { chooseDrivers } from "../guests/kernels/requirements.ts";
import type { StoredFile } from "../host/host.ts";
import { closing } from "./builds/root-image.ts";
import type { GivenFile, LoadedKernel, OwnKernel } from "./protocol.ts";

const warn = (message: string): void => logger("disk").warn(message);

/** Raise this when the form of what is cached changes. */
const CACHE_VERSION = 1;
/** Debian from Linux 7 on, and Ubuntu, spread a kernel over packages that differ in this part of their names. */
const PACKAGE_KINDS = ["image", "image-unsigned", "binary", "binary-unsigned", "base", "modules", "modules-extra"];
const PACKAGE_FILE = /linux-[a-z-]+?-(\d[^/\\_]*)((?:_[^/\\]*)?\.deb)$/;
const KERNEL_PATH = /^(boot\/vmlinu[xz]-[^/]+|(usr\/)?lib\/modules\/[^/]+\/vmlinuz(\.unsigned)?)$/;

/** A cache that cannot be written costs only time. */
async function cached(kind: string, key: string, make: () => Promise<Uint8Array[]>): Promise<StoredFile> {
  let making: Promise<Uint8Array[]> | undefined;
  const makeOnce = (): Promise<Uint8Array[]> => (making ??= make());
  const file = await workerHost.localFiles?.cached(kind, `${CACHE_VERSION} ${key}`, makeOnce).catch(() => undefined);
  if (file) return file;
  const bytes = concatBytes(await makeOnce());
  return loadedFile(bytes.length, () => bytes);
}

/** The files of some packages, as if they were installed together. */
class Packages {
  readonly files = new Map<string, StoredFile>();
  readonly names: string[] = [];
  readonly hashes: string[] = [];

  async add({ name, bytes }: Omit<GivenFile, "isLocal">): Promise<void> {
    const deb =
      bytes ?? (await closing(workerHost.openFile(name, { writable: false, unlocked: true }), (file) => readBytes(file, 0, file.size)));
    const hash = await sha256Hex(deb);
    for (const [path, file] of await packageFiles(await cached("kernel-packages", hash, () => unpackPackage(deb, name)))) {
      this.files.set(path.replace(/^usr\/(?=lib\/modules\/)/, ""), file);
    }
    this.names.push(name);
    this.hashes.push(hash);
  }

  /** Adds the other packages of the same kernel that lie beside a package. */
  async addNeighbours(path: string): Promise<void> {
    for (const kind of PACKAGE_KINDS) {
      const name = path.replace(PACKAGE_FILE, `linux-${kind}-$1$2`);
      if (!this.names.includes(name) && workerHost.wholePath(name)) await this.add({ name });
    }
  }

  get kernelPath(): string | undefined {
    return [...this.files.keys()].find((path) => KERNEL_PATH.test(path));
  }

  /** Whether they hold a kernel, the list of its built-in drivers, and modules. */
  get isWhole(): boolean {
    return this.kernelPath !== undefined && [/modules\.builtin$/, /\.ko/].every((pattern) => this.releases(pattern).length > 0);
  }

  /** The releases that the packages have files in lib/modules for, whose paths match `pattern`. */
  releases(pattern: RegExp): string[] {
    const paths = [...this.files.keys()].filter((path) => pattern.test(path));
    return [...new Set(paths.flatMap((path) => /^lib\/modules\/([^/]+)\//.exec(path)?.[1] ?? []))];
  }
}

async function kernelIn(packages: Packages, name: string): Promise<Bytes> {
  const { kernelPath } = packages;
  if (kernelPath) return new Uint8Array(await packages.files.get(kernelPath)!.read());
  const release = PACKAGE_FILE.exec(name)?.[1];
  const advice = release
    ? `download linux-binary-${release} and linux-modules-${release} into its folder`
    : 'give the package that it depends on, whose name has a release, such as "linux-image-6.12.48+deb13-amd64"';
  throw new ConfigError(`the package ${name} holds no kernel: ${advice}`);
}

function modulesIn(packages: Packages, release: string, origin: string): Files {
  const releases = packages.releases(/\.ko|modules\.builtin$/);
  if (releases.length > 0 && !releases.includes(release)) {
    const others = releases.join(" and ");
    throw new ConfigError(
      `the modules of ${origin} do not belong to the kernel: they are for Linux ${others}, and the kernel is ${release}`,
    );
  }
  return filesUnder(packages.files, `lib/modules/${release}`);
}

export async function prepareOwnKernel(
  { kernel: given, modules: givenModules, initrd }: LoadedKernel,
  hasShares: boolean,
): Promise<OwnKernel> {
  const folder = givenModules && !givenModules.bytes ? workerHost.localFiles?.openFolder(givenModules.name) : undefined;
  const isPackaged = hasPackageMagic(given.bytes);
  const debs = [...(isPackaged ? [given] : []), ...(givenModules && !folder ? [givenModules] : [])];
  const packages = new Packages();
  for (const deb of debs) await packages.add(deb);
  for (const { name, isLocal } of debs)
    if (isLocal && !(folder ? packages.kernelPath : packages.isWhole)) await packages.addNeighbours(name);

  const kernel = isPackaged ? await kernelIn(packages, given.name) : given.bytes;
  const { release, hasText } = await examineKernel(kernel, given.name);
  const origin = (givenModules ?? given).name;
  const files = folder ? await filesOfFolder(folder, release, origin) : modulesIn(packages, release, origin);
  const modules = new KernelModules(files, origin, await textOf(files.get("modules.builtin")));
  const config = await textOf(files.get("config") ?? packages.files.get(`boot/config-${release}`));
  const drivers = await chooseDrivers({ release, config, hasText }, modules, hasShares, warn);

  // A folder can change, so only the tables of packages are cached.
  const tables: TableCache = folder
    ? (_, make) => make()
    : async (name, make) => (await cached(name, packages.hashes.join(), async () => [await make()])).read();
  return {
    files: {
      kernel,
      kernelName: given.name,
      initrd: await writeInitramfs({ init: fileInCpio(initrd, "init"), modules, drivers, hasModulesDisk: true }),
    },
    modules: await modulesDisk(release, modules, tables, warn),
    modulesName: givenModules?.name,
  };
}
