import { GiB, MiB } from "../../base/size.ts";
import { BLOCK_SIZE, isDirectory, isFile, VolumeError } from "../linux.ts";
import { MemoryContent, Quota } from "../memory-content.ts";
import type { Awaitable, Defaults, Inode, NewInode, Path, Stat, StatFs, Store, StoreFile } from "../store.ts";
import { temporaryPath } from "../store.ts";
import { Catalog, isStoredAt, type Node, type Place, type Records } from "./catalog.ts";
import { HandleContent, type OnWritten } from "./content.ts";
import { createEntry, getEntry, type Handle, listEntries, moveFile, removeEntry } from "./folder.ts";

/** This limits the memory for all the files that are open and have no name left. */
const UNLINKED_QUOTA = 1 * GiB;
/** A browser says nothing of a picked folder's disk, and programs refuse to write where no space is free. */
const UNKNOWN_SPACE = { quota: 1024 * GiB, usage: 0 };

export type SpaceEstimate = () => Promise<{ quota?: number; usage?: number }>;

/**
 * The store of a folder that a browser gives a handle to: OPFS, or one that the user picked. Regular files and directories are real, and
 * everything else is in the catalog. If the two disagree on whether a file exists, the folder is right.
 */
export class HandleStore implements Store {
  readonly #catalog: Catalog;
  readonly #space: SpaceEstimate;
  readonly #unlinked = new Quota(UNLINKED_QUOTA);
  /** The files that have been written since their last durable flush. */
  readonly #unsynced = new Set<Node>();

  static async open(folder: FileSystemDirectoryHandle, records: Records, defaults: Defaults, space?: SpaceEstimate): Promise<Store> {
    return new HandleStore(folder, new Catalog(records, await records.load(), defaults), space);
  }

  private constructor(folder: FileSystemDirectoryHandle, catalog: Catalog, space: SpaceEstimate = async () => ({})) {
    this.#catalog = catalog;
    this.#space = space;
    catalog.root.body.handle = folder;
  }

  async find(path: Path): Promise<Stat | undefined> {
    const node = path.length === 0 ? this.#catalog.root : await this.#lookUp(await this.#place(path));
    return node && this.#stat(node);
  }

  async inode(path: Path): Promise<Inode> {
    return this.#inode(await this.#get(path));
  }

