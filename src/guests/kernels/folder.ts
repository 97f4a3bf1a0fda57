// Finds a kernel's modules in a folder of the host's.
import { ConfigError } from "../../base/errors.ts";
import type { LocalFolder, StoredFile } from "../../host/host.ts";
import { type Files, linesOf, textOf } from "./files.ts";
import { MODULE_ENDING } from "./modules.ts";

/** A build tree has far too many files to walk. modules.order lists its modules, as objects from Linux 6.2 on. */
async function filesOfBuildTree(tree: LocalFolder): Promise<Files> {
  const files = new Map<string, StoredFile>();
  const take = (from: string, to = from): void => {
    const file = tree.file(from);
    if (file) files.set(to, file);
  };
  for (const line of linesOf(await textOf(tree.file("modules.order")))) {
    const path = line.replace(/\.o$/, ".ko");
    // Before Linux 5.3 the list had the paths at which the modules are installed.
    const built = tree.file(path) ? path : path.replace(/^kernel\//, "");
    if (!built.split("/").includes("..")) take(built, `kernel/${built}`);
  }
  for (const name of ["modules.builtin", "modules.builtin.modinfo"]) take(name);
  take(".config", "config");
  return files;
}

function isBuildTree(folder: LocalFolder): boolean {
  return [".config", "Module.symvers", "vmlinux"].some((name) => folder.file(name)) && !folder.file("modules.dep");
}

/**
 * The files that lib/modules/RELEASE would have. `folder` is that folder, a build tree, or a root that modules were installed into. Its
 * `config` is the kernel's configuration, if the folder has that.
 */
export async function filesOfFolder(folder: LocalFolder, release: string, name: string): Promise<Files> {
  if (isBuildTree(folder)) {
    const built = (await textOf(folder.file("include/config/kernel.release")))?.trim() ?? release;
    if (built !== release)
      throw new ConfigError(`the build tree ${name} does not belong to the kernel: it is of Linux ${built}, and the kernel is ${release}`);
    return filesOfBuildTree(folder);
  }
  const parent = ["lib/modules", "usr/lib/modules"].find((path) => folder.names(path).length > 0) ?? ".";
  const releases = folder.names(parent).filter((each) => /^\d+\.\d+/.test(each));
  if (releases.length > 0 && !releases.includes(release)) {
    throw new ConfigError(
      `the modules of ${name} do not belong to the kernel: they are for Linux ${releases.join(" and ")}, and the kernel is ${release}`,
    );
  }
  const base = releases.length > 0 ? `${parent}/${release}` : ".";
  // `build` and `source` lead to the kernel's sources.
  const inner = folder.names(base).filter((each) => each !== "build" && each !== "source");
  const isWanted = (path: string): boolean => MODULE_ENDING.test(path) || /^(modules\.[\w.]+|config)$/.test(path);
  const files = new Map(inner.flatMap((each) => [...folder.walk(base, each, isWanted)]));
  const config = files.get("config") ?? folder.file(`boot/config-${release}`);
  if (config) files.set("config", config);
  return files;
}
