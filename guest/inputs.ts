import { mkdir, readFile, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../src/host/builds/node-folders.ts";
import { type Archive, type Package, RELEASE } from "./apt/archive.ts";
import { unpackDeb } from "./apt/deb.ts";
import type { Cache } from "./cache.ts";
import { type FileTree, FileType } from "./image/tree.ts";
import { Kernel } from "./kernel.ts";

/** tcc only compiles the guests' programs, and does not go into a guest. */
export const PACKAGE_NAMES = {
  busybox: "busybox-static",
  shell: "busybox",
  bash: "bash",
  coreutils: "coreutils",
  libc: "libc6",
  locale: "libc-bin",
  libtinfo: "libtinfo6",
  terminfo: "ncurses-base",
  libcap: "libcap2",
  libselinux: "libselinux1",
  libpcre: "libpcre2-8-0",
  daemons: "hyperv-daemons",
  tcc: "tcc",
  shim: "shim-signed",
  grub: "grub-efi-amd64-signed",
};
export type Packages = Record<"kernel" | "ovmf" | keyof typeof PACKAGE_NAMES, Package>;

/**
 * Only Secure Boot's public keys are taken from this package. The stable suite's lags behind Microsoft's authorities and its dbx.
 * The index of testing expires within a week, and caching mirrors seldom renew it. So an expired one is accepted, unless it is older
 * than `freshEnough`, the date of one whose package is known to have both.
 */
const SECURE_BOOT_KEYS = { suite: "forky", name: "ovmf-generic", freshEnough: new Date("2026-10-30") };

const LIBRARIES = "lib/x86_64-linux-gnu";
const LIBC_FILES = ["ld-linux-x86-64.so.2", "libc.so.6", "libm.so.6", "libdl.so.2", "libpthread.so.0", "libresolv.so.2", "librt.so.1"];

/** Mirrors drop a version soon after the next one comes out. */
const VERSIONS_MAX_AGE_MS = 24 * 60 * 60 * 1000;

async function findSecureBootKeys(archive: Archive): Promise<Package> {
  const { suite, name, freshEnough } = SECURE_BOOT_KEYS;
  const found = await archive.findSuite(suite, freshEnough).catch((error: Error) => {
    const advice = `Secure Boot's keys come from Debian's suite ${suite}, so name a mirror that has it in TABVISOR_DEBIAN_MIRROR`;
    throw new Error(`${error.message}. ${advice}`, { cause: error });
  });
  return (await archive.readIndex([found]))(name);
}

async function findCurrent(archive: Archive): Promise<Packages> {
  const find = await archive.readIndex();
  const kernel = find("linux-image-cloud-amd64").depends.find((name) => name.startsWith("linux-image-"));
  if (!kernel) throw new Error("linux-image-cloud-amd64 depends on no kernel");
  const roles = Object.entries({ kernel, ...PACKAGE_NAMES });
  return { ...Object.fromEntries(roles.map(([role, name]) => [role, find(name)])), ovmf: await findSecureBootKeys(archive) } as Packages;
}

/** The current versions, as last looked up if that was today or the mirror is out of reach. */
export async function resolvePackages(archive: Archive, update: boolean): Promise<Packages> {
  const path = join(archive.cache.folder, `${RELEASE}-signed.json`);
  const known = await readFile(path, "utf8")
    .then((text) => JSON.parse(text) as Packages)
    // Another version of the builder may have written the list.
    .then((packages) => (Object.keys(PACKAGE_NAMES).every((role) => role in packages) ? packages : undefined))
    .catch(() => undefined);
  if (known && !update && Date.now() - (await stat(path)).mtimeMs < VERSIONS_MAX_AGE_MS) return known;
  try {
    const current = await findCurrent(archive);
    // The list is only of use offline if its packages are at hand.
    await Promise.all(Object.values(current).map((each) => archive.fetch(each)));
    await mkdir(archive.cache.folder, { recursive: true });
    await writeAtomically(path, (partial) => writeFile(partial, JSON.stringify(current, null, 2)));
    return current;
  } catch (error) {
    if (!known || update) throw error;
    archive.log(`Using the cached versions: ${(error as Error).message}`);
    return known;
  }
}

/** What every step of a build works from. A package is unpacked when it is first asked for. */
export class Inputs {
  readonly cache: Cache;
  readonly log: (message: string) => void;
  readonly #unpacked = new Map<keyof Packages, FileTree>();
  #kernel: Kernel | undefined;

  constructor(
    readonly archive: Archive,
    readonly packages: Packages,
  ) {
    this.cache = archive.cache;
    this.log = archive.log;
  }

  async unpack(role: keyof Packages): Promise<FileTree> {
    const files = this.#unpacked.get(role) ?? (await unpackDeb(await readFile(await this.archive.fetch(this.packages[role]))));
    this.#unpacked.set(role, files);
    return files;
  }

  /** Adds the C library to a tree, which can then run dynamically linked programs. */
  async installLibc(tree: FileTree): Promise<void> {
    for (const name of LIBC_FILES) await this.installLibrary(tree, "libc", name);
    tree.symlink("lib64", LIBRARIES);
  }

  /** Adds a shared library under the name that programs ask for, which in its package may be a link. */
  async installLibrary(tree: FileTree, role: keyof Packages, name: string): Promise<void> {
    const folder = (await this.unpack(role)).get(`usr/${LIBRARIES}`).children;
    const file = folder.get(name);
    if (!file) throw new Error(`${this.packages[role].name} has no ${name}`);
    tree.link(`${LIBRARIES}/${name}`, (file.type === FileType.symlink && folder.get(file.data.toString())) || file);
  }

  /** Adds a package's file or folder to a tree, at the same path unless `to` gives another. */
  async install(tree: FileTree, role: keyof Packages, path: string, to = path): Promise<void> {
    tree.link(to, (await this.unpack(role)).get(path));
  }

  installCopyright(tree: FileTree, role: keyof Packages): Promise<void> {
    return this.install(tree, role, `usr/share/doc/${this.packages[role].name}/copyright`);
  }

  async kernel(): Promise<Kernel> {
    return (this.#kernel ??= new Kernel(await this.unpack("kernel")));
  }
}
