import type { Inode, NewInode, Path, Stat, StatFs, Store, StoreFile } from "./store.ts";

/** A store that is opened by the first request to it. If that fails, so does the request, and the next tries again. */
export class DeferredStore implements Store {
  readonly #open: () => Promise<Store>;
  #store: Store | undefined;

  constructor(open: () => Promise<Store>) {
    this.#open = open;
  }

  async find(path: Path): Promise<Stat | undefined> {
    return (await this.#opened()).find(path);
  }

  async inode(path: Path): Promise<Inode> {
    return (await this.#opened()).inode(path);
  }

  async open(path: Path, writable: boolean): Promise<StoreFile> {
    return (await this.#opened()).open(path, writable);
  }

  async readlink(path: Path): Promise<string> {
    return (await this.#opened()).readlink(path);
  }

  async create(path: Path, inode: NewInode): Promise<void> {
    return (await this.#opened()).create(path, inode);
  }

  async link(from: Path, to: Path): Promise<void> {
    return (await this.#opened()).link(from, to);
  }

  async remove(path: Path): Promise<void> {
    return (await this.#opened()).remove(path);
  }

  async rename(from: Path, to: Path, whiteout?: NewInode): Promise<void> {
    return (await this.#opened()).rename(from, to, whiteout);
  }

  async exchange(first: Path, second: Path): Promise<void> {
    return (await this.#opened()).exchange(first, second);
  }

  async statfs(): Promise<StatFs> {
    return (await this.#opened()).statfs();
  }

  async sync(): Promise<void> {
    await this.#store?.sync();
  }

  async close(): Promise<void> {
    await this.#store?.close();
  }

  async #opened(): Promise<Store> {
    return (this.#store ??= await this.#open());
  }
}
