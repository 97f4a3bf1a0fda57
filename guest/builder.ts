import { createHash } from "node:crypto";
import { constants, createReadStream } from "node:fs";
import { copyFile, mkdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import { join, posix } from "node:path";
import { writeAtomically } from "../src/host/builds/node-folders.ts";
import { AGENT_FILE, GuestManifest, type GuestName, MANIFEST_VERSION, MOUNT_SHARES_FILE, TEMPLATE_FILE } from "../src/guests/manifest.ts";
import { Archive, type Package } from "./apt/archive.ts";
import { readAptConfig } from "./apt/config.ts";
import { licensesOf } from "./apt/control.ts";
import { Cache, cacheFolder } from "./cache.ts";
import { compilePrograms, type Programs } from "./compile.ts";
import { checkCanBootstrap, debianRoot, installedPackages } from "./debian-root.ts";
import { DEFAULT_PACKAGES, defaultRoot } from "./default-root.ts";
import { retainReleasedBuilds } from "./first-release.ts";
import { writeExt4 } from "../src/guests/image/ext4.ts";
import { writeQcow2 } from "./image/qcow2.ts";
import { type FileTree, FileType } from "./image/tree.ts";
import { buildInitramfs } from "./initramfs.ts";
import { Inputs, resolvePackages } from "./inputs.ts";
import type { Kernel } from "./kernel.ts";
import { BACKPORTS, checkCanCompile, mshvKernel } from "./mshv-kernel.ts";
import { mshvRoot } from "./mshv-root.ts";
import { secureBootDisk } from "./secure-boot.ts";
import { hashSources, overlay } from "./sources.ts";
import { microsoftTemplate } from "./uefi-keys.ts";

export interface BuildOptions {
  /** The folder that gets the guest's files. */
  output: string;
  /** Looks for newer packages even if the guest is built. */
  update: boolean;
  log(message: string): void;
}

const ROOT_SIZE: Record<GuestName, number> = { default: 2 ** 30, debian: 8 * 2 ** 30, desktop: 8 * 2 ** 30, mshv: 8 * 2 ** 30 };
const CMDLINE = "console=ttyS0 root=/dev/sda rw";
/** Not .gz, which some servers would offer as an encoding, for the browser to undo. */
const DEMO_DISK = "secure-boot.bin";
const MANIFEST = "manifest.json";
/** Holds the hash of the builder's sources that made the files beside it. */
const LOOSE_PROGRAMS = [AGENT_FILE, MOUNT_SHARES_FILE];
const STAMP = ".stamp";

async function describe(folder: string, file: string): Promise<GuestManifest["root"]> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(join(folder, file))) hash.update(chunk);
  return { file, size: (await stat(join(folder, file))).size, sha256: hash.digest("hex") };
}

function copyrightOf(root: FileTree, name: string): string {
  const folder = root.find(`usr/share/doc/${name}`);
  // Packages from one source often link to one folder.
  if (folder?.type === FileType.symlink) return copyrightOf(root, posix.basename(folder.data.toString()));
  return folder?.children.get("copyright")?.data.toString() ?? "";
}

/** A guest's kernel, the package that it came from, and its root's files. */
async function partsOf(name: GuestName, inputs: Inputs, programs: Programs): Promise<[Kernel, Package, FileTree]> {
  if (name !== "mshv") {
    const root = name === "default" ? await defaultRoot(inputs, programs) : await debianRoot(inputs, name);
    return [await inputs.kernel(), inputs.packages.kernel, root];
  }
  const backports = await inputs.archive.findSuite(BACKPORTS);
  const compiled = await mshvKernel(inputs);
  const root = await mshvRoot(inputs, { backports, compiled, programs, child: await cachedGuest("default", inputs) });
  return [compiled.kernel, compiled.source, root];
}

/** The folder in the cache that has the guest. */
function cachedGuest(name: GuestName, inputs: Inputs, salt: unknown[] = []): Promise<string> {
  const key = JSON.stringify([hashSources("."), inputs.packages, ...salt]);
  return inputs.cache.entry(name, key, (partial) => assemble(name, inputs, partial), isComplete);
}

