import { sha256Hex } from "../../base/sha256.ts";
import { errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { type DiskConfig, type DiskSource, type ImageFile, imageFileOf } from "../../disk/spec.ts";
import { BUILD_PARTS, type BuildPart } from "../../host/builds/builds.ts";
import type { GuestFile, KnownBuild } from "../../guests/manifest.ts";
import { type BuildCopy, buildFolders, type Bytes, type GuestLibrary, isSmallRoot, type KernelFiles } from "../../guests/build.ts";
import { hashStamp } from "./root-image.ts";

const log = logger("disk");

/** The build of a guest that one machine runs. Its files are found by their hashes, each when it is first needed. */
export class GuestFiles {
  /** If the build has no kernel and initrd, `matchingKernel` adds ones that suit its root. */
  build: KnownBuild;
  readonly #library: GuestLibrary;
  readonly #copies: readonly BuildCopy[];
  /** The files that are in memory, by their hashes. */
  readonly #held = new Map<string, Bytes>();
  #root: ImageFile | undefined;
  #rootIsHeld: Promise<void> | undefined;
  #failure: unknown;

  constructor(library: GuestLibrary, build: KnownBuild, copies: readonly BuildCopy[] = []) {
    this.#library = library;
    this.build = build;
    this.#copies = copies;
  }

  /** The image of the root disk, unless the machine has removed that disk. */
  get root(): ImageFile | undefined {
    return this.#root;
  }

  /** Whether snapshots and kept roots get a copy of the build. */
  get isCopied(): boolean {
    return this.build.root === undefined ? this.build.name === "default" : isSmallRoot(this.build.root);
  }

  /** The last error met while reading a file from a copy of the build. */
  get failure(): unknown {
    return this.#failure;
  }

  /** A small root is read into memory at once, because an upgrade may replace its file before the machine is saved. */
  setRoot(image: ImageFile): void {
    const { name, root } = this.build;
    this.#root = image;
    if (!root || !this.isCopied) return;
    if (image instanceof Uint8Array) return this.hold(root, image as Bytes);
    this.#rootIsHeld = this.#library.readGuestFile(name, image, root).then(
      (bytes) => this.hold(root, bytes),
      () => undefined,
    );
  }

  hold({ sha256 }: GuestFile, bytes: Bytes): void {
    this.#held.set(sha256, bytes);
  }

  /** If the disk's image is `image`, gives the disk this build's root instead, which is identified by its hash. */
  onRoot(config: DiskConfig, image: ImageFile | undefined): DiskConfig {
    const [file, { root }] = [this.#root, this.build];
    if (!file || !root || imageFileOf(config.source) !== image) return config;
    const rebased = (source: DiskSource): DiskSource => {
      if ("base" in source) return { ...source, base: rebased(source.base) };
      return source.kind === "image" ? { ...source, file, stamp: hashStamp(root) } : source;
    };
    return { ...config, source: rebased(config.source) };
  }

  /** Tries the installed guest, then the copies, and then the earlier builds. Only a file with the right hash is accepted. */
  async read(part: BuildPart, file = this.build[part]): Promise<Bytes | undefined> {
    if (part === "root") await this.#rootIsHeld;
    if (!file || this.#held.has(file.sha256)) return file && this.#held.get(file.sha256);
    for await (const copy of this.#sources(part, file)) {
      const bytes = await copy(file).catch((error: unknown) => void (this.#failure = error));
      if (!bytes || (await sha256Hex(bytes)) !== file.sha256) continue;
      this.hold(file, bytes);
      return bytes;
    }
    return undefined;
  }

  /** Reads the kernel and the initrd into memory unless the installed guest has them, so that the snapshot's file may go away. */
  async outliveCopies(): Promise<void> {
    const installed = await this.#library.installedGuest(this.build.name).catch(() => undefined);
    for (const part of ["kernel", "initrd"] as const) {
      if (this.isCopied && installed?.build[part].sha256 !== this.build[part]?.sha256) await this.read(part);
    }
  }

  /** Returns the build's own kernel, or else another that can load its modules. Returns undefined if this computer has neither. */
  async matchingKernel(): Promise<KernelFiles | undefined> {
    const own = await this.#kernelOf(this.build);
    if (own) return own;
    for await (const { build } of buildFolders(this.#library, this.build.name)) {
      const files = build.kernelRelease === this.build.kernelRelease ? await this.#kernelOf(build) : undefined;
      if (!files) continue;
      this.build = { ...this.build, kernel: build.kernel, initrd: build.initrd, cmdline: this.build.cmdline ?? build.cmdline };
      return files;
    }
    return undefined;
  }

  /** Returns a matching kernel, or else the installed one with a warning. That one's initrd has the drivers to mount the root. */
  async kernel(): Promise<KernelFiles> {
    const matching = await this.matchingKernel();
    if (matching) return matching;
    const { name, kernelRelease } = this.build;
    const { build, files } = await this.#library.installedGuest(name);
    const retained = await this.#library.retainedGuestsFolder();
    log.warn(
      `the root disk has the modules of ${kernelRelease ? `Linux ${kernelRelease}` : "another kernel"}, which is not on this computer, ` +
        `so Linux ${build.kernelRelease} boots it without modules or shares` +
        (retained ? `: copy a folder build/guest/${name} that has the earlier kernel into ${retained}` : ""),
    );
    const read = (part: BuildPart): Promise<Bytes> => this.#library.readGuestFile(name, files[part], build[part]);
    return { kernel: await read("kernel"), kernelName: build.kernel.file, initrd: await read("initrd") };
  }

  /** The content of each file that can be found, by its hash. It is empty for a build that is too large to copy. */
  async contents(): Promise<Map<string, Bytes>> {
    const contents = new Map<string, Bytes>();
    if (!this.isCopied) return contents;
    await this.matchingKernel();
    for (const part of BUILD_PARTS) {
      const bytes = part === "root" && !this.#root ? undefined : await this.read(part);
      if (bytes) contents.set(this.build[part]!.sha256, bytes);
    }
    return contents;
  }

  /** Has the host keep the build for good. A browser must `download` it for that, which goes on after this has resolved. */
  async retain({ download }: { download: boolean }): Promise<void> {
    const isLocal = (await this.#library.retainedGuestsFolder()) !== undefined;
    if (!isLocal && !download) return;
    const retaining = this.#retain().catch((error: unknown) => {
      const loss = `this build of the ${this.build.name} guest could not be retained, so an upgrade may remove it: ${errorMessage(error)}`;
      log[this.isCopied ? "info" : "warn"](loss);
    });
    if (isLocal) await retaining;
  }

  /**
   * A whole build is retained only from a folder on this computer. Otherwise a stranger's snapshot could pair its own kernel with a known
   * root.
   */
  async #retain(): Promise<void> {
    const { name, root } = this.build;
    if (!root || !this.#root) return;
    for await (const folder of buildFolders(this.#library, name, typeof this.#root === "string" ? this.#root : undefined)) {
      if (BUILD_PARTS.every((part) => folder.build[part].sha256 === this.build[part]?.sha256)) return this.#library.retainGuest(folder);
    }
    const image = this.isCopied ? await this.read("root") : this.#root;
    if (image) await this.#library.retainGuestImage(image, root.sha256);
  }

  async *#sources(part: BuildPart, { sha256 }: GuestFile): AsyncGenerator<BuildCopy> {
    const { name } = this.build;
    const installed = await this.#library.installedGuest(name).catch(() => undefined);
    if (installed?.build[part].sha256 === sha256) yield (file) => this.#library.readGuestFile(name, installed.files[part], file);
    for (const copy of this.#copies) yield copy;
    for (const { build, files } of await this.#library.earlierGuests(name, typeof this.#root === "string" ? this.#root : undefined)) {
      if (build[part].sha256 === sha256) yield (file) => this.#library.readGuestFile(name, files[part], file);
    }
  }

  async #kernelOf(build: KnownBuild): Promise<KernelFiles | undefined> {
    const kernel = build.kernel && (await this.read("kernel", build.kernel));
    const initrd = kernel && build.initrd && (await this.read("initrd", build.initrd));
    return kernel && initrd && { kernel, kernelName: build.kernel!.file, initrd };
  }
}
