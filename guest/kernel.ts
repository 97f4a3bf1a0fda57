import { loadedFile } from "../src/guests/image/content.ts";
import { KernelModules } from "../src/guests/kernels/modules.ts";
import { moduleTables } from "../src/guests/kernels/tables.ts";
import type { FileTree, Inode } from "./image/tree.ts";

/** The guest gets its modules unpacked, since it would take far longer for that. */
function unpackedPath(path: string): string {
  return path.replace(/\.xz$/, "");
}

/** The content of a linux-image package. */
export class Kernel {
  readonly release: string;
  readonly image: Inode;
  readonly modules: KernelModules;
  readonly #builtInList: Inode;

  constructor(readonly files: FileTree) {
    const parent = files.find("lib/modules") ? "lib/modules" : "usr/lib/modules";
    this.release = [...files.get(parent).children.keys()][0] ?? "";
    this.image = files.get(`boot/vmlinuz-${this.release}`);
    const folder = `${parent}/${this.release}`;
    this.#builtInList = files.get(`${folder}/modules.builtin`);
    const stored = [...files.walk(folder)].map(
      ([path, { data }]) => [path.slice(folder.length + 1), loadedFile(data.length, () => data)] as const,
    );
    this.modules = new KernelModules(new Map(stored), `Linux ${this.release}`, this.#builtInList.data.toString());
  }

  /** Adds modules and all that they need to a root file system, with the tables that BusyBox's modprobe reads. */
  async installModules(root: FileTree, names: readonly string[]): Promise<void> {
    const folder = `lib/modules/${this.release}`;
    const { modules, absent } = await this.modules.withDependencies(names);
    if (absent.length > 0) throw new Error(`Linux ${this.release} has no module ${absent.join(" or ")}`);
    for (const { path } of modules) root.file(`${folder}/${unpackedPath(path)}`, Buffer.from(await this.modules.content(path)));
    const tables = await moduleTables(this.modules, modules, unpackedPath);
    for (const name of ["modules.dep", "modules.alias"]) root.file(`${folder}/${name}`, Buffer.from(tables.get(name)!));
    root.link(`${folder}/modules.builtin`, this.#builtInList);
    root.link(`boot/config-${this.release}`, this.files.get(`boot/config-${this.release}`));
  }
}
