import { unpackXz, xzSize } from "../src/loader/unpack/xz.ts";
import { FileTree, type Inode } from "./image/tree.ts";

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
  return nameOrPath.replace(/^.*\/|\.ko(\.xz)?$/g, "").replaceAll("-", "_");
}

/** The content of a linux-image package. */
export class Kernel {
  readonly release: string;
  readonly image: Inode;
  readonly #folder: string;
  /** The paths of the modules' files, by the modules' names. */
  readonly #paths = new Map<string, string>();
  readonly #modules = new Map<string, KernelModule>();
  readonly #builtIn: Set<string>;

  constructor(readonly files: FileTree) {
    const parent = files.find("lib/modules") ? "lib/modules" : "usr/lib/modules";
    this.release = [...files.get(parent).children.keys()][0] ?? "";
    this.image = files.get(`boot/vmlinuz-${this.release}`);
    this.#folder = `${parent}/${this.release}`;
    this.#builtIn = new Set(files.get(`${this.#folder}/modules.builtin`).data.toString().split("\n").map(moduleName));
    for (const [path] of files.walk(this.#folder)) if (/\.ko(\.xz)?$/.test(path)) this.#paths.set(moduleName(path), path);
  }

  /** The module is unpacked here, since the guest would take far longer for that. */
  #read(name: string): KernelModule {
    const path = this.#paths.get(name);
    if (!path) throw new Error(`Linux ${this.release} has no module ${name}`);
    const file = this.files.get(path);
    const data = path.endsWith(".xz") ? Buffer.from(unpackXz(file.data, xzSize(file.data))) : file.data;
    const info = readModinfo(data);
    const values = (key: string): string[] =>
      info.filter((entry) => entry.startsWith(`${key}=`)).map((entry) => entry.slice(key.length + 1));
    return {
      name,
      path: path.slice(this.#folder.length + 1).replace(/\.xz$/, ""),
      inode: { ...file, data },
      depends: values("depends")
        .flatMap((list) => list.split(","))
        .filter(Boolean)
        .map(moduleName),
      aliases: values("alias"),
    };
  }

  /** These modules and all that they need, in an order in which they can be loaded. */
  withDependencies(names: readonly string[]): KernelModule[] {
    const ordered = new Set<KernelModule>();
    const visit = (name: string): void => {
      if (this.#builtIn.has(name)) return;
      const module = this.#modules.get(name) ?? this.#read(name);
      this.#modules.set(name, module);
      if (ordered.has(module)) return;
      module.depends.forEach(visit);
      ordered.add(module);
    };
    names.map(moduleName).forEach(visit);
    return [...ordered];
  }

  /** Adds modules to a root file system, with the tables that BusyBox's modprobe reads. */
  installModules(root: FileTree, names: readonly string[]): void {
    const folder = `lib/modules/${this.release}`;
    let dependencies = "";
    let aliases = "";
    for (const module of this.withDependencies(names)) {
      root.link(`${folder}/${module.path}`, module.inode);
      // modprobe loads a line's modules from right to left.
      const needed = this.withDependencies(module.depends).reverse();
      dependencies += `${module.path}:${needed.map(({ path }) => ` ${path}`).join("")}\n`;
      aliases += module.aliases.map((alias) => `alias ${alias} ${module.name}\n`).join("");
    }
    root.file(`${folder}/modules.dep`, dependencies);
    root.file(`${folder}/modules.alias`, aliases);
    root.link(`${folder}/modules.builtin`, this.files.get(`${this.#folder}/modules.builtin`));
    root.link(`boot/config-${this.release}`, this.files.get(`boot/config-${this.release}`));
  }
}
