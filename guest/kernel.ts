import { FileTree, FileType, type Inode } from "./image/tree.ts";

export interface KernelModule {
  name: string;
  /** Its path under /lib/modules/RELEASE. */
  path: string;
  inode: Inode;
  depends: string[];
  aliases: string[];
}

/** The NUL-separated `key=value` strings of an ELF module's .modinfo section. */
function readModinfo(elf: Buffer): string[] {
  const header = (index: number): number => Number(elf.readBigUInt64LE(0x28)) + index * elf.readUInt16LE(0x3a);
  const content = (index: number): Buffer => {
    const offset = Number(elf.readBigUInt64LE(header(index) + 0x18));
    return elf.subarray(offset, offset + Number(elf.readBigUInt64LE(header(index) + 0x20)));
  };
  const names = content(elf.readUInt16LE(0x3e));
  for (let index = 0; index < elf.readUInt16LE(0x3c); index++) {
    const name = elf.readUInt32LE(header(index));
    if (names.toString("latin1", name, names.indexOf(0, name)) === ".modinfo") {
      return content(index).toString().split("\0");
    }
  }
  return [];
}

/** Dashes and underscores are the same in a module's name. */
function moduleName(nameOrPath: string): string {
  return nameOrPath.replace(/^.*\/|\.ko$/g, "").replaceAll("-", "_");
}

/** The content of a linux-image package. */
export class Kernel {
  readonly release: string;
  readonly image: Inode;
  readonly #folder: string;
  readonly #modules = new Map<string, KernelModule>();
  readonly #builtIn: Set<string>;

  constructor(readonly files: FileTree) {
    this.release = [...files.get("lib/modules").children.keys()][0] ?? "";
    this.image = files.get(`boot/vmlinuz-${this.release}`);
    this.#folder = `lib/modules/${this.release}`;
    this.#builtIn = new Set(files.get(`${this.#folder}/modules.builtin`).data.toString().split("\n").map(moduleName));
    for (const [path, inode] of files.walk(this.#folder)) {
      if (inode.type !== FileType.file || !path.endsWith(".ko")) continue;
      const info = readModinfo(inode.data);
      const values = (key: string): string[] =>
        info.filter((entry) => entry.startsWith(`${key}=`)).map((entry) => entry.slice(key.length + 1));
      const name = moduleName(path);
      this.#modules.set(name, {
        name,
        path: path.slice(this.#folder.length + 1),
        inode,
        depends: values("depends")
          .flatMap((list) => list.split(","))
          .filter(Boolean)
          .map(moduleName),
        aliases: values("alias"),
      });
    }
  }

  /** These modules and all that they need, in an order in which they can be loaded. */
  withDependencies(names: readonly string[]): KernelModule[] {
    const ordered = new Set<KernelModule>();
    const visit = (name: string): void => {
      if (this.#builtIn.has(name)) return;
      const module = this.#modules.get(name);
      if (!module) throw new Error(`Linux ${this.release} has no module ${name}`);
      if (ordered.has(module)) return;
      module.depends.forEach(visit);
      ordered.add(module);
    };
    names.map(moduleName).forEach(visit);
    return [...ordered];
  }

  /** Adds modules to a root file system, with the tables that BusyBox's modprobe reads. */
  installModules(root: FileTree, names: readonly string[]): void {
    let dependencies = "";
    let aliases = "";
    for (const module of this.withDependencies(names)) {
      root.link(`${this.#folder}/${module.path}`, module.inode);
      // modprobe loads a line's modules from right to left.
      const needed = this.withDependencies(module.depends).reverse();
      dependencies += `${module.path}:${needed.map(({ path }) => ` ${path}`).join("")}\n`;
      aliases += module.aliases.map((alias) => `alias ${alias} ${module.name}\n`).join("");
    }
    root.file(`${this.#folder}/modules.dep`, dependencies);
    root.file(`${this.#folder}/modules.alias`, aliases);
    for (const path of [`${this.#folder}/modules.builtin`, `boot/config-${this.release}`]) {
      root.link(path, this.files.get(path));
    }
  }
}
