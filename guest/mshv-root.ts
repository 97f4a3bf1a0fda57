import { createReadStream } from "node:fs";
import { readFile } from "node:fs/promises";
import { join, posix } from "node:path";
import type { Suite } from "./apt/archive.ts";
import type { Programs } from "./compile.ts";
import { bootstrap, forgetHost, recipeFor } from "./debian-root.ts";
import { readTar } from "./image/tar.ts";
import { FileTree } from "./image/tree.ts";
import type { Inputs } from "./inputs.ts";
import { BACKPORTS, type CompiledKernel } from "./mshv-kernel.ts";
import { overlay } from "./sources.ts";

const QEMU = "qemu-system-x86";
/** linux-libc-dev has the header of /dev/mshv. */
const BACKPORTED = [QEMU, "qemu-system-common", "qemu-system-data", "seabios", "linux-libc-dev"];
const PACKAGES = ["busybox-static", "hyperv-daemons", "gcc", "libc6-dev", "make", "strace"];
/** The default guest's files that say what Debian's own do. */
const DEBIANS_OWN = new Set(["etc/passwd", "etc/group", "etc/os-release"]);
const CHILD_FILES = ["vmlinuz", "initrd.cpio", "root.qcow2"];

export interface MshvParts {
  backports: Suite;
  compiled: CompiledKernel;
  programs: Programs;
  /** The folder of the default guest, which becomes the child that QEMU boots. */
  child: string;
}

/** The files of the mshv guest: a small Debian with QEMU and gcc, which starts as the default guest does. */
export async function mshvRoot(inputs: Inputs, { backports, compiled, programs, child }: MshvParts): Promise<FileTree> {
  const recipe = recipeFor([...PACKAGES, ...BACKPORTED.map((name) => `${name}/${BACKPORTS}`)]);
  const qemu = (await inputs.archive.readIndex([backports]))(QEMU);
  const key = [...recipe, qemu.sha256, inputs.packages.libc.sha256].join("\n");
  const tar = await inputs.cache.entry("bootstrap-mshv", key, (partial) => bootstrap(inputs, recipe, partial, [backports]));
  const root = await readTar(createReadStream(tar), new FileTree(compiled.kernel.image.mtime));
  forgetHost(root);

  for (const path of programs.applets) {
    const name = posix.basename(path);
    if (name === "linuxrc" || root.find(`usr/bin/${name}`) || root.find(`usr/sbin/${name}`)) continue;
    root.symlink(path.startsWith("usr/") ? path : `usr/${path}`, "/usr/bin/busybox");
  }
  overlay(root, "default", (path) => !DEBIANS_OWN.has(path));
  overlay(root, "mshv");

  const modules = new FileTree(root.mtime);
  await compiled.kernel.installModules(modules, ["mshv_root"]);
  root.link("usr/lib/modules", modules.get("lib/modules"));
  root.link("boot", modules.get("boot"));
  root.file(`usr/share/doc/${compiled.source.name}/copyright`, compiled.copyright);
  for (const file of CHILD_FILES) root.file(`var/lib/child/${file}`, await readFile(join(child, file)));
  return root;
}
