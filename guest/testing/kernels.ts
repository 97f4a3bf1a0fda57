// Debian's other kernels, for the tests and the benchmark. They are kept in the cache.

import { copyFile, mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { Archive } from "../apt/archive.ts";
import { readAptConfig } from "../apt/config.ts";
import { unpackDeb } from "../apt/deb.ts";
import { Cache, cacheFolder } from "../cache.ts";
import { compilePrograms } from "../compile.ts";
import { buildInitramfs } from "../initramfs.ts";
import { Inputs, resolvePackages } from "../inputs.ts";
import { Kernel } from "../kernel.ts";
import { hashSources } from "../sources.ts";

const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
/** Any index will do, since the tests do not depend on a kernel's fixes. */
const ANY_DATE = new Date(0);

/** Fetches the package that a meta-package depends on, into a folder with the other packages of that kernel. Returns its path. */
async function packageBehind(suite: string, meta: string, kind: string): Promise<string> {
  const folder = await archive.cache.entry(`${meta}-${suite}`, "packages", async (partial) => {
    const find = await archive.readIndex([await archive.findSuite(suite, ANY_DATE)]);
    const main = find(find(meta).depends.find((name) => name.startsWith(kind))!);
    await mkdir(partial);
    for (const each of [main, ...main.depends.filter((name) => /^linux-(base|binary|modules)-\d/.test(name)).map(find)]) {
      await copyFile(await archive.fetch(each), join(partial, basename(each.filename)));
    }
  });
  return join(
    folder,
    (await readdir(folder)).find((name) => name.startsWith(kind))!,
  );
}

export function kernelPackage(suite: string, flavour: "amd64" | "cloud-amd64" = "cloud-amd64"): Promise<string> {
  return packageBehind(suite, `linux-image-${flavour}`, "linux-image-");
}

/** The path of the package hyperv-daemons, which is built with a suite's kernel. */
export async function daemonsPackage(suite: string): Promise<string> {
  const find = await archive.readIndex([await archive.findSuite(suite, ANY_DATE)]);
  return archive.fetch(find("hyperv-daemons"));
}

export function sourcePackage(suite: string): Promise<string> {
  return packageBehind(suite, "linux-source", "linux-source-");
}

/** The paths of a kernel package's kernel, and of the initramfs that a built guest would have with it. */
export async function bootFiles(deb: string): Promise<{ kernel: string; initrd: string }> {
  const folder = await archive.cache.entry("boot-files", [deb, hashSources(".")].join(), async (partial) => {
    const kernel = new Kernel(await unpackDeb(await readFile(deb)));
    const { boot } = await compilePrograms(new Inputs(archive, await resolvePackages(archive, false)));
    await mkdir(partial);
    await writeFile(join(partial, "vmlinuz"), kernel.image.data);
    await writeFile(join(partial, "initrd.cpio"), await buildInitramfs(kernel, boot));
  });
  return { kernel: join(folder, "vmlinuz"), initrd: join(folder, "initrd.cpio") };
}
