import { constants, O_ACCMODE, VolumeError } from "../../../volume/linux.ts";
import type { OpenFile } from "../../../volume/open-file.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import type { Volume } from "../../../volume/volume.ts";
import { type LeaseOptions, Leases } from "./leases.ts";
import { Locator, stale } from "./locator.ts";
import { MappedPages } from "./mapped-pages.ts";
import { type Node, Nodes } from "./nodes.ts";

const { O_RDONLY, O_RDWR } = constants;

/** This limits the names kept for all of a mount's open directories together, apart from the one that was read last. */
export const MAX_LISTED_NAMES = 1_000_000;

export interface Handle {
  readonly node: Node;
  /** The flags with which the file would be opened again. */
  readonly flags: number;
  /** Undefined for a file that has gone. Handles of a file that has no name may share one. */
  file: OpenFile | undefined;
  /** Whether the guest has written through it, and whether it has synced it. */
  wasWritten?: boolean;
  wasSynced?: boolean;
  /** A directory's names, as of the latest read from its start. */
  listing?: string[];
}

export interface SessionOptions extends LeaseOptions {
  /** Data that the guest was told had been written has not reached its file. */
  readonly onLoss: (error: unknown) => void;
}

export const isWritable = ({ flags }: Pick<Handle, "flags">): boolean => (flags & O_ACCMODE) !== O_RDONLY;
/** Only such a handle lets the guest change a file through a mapping. */
export const canMapForWriting = ({ flags }: Pick<Handle, "flags">): boolean => (flags & O_ACCMODE) === O_RDWR;

/** What one mount of a volume holds: the files that the guest knows of, and those that it has open. */
export class Session {
  readonly volume: Volume;
  readonly nodes = new Nodes();
  readonly handles = new Map<number, Handle>();
  readonly locator: Locator;
  readonly leases: Leases;
  readonly mappedPages = new MappedPages();
  nextHandle = 1;
  readonly #handlesByNode = new Map<Node, Set<Handle>>();
  readonly #onLoss: (error: unknown) => void;
  /** An upper bound on the number of names that the handles hold. */
  #listedNames = 0;

  constructor(volume: Volume, { onLoss, ...leaseOptions }: SessionOptions) {
    this.volume = volume;
    this.locator = new Locator(volume, this.nodes);
    this.leases = new Leases(leaseOptions);
    this.#onLoss = onLoss;
  }

  add(handle: Handle, id = this.nextHandle++): number {
    this.handles.set(id, handle);
    this.#handlesByNode.set(handle.node, (this.#handlesByNode.get(handle.node) ?? new Set<Handle>()).add(handle));
    return id;
  }

  async release(id: number): Promise<void> {
    const handle = this.handle(id);
    const { node, file } = handle;
    this.handles.delete(id);
    this.#handlesByNode.get(node)?.delete(handle);
    const others = this.handlesOf(node);
    if (others.length === 0) this.#handlesByNode.delete(node);
    if (!others.some(canMapForWriting)) this.mappedPages.unwatch(node.id);
    if (file && !others.some((other) => other.file === file)) await this.storing(handle, () => file.close());
  }

  handlesOf(node: Node): Handle[] {
    return [...(this.#handlesByNode.get(node) ?? [])];
  }

  /** Runs a step that stores data which the guest has already written. A failure is reported to the machine's owner. */
  async storing(handle: Handle, step: () => Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      if (isWritable(handle)) this.#onLoss(error);
      throw error;
    }
  }

  handle(id: number): Handle {
    const handle = this.handles.get(id);
    if (!handle) throw new VolumeError("EBADF");
    return handle;
  }

  file(id: number): OpenFile {
    return this.handle(id).file ?? stale();
  }

  /** Reads an open directory's names, and keeps them with its handle. */
  async list(id: number): Promise<string[]> {
    const names = (await this.file(id).readdir()).map(({ name }) => name);
    this.#listedNames += names.length;
    if (this.#listedNames > MAX_LISTED_NAMES) this.#limitListings(names.length);
    return (this.handle(id).listing = names);
  }

  openFileOf(node: Node): OpenFile | undefined {
    for (const { file } of this.#handlesByNode.get(node) ?? []) if (file) return file;
    return undefined;
  }

  /** Acts on a file by its name, or else through a handle, as for a file that was unlinked while open. */
  async reach<Result>(
    node: Node,
    byName: (path: Path, stat: Stat) => Result | Promise<Result>,
    byHandle: (file: OpenFile) => Promise<Result>,
    otherwise: () => Result = stale,
  ): Promise<Result> {
    const file = this.openFileOf(node);
    const found = await this.locator.find(node).catch((error: unknown) => {
      if (!file) throw error;
    });
    return found ? byName(found.path, found.stat) : file ? byHandle(file) : otherwise();
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.handles.keys()].map((id) => this.release(id)));
  }

  /** The oldest handles lose their names first, and read them again if the guest goes on with them. */
  #limitListings(added: number): void {
    this.#listedNames = added;
    for (const handle of [...this.handles.values()].reverse()) {
      const count = handle.listing?.length ?? 0;
      if (this.#listedNames + count > MAX_LISTED_NAMES) handle.listing = undefined;
      else this.#listedNames += count;
    }
  }
}