async function assemble(name: GuestName, inputs: Inputs, folder: string): Promise<void> {
  const programs = await compilePrograms(inputs);
  const [kernel, kernelPackage, root] = await partsOf(name, inputs, programs);
  root.file("usr/sbin/tabvisor-agent", programs.agent, 0o755);
  overlay(root, "common");
  await inputs.installCopyright(root, "kernel");

  inputs.log(`Writing the ${name} guest's disk`);
  await mkdir(folder);
  await writeFile(join(folder, "vmlinuz"), kernel.image.data);
  const initrd = await buildInitramfs(kernel, programs.boot);
  await writeFile(join(folder, "initrd.cpio"), initrd);
  await writeQcow2(writeExt4(root, ROOT_SIZE[name], `tabvisor-${name}`), join(folder, "root.qcow2"));
  if (name === "default") await writeFile(join(folder, TEMPLATE_FILE), microsoftTemplate(await inputs.unpack("ovmf")));
  for (const file of name === "default" ? LOOSE_PROGRAMS : []) await writeFile(join(folder, file), root.get(`usr/sbin/${file}`).data);
  const demo = name === "default" ? await secureBootDisk(inputs, kernel.image.data, initrd) : undefined;
  if (demo) await writeFile(join(folder, DEMO_DISK), demo.packed);

  const packages = name === "default" ? DEFAULT_PACKAGES.map((role) => inputs.packages[role]) : installedPackages(root);
  const manifest: GuestManifest = {
    version: MANIFEST_VERSION,
    name,
    kernelRelease: kernel.release,
    kernel: await describe(folder, "vmlinuz"),
    initrd: await describe(folder, "initrd.cpio"),
    root: await describe(folder, "root.qcow2"),
    secureBoot: demo && { disk: await describe(folder, DEMO_DISK), offsets: demo.offsets },
    cmdline: CMDLINE,
    packages: [kernelPackage, ...packages].map((each) => ({
      name: each.name,
      version: each.version,
      licenses: licensesOf(copyrightOf(root, each.name)),
    })),
  };
  await writeFile(join(folder, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
}

export async function readManifest(folder: string): Promise<GuestManifest> {
  return GuestManifest.parse(JSON.parse(await readFile(join(folder, MANIFEST), "utf8")));
}

/** Whether the folder has a manifest, and each of its files at the right size. */
async function isComplete(folder: string): Promise<boolean> {
  try {
    const { kernel, initrd, root } = await readManifest(folder);
    for (const { file, size } of [kernel, initrd, root]) {
      if ((await stat(join(folder, file))).size !== size) return false;
    }
    return true;
  } catch {
    return false;
  }
}

/** Brings a guest up to date with the builder's sources. If it already is, this touches no network. */
export async function buildGuest(name: GuestName, { output, update, log }: BuildOptions): Promise<void> {
  const sources = hashSources(".");
  const stamp = await readFile(join(output, STAMP), "utf8").catch(() => undefined);
  if (!update && stamp === sources && (await isComplete(output))) return;

  if (name !== "default") checkCanBootstrap();
  if (name === "mshv") checkCanCompile();
  await retainReleasedBuilds(join(cacheFolder(), name), output);
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), log);
  const inputs = new Inputs(archive, await resolvePackages(archive, update));
  const salt = name === "mshv" ? [(await mshvKernel(inputs, update)).source, (await archive.findSuite(BACKPORTS)).indexHash] : [];
  const built = await cachedGuest(name, inputs, salt);

  await mkdir(output, { recursive: true });
  await rm(join(output, STAMP), { force: true });
  const { kernel, initrd, root, kernelRelease } = await readManifest(built);
  for (const file of [
    kernel.file,
    initrd.file,
    root.file,
    ...(name === "default" ? [TEMPLATE_FILE, DEMO_DISK, ...LOOSE_PROGRAMS] : []),
    MANIFEST,
  ]) {
    // A machine that has the old file open keeps it.
    await writeAtomically(join(output, file), (to) => copyFile(join(built, file), to, constants.COPYFILE_FICLONE));
  }
  await writeFile(join(output, STAMP), sources);
  log(`Built the ${name} guest, with Linux ${kernelRelease}`);
}