  async open(path: Path): Promise<StoreFile> {
    const node = await this.#get(path);
    const onWritten: OnWritten = ({ lastModified }, byHostToo) => {
      node.body.seenModified = lastModified;
      if (byHostToo) node.modified();
      this.#catalog.changed(node);
    };
    const content = (): HandleContent | MemoryContent =>
      (node.body.content ??= new HandleContent(() => this.#handle(node) as Promise<FileSystemFileHandle>, onWritten));
    const changing = async <Result>(change: (bytes: HandleContent | MemoryContent) => Awaitable<Result>): Promise<Result> => {
      const result = await change(content());
      this.#unsynced.add(node);
      node.modified();
      this.#catalog.changed(node);
      return result;
    };
    node.opens++;
    return {
      ...this.#inode(node),
      list: () => this.#list(node),
      read: (target, position) => content().read(target, position),
      write: (source, position) => changing((bytes) => bytes.write(source, position)),
      append: (source) => changing((bytes) => (bytes instanceof MemoryContent ? bytes.write(source, bytes.size) : bytes.write(source))),
      truncate: (size) => changing((bytes) => bytes.truncate(size)),
      flush: async (durable) => {
        await this.#settle(node, durable);
        if (durable) await this.#catalog.save();
      },
      close: async () => {
        if (--node.opens === 0 && node.body.content instanceof MemoryContent) node.body.content.truncate(0);
        await this.#settle(node);
      },
    };
  }

  async readlink(path: Path): Promise<string> {
    return (await this.#get(path)).target ?? "";
  }

  async create(path: Path, inode: NewInode): Promise<void> {
    const place = await this.#place(path);
    const kind = isFile(inode) ? "file" : isDirectory(inode) ? "directory" : undefined;
    const handle = kind && (await createEntry(await this.#folder(place.parent), place.name, kind));
    this.#touch(place, this.#catalog.add(place, inode, { owned: true, handle }));
  }

  async link(from: Path, to: Path): Promise<void> {
    const [node, place] = [await this.#get(from), await this.#place(to)];
    this.#catalog.attach(place, node);
    this.#touch(place, node);
  }

  async remove(path: Path): Promise<void> {
    const [node, place] = [await this.#get(path), await this.#place(path)];
    await this.#checkEmpty(node);
    await this.#unlink(place, node);
  }

  async rename(from: Path, to: Path, whiteout?: NewInode): Promise<void> {
    const [node, source, target] = [await this.#get(from), await this.#place(from), await this.#place(to)];
    const replaced = target.parent.children.get(target.name);
    if (replaced) await this.#checkEmpty(replaced);
    // One file takes another's place in a single step, so that a failure leaves the old one.
    const overwrites = replaced?.names === 1 && isFile(replaced) && isStoredAt(node, source.parent, source.name);
    if (overwrites) await this.#keepIfOpen(replaced);
    else if (replaced) await this.#unlink(target, replaced);
    await this.#move(source, target, node);
    this.#touch(source, node);
    this.#touch(target, node);
    if (whiteout) await this.create(from, whiteout);
  }

  async exchange(first: Path, second: Path): Promise<void> {
    const aside = temporaryPath(first.slice(0, -1));
    await this.rename(first, aside);
    await this.rename(second, first).catch(async (error: unknown) => {
      await this.rename(aside, first);
      throw error;
    });
    await this.rename(aside, second);
  }

  async statfs(): Promise<StatFs> {
    const { quota, usage } = { ...UNKNOWN_SPACE, ...(await this.#space()) };
    const [blocks, freeBlocks] = [Math.floor(quota / BLOCK_SIZE), Math.floor(Math.max(0, quota - usage) / BLOCK_SIZE)];
    return { blockSize: BLOCK_SIZE, blocks, freeBlocks, files: blocks, freeFiles: freeBlocks };
  }

  async sync(): Promise<void> {
    const results = await Promise.allSettled([...this.#unsynced].map((node) => this.#settle(node, true)));
    await this.#catalog.save();
    for (const result of results) if (result.status === "rejected") throw result.reason;
  }

  close(): Promise<void> {
    return this.#catalog.close();
  }

  #inode(node: Node): Inode {
    return {
      stat: () => this.#stat(node),
      xattrs: () => node.xattrs,
      update: (changes) => {
        node.update(changes);
        node.body.owned ||= [changes.mode, changes.uid, changes.gid].some((value) => value !== undefined);
        this.#catalog.changed(node);
      },
    };
  }

  /** The directories on the path are taken from the catalog unchecked. If one has gone, that shows when it is used. */
  async #get(path: Path): Promise<Node> {
    let node = this.#catalog.root;
    for (const name of path) {
      const child = node.children.get(name) ?? (await this.#lookUp({ parent: node, name }));
      if (!child) throw new VolumeError("ENOENT", path.join("/"));
      node = child;
    }
    return node;
  }

  async #place(path: Path): Promise<Place> {
    const parent = await this.#get(path.slice(0, -1));
    if (!isDirectory(parent)) throw new VolumeError("ENOTDIR", path.join("/"));
    return { parent, name: path.at(-1)! };
  }

  async #handle(node: Node): Promise<Handle> {
    const [home] = node.body.places;
    node.body.handle ??= home && (await getEntry(await this.#folder(home.parent), home.name));
    if (node.body.handle?.kind !== (isFile(node) ? "file" : "directory")) throw new VolumeError("ENOENT", home?.name);
    return node.body.handle;
  }

  #folder(node: Node): Promise<FileSystemDirectoryHandle> {
    return this.#handle(node) as Promise<FileSystemDirectoryHandle>;
  }

  async #lookUp(place: Place): Promise<Node | undefined> {
    return this.#reconcile(place, await getEntry(await this.#folder(place.parent), place.name));
  }

  async #list(node: Node): Promise<string[]> {
    if (node.names === 0) return [];
    const entries = await listEntries(await this.#folder(node));
    for (const name of new Set([...node.children.keys(), ...entries.keys()])) {
      this.#reconcile({ parent: node, name }, entries.get(name));
    }
    return [...node.children.keys()];
  }

  /** Brings the catalog into line with what the folder has at a name. */
  #reconcile(place: Place, handle: Handle | undefined): Node | undefined {
    const known = place.parent.children.get(place.name);
    if (known) {
      const expected = !isStoredAt(known, place.parent, place.name) ? undefined : isFile(known) ? "file" : "directory";
      if (handle?.kind === expected) return known;
      this.#catalog.forget(place);
    }
    if (known || handle) place.parent.modified();
    return handle && this.#catalog.add(place, this.#catalog.defaultsFor(handle.kind), { owned: false, handle, seenModified: -1 });
  }

  async #stat(node: Node): Promise<Stat> {
    const { body } = node;
    if (!isFile(node)) return node.stat();
    const pendingSize = body.content instanceof MemoryContent ? body.content.size : await body.content?.pendingSize();
    node.size = pendingSize ?? node.size;
    if (pendingSize !== undefined || node.names === 0) return node.stat();
    const { size, lastModified } = await ((await this.#handle(node)) as FileSystemFileHandle).getFile();
    node.size = size;
    if (lastModified !== body.seenModified) {
      // Undefined means that the latest write was ours, and its time is known exactly.
      if (body.seenModified !== undefined) node.update({ mtimeNs: BigInt(Math.round(lastModified)) * 1_000_000n });
      body.seenModified = lastModified;
      this.#catalog.changed(node);
    }
    return node.stat();
  }

  /** Finishes our writes, and notes their time so that the host's next one can be told from them. */
  async #settle(node: Node, durable = false): Promise<void> {
    if (durable || node.names === 0) this.#unsynced.delete(node);
    await node.body.content?.flush(durable);
    if (isFile(node) && node.body.seenModified === undefined) await this.#stat(node);
  }

  #touch({ parent }: Place, node: Node): void {
    parent.modified();
    node.update({});
    for (const each of [parent, node]) this.#catalog.changed(each);
  }

  async #checkEmpty(node: Node): Promise<void> {
    if (isDirectory(node) && (await this.#list(node)).length > 0) throw new VolumeError("ENOTEMPTY");
  }

  async #keepIfOpen(node: Node): Promise<void> {
    if (node.opens === 0 || !isFile(node)) return;
    await this.#settle(node);
    const source = new HandleContent(() => this.#handle(node) as Promise<FileSystemFileHandle>);
    const { size } = await this.#stat(node);
    if (size > this.#unlinked.size - this.#unlinked.used - MiB) {
      throw new VolumeError("EBUSY", "the file is open, and too large to keep in memory");
    }
    const copy = new MemoryContent(this.#unlinked);
    const buffer = new Uint8Array(Math.min(size, 8 * MiB));
    for (let at = 0; at < size; at += buffer.length) copy.write(buffer.subarray(0, await source.read(buffer, at)), at);
    node.body.content = copy;
  }

  async #unlink(place: Place, node: Node): Promise<void> {
    const heir = node.body.places[1];
    if (isStoredAt(node, place.parent, place.name)) {
      if (heir) {
        await this.#moveBytes(place, heir, node);
      } else {
        await this.#keepIfOpen(node);
        await removeEntry(await this.#folder(place.parent), place.name);
      }
    }
    this.#catalog.detach(place);
    if (node.names === 0) this.#unsynced.delete(node);
    this.#touch(place, node);
  }

  async #moveBytes(source: Place, target: Place, node: Node): Promise<void> {
    await this.#settle(node);
    await this.#stat(node);
    await moveFile(await this.#folder(source.parent), source.name, await this.#folder(target.parent), target.name);
    node.body.handle = node.body.seenModified = undefined;
  }

  /** A browser cannot move a directory, so its entries move one by one. A failure leaves each in one of the two. */
  async #move(source: Place, target: Place, node: Node): Promise<void> {
    const isHome = isStoredAt(node, source.parent, source.name);
    if (isDirectory(node)) {
      const handle = await createEntry(await this.#folder(target.parent), target.name, "directory");
      const copy = this.#catalog.add(target, node, { owned: node.body.owned, handle });
      for (const name of await this.#list(node)) {
        await this.#move({ parent: node, name }, { parent: copy, name }, node.children.get(name)!);
      }
      await removeEntry(await this.#folder(source.parent), source.name);
      // The directory keeps its identity, so it takes back the entries.
      for (const [name, child] of copy.children) {
        const wasHome = isStoredAt(child, copy, name);
        this.#catalog.detach({ parent: copy, name });
        this.#catalog.attach({ parent: node, name }, child, wasHome);
      }
      node.body.handle = handle;
    } else if (isHome) {
      await this.#moveBytes(source, target, node);
    }
    this.#catalog.detach(target);
    this.#catalog.detach(source);
    this.#catalog.attach(target, node, isHome);
    await this.#settle(node);
  }
}
