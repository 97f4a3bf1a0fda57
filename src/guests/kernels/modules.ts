// The modules of one kernel, and what each says about itself.
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { MiB } from "../../base/size.ts";
import { reserved, struct, u16, u32, u64Number } from "../../base/wire.ts";
import type { StoredFile } from "../../host/host.ts";
import { isElf } from "../../loader/elf.ts";
import { loadedFile } from "../image/content.ts";
import { decompress } from "./decompress.ts";
import { type Files, linesOf } from "./files.ts";

export const MODULE_ENDING = /\.ko(\.(gz|xz|zst))?$/;
const MAX_TABLE_SIZE = 16 * MiB;

const ElfHeader = struct("ELF header", {
  before: reserved(0x28),
  sections: u64Number,
  between: reserved(12),
  sectionCount: u16,
  namesSection: u16,
});
const Section = struct("ELF section", { name: u32, before: reserved(20), offset: u64Number, size: u64Number, after: reserved(24) });

export interface KernelModule {
  name: string;
  /** Its path under lib/modules/RELEASE. */
  path: string;
  /** The release of the kernel that it was built for. */
  release: string;
  depends: string[];
  aliases: string[];
  /** Each is like "pre: crc32c". */
  softDepends: string[];
}

/** Dashes and underscores are the same in a module's name. */
export function moduleName(nameOrPath: string): string {
  return nameOrPath.replace(/^.*\//, "").replace(MODULE_ENDING, "").replaceAll("-", "_");
}

/** The NUL-separated `key=value` strings of the section .modinfo. The rest is not read, since it may be mostly debugging information. */
async function readModinfo(elf: StoredFile): Promise<string[]> {
  const start = await elf.read(0, ElfHeader.size);
  if (!isElf(start)) throw new Error("it is not an ELF file");
  const { sections, sectionCount, namesSection } = ElfHeader.read(start);
  const table = await elf.read(sections, sectionCount * Section.size);
  const content = (index: number): Promise<Uint8Array> => {
    const { offset, size } = Section.read(table, index * Section.size);
    return elf.read(offset, Math.min(size, MAX_TABLE_SIZE));
  };
  const names = new TextDecoder("latin1").decode(await content(namesSection));
  for (let index = 0; index < sectionCount; index++) {
    if (!names.startsWith(".modinfo\0", u32.get(table, index * Section.size, true))) continue;
    return new TextDecoder().decode(await content(index)).split("\0");
  }
  throw new Error("it has no section .modinfo");
}

export class KernelModules {
  /** The path of each module's file, by the module's name. */
  readonly paths = new Map<string, string>();
  /** The names of the drivers that are in the kernel itself, if the folder lists them. */
  readonly builtIn: ReadonlySet<string> | undefined;
  readonly #read = new Map<string, KernelModule>();
  /** The module that was unpacked last, since its bytes are often wanted right after its information. */
  #unpacked: { path: string; bytes: Promise<Uint8Array> } | undefined;

  /** `files` are those of lib/modules/RELEASE, and `origin` names them in errors. */
  constructor(
    readonly files: Files,
    readonly origin: string,
    builtInList: string | undefined,
  ) {
    this.builtIn = builtInList === undefined ? undefined : new Set(linesOf(builtInList).map(moduleName));
    for (const path of files.keys()) {
      // As for depmod, a module in updates/ takes the place of the kernel's own.
      if (MODULE_ENDING.test(path) && !this.paths.get(moduleName(path))?.startsWith("updates/")) this.paths.set(moduleName(path), path);
    }
  }

  /** A module's file without its compression. */
  content(path: string): Promise<Uint8Array> {
    if (this.#unpacked?.path !== path) {
      const bytes = this.files.get(path)!.read();
      this.#unpacked = { path, bytes: bytes.then((packed) => decompress(path, packed)) };
    }
    return this.#unpacked.bytes;
  }

  async get(name: string): Promise<KernelModule | undefined> {
    const path = this.paths.get(name);
    if (path === undefined || this.#read.has(name)) return this.#read.get(name);
    let info: string[];
    try {
      const bytes = path.endsWith(".ko") ? undefined : await this.content(path);
      info = await readModinfo(bytes ? loadedFile(bytes.length, () => bytes) : this.files.get(path)!);
    } catch (error) {
      throw new ConfigError(`cannot read the module ${path} of ${this.origin}: ${errorMessage(error)}`, { cause: error });
    }
    const values = (key: string): string[] =>
      info.filter((entry) => entry.startsWith(`${key}=`)).map((entry) => entry.slice(key.length + 1));
    const module = {
      name,
      path,
      release: values("vermagic")[0]?.split(" ")[0] ?? "",
      depends: values("depends").join().split(",").filter(Boolean).map(moduleName),
      aliases: values("alias"),
      softDepends: values("softdep"),
    };
    this.#read.set(name, module);
    return module;
  }

  /** The named modules and all that they need, in an order in which they can be loaded. Those without a file are listed apart. */
  async withDependencies(names: readonly string[]): Promise<{ modules: KernelModule[]; absent: string[] }> {
    const [modules, absent, seen] = [[] as KernelModule[], [] as string[], new Set<string>()];
    const visit = async (name: string): Promise<void> => {
      if (seen.has(name) || this.builtIn?.has(name)) return;
      seen.add(name);
      const module = await this.get(name);
      for (const needed of module?.depends ?? []) await visit(needed);
      if (module) modules.push(module);
      else absent.push(name);
    };
    for (const name of names) await visit(moduleName(name));
    return { modules, absent };
  }
}
