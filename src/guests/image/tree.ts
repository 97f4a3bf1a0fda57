import type { Content } from "./content.ts";

/** The file types of a Unix mode. */
export const FileType = {
  fifo: 0o010000,
  character: 0o020000,
  directory: 0o040000,
  block: 0o060000,
  file: 0o100000,
  symlink: 0o120000,
} as const;

export interface Inode<Data> {
  type: (typeof FileType)[keyof typeof FileType];
  permissions: number;
  uid: number;
  gid: number;
  /** Seconds since 1970. */
  mtime: number;
  /** A file's content, or a symlink's target. */
  data: Data;
  major: number;
  minor: number;
  /** A directory's entries. Hard links are entries that share an inode. */
  children: Map<string, Inode<Data>>;
}

function namesOf(path: string): string[] {
  const names = path.split("/").filter((name) => name !== "" && name !== ".");
  if (names.includes("..")) throw new Error(`the path ${path} leaves its directory`);
  return names;
}

/** A file system in memory, where owners and device nodes need no privilege. Paths follow no symlinks. */
export class Tree<Data extends Content = Uint8Array> {
  readonly root: Inode<Data>;

  /** `mtime` is for the files that are given none. Taking it from the inputs keeps a build repeatable. */
  constructor(readonly mtime = 0) {
    this.root = this.#inode({ type: FileType.directory });
  }

  find(path: string): Inode<Data> | undefined {
    return namesOf(path).reduce<Inode<Data> | undefined>((inode, name) => inode?.children.get(name), this.root);
  }

  get(path: string): Inode<Data> {
    const inode = this.find(path);
    if (!inode) throw new Error(`the file ${path} is missing`);
    return inode;
  }

  /** Puts an inode at `path`, in place of what is there, and makes the directories that lead to it. */
  link(path: string, inode: Inode<Data>): void {
    const names = namesOf(path);
    const name = names.pop();
    if (name === undefined) throw new Error("the root directory cannot be replaced");
    this.directory(names.join("/")).children.set(name, inode);
  }

  add(path: string, fields: Partial<Inode<Data>>): Inode<Data> {
    const inode = this.#inode(fields);
    this.link(path, inode);
    return inode;
  }

  file(path: string, content: Data | string, permissions = 0o644): void {
    this.add(path, { data: typeof content === "string" ? this.encode(content) : content, permissions });
  }

  symlink(path: string, target: string): void {
    this.add(path, { type: FileType.symlink, permissions: 0o777, data: this.encode(target) });
  }

  /** Makes the directory if it is missing. One that exists keeps its entries. */
  directory(path: string, fields: Partial<Inode<Data>> = {}): Inode<Data> {
    const inode = this.find(path) ?? this.add(path, { type: FileType.directory });
    if (inode.type !== FileType.directory) throw new Error(`${path} is not a directory`);
    return Object.assign(inode, fields);
  }

  /** Every entry under `path`, in a fixed order, with each directory before its entries. */
  *walk(path = ""): Generator<[path: string, inode: Inode<Data>]> {
    for (const [name, inode] of sortedEntries(this.get(path))) {
      const child = path === "" ? name : `${path}/${name}`;
      yield [child, inode];
      if (inode.type === FileType.directory) yield* this.walk(child);
    }
  }

  /** A text as the content of a file. */
  protected encode(text: string): Data {
    return new TextEncoder().encode(text) as Content as Data;
  }

  #inode(fields: Partial<Inode<Data>>): Inode<Data> {
    return {
      type: FileType.file,
      permissions: fields.type === FileType.directory ? 0o755 : 0o644,
      uid: 0,
      gid: 0,
      mtime: this.mtime,
      data: this.encode(""),
      major: 0,
      minor: 0,
      children: new Map(),
      ...fields,
    };
  }
}

export function sortedEntries<Data>(directory: Inode<Data>): [string, Inode<Data>][] {
  return [...directory.children].sort(([a], [b]) => (a < b ? -1 : 1));
}
