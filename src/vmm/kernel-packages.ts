// Opens a kernel's Debian packages. What is slow to make from them is cached by their content.
import { workerHost } from "#worker-host";
import { ConfigError } from "../base/errors.ts";
import { sha256Hex } from "../base/sha256.ts";
import { concatBytes } from "../base/wire.ts";
import { readBytes } from "../disk/byte-source.ts";
import type { Bytes } from "../guests/build.ts";
import { loadedFile } from "../guests/image/content.ts";
import { packageFiles, unpackPackage } from "../guests/kernels/deb.ts";
import { type Files, filesUnder } from "../guests/kernels/files.ts";
import type { TableCache } from "../guests/kernels/modules-disk.ts";
import type { StoredFile } from "../host/host.ts";
import { closing } from "./builds/root-image.ts";
import type { GivenFile } from "./protocol.ts";

/** Raise this when the form of what is cached changes. */
const CACHE_VERSION = 1;
/** Debian from Linux 7 on, and Ubuntu, spread a kernel over packages that differ in this part of their names. */
const PACKAGE_KINDS = ["image", "image-unsigned", "binary", "binary-unsigned", "base", "modules", "modules-extra"];
const PACKAGE_FILE = /linux-[a-z-]+?-(\d[^/\\_]*)((?:_[^/\\]*)?\.deb)$/;
const KERNEL_PATH = /^(boot\/vmlinu[xz]-[^/]+|lib\/modules\/[^/]+\/vmlinuz(\.unsigned)?)$/;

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
export class KernelPackages {
  readonly files = new Map<string, StoredFile>();
  readonly #names: string[] = [];
  readonly #hashes: string[] = [];

  async add({ name, bytes }: Omit<GivenFile, "isLocal">, replaces = true): Promise<void> {
    const deb =
      bytes ?? (await closing(workerHost.openFile(name, { writable: false, unlocked: true }), (file) => readBytes(file, 0, file.size)));
    const hash = await sha256Hex(deb);
    for (const [path, file] of await packageFiles(await cached("kernel-packages", hash, () => unpackPackage(deb, name)))) {
      const merged = path.replace(/^usr\/(?=lib\/modules\/)/, "");
      if (replaces || !this.files.has(merged)) this.files.set(merged, file);
    }
    this.#names.push(name);
    this.#hashes.push(hash);
  }

  /** Adds the other packages of the same kernel that lie beside a package. */
  async addNeighbours(path: string): Promise<void> {
    for (const kind of PACKAGE_KINDS) {
      const name = path.replace(PACKAGE_FILE, `linux-${kind}-$1$2`);
      if (!this.#names.includes(name) && workerHost.wholePath(name)) await this.add({ name }, false);
    }
  }

  get kernelPath(): string | undefined {
    return [...this.files.keys()].find((path) => KERNEL_PATH.test(path));
  }

  /** Whether they hold a kernel, the list of its built-in drivers, and modules. */
  get isWhole(): boolean {
    return this.kernelPath !== undefined && [/modules\.builtin$/, /\.ko/].every((pattern) => this.#releases(pattern).length > 0);
  }

  /** The releases that the packages have files in lib/modules for, whose paths match `pattern`. */
  #releases(pattern: RegExp): string[] {
    const paths = [...this.files.keys()].filter((path) => pattern.test(path));
    return [...new Set(paths.flatMap((path) => /^lib\/modules\/([^/]+)\//.exec(path)?.[1] ?? []))];
  }

  /** `name` is that of the package which the user gave as the kernel. */
  async kernel(name: string): Promise<Bytes> {
    const { kernelPath } = this;
    if (kernelPath) return new Uint8Array(await this.files.get(kernelPath)!.read());
    const release = PACKAGE_FILE.exec(name)?.[1];
    const advice = release
      ? `download linux-binary-${release} and linux-modules-${release} into its folder`
      : 'give the package that it depends on, whose name has a release, such as "linux-image-6.12.48+deb13-amd64"';
    throw new ConfigError(`the package ${name} holds no kernel: ${advice}`);
  }

  /** The files of lib/modules/RELEASE. */
  modules(release: string, origin: string): Files {
    const releases = this.#releases(/\.ko|modules\.builtin$/);
    if (releases.length > 0 && !releases.includes(release)) {
      const others = releases.join(" and ");
      throw new ConfigError(
        `the modules of ${origin} do not belong to the kernel: they are for Linux ${others}, and the kernel is ${release}`,
      );
    }
    return filesUnder(this.files, `lib/modules/${release}`);
  }

  readonly cachedTable: TableCache = async (name, make) => (await cached(name, this.#hashes.join(), async () => [await make()])).read();
}
