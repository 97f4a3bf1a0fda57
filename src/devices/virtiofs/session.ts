import { VolumeError } from "../../volume/linux.ts";
import type { OpenFile } from "../../volume/open-file.ts";
import type { Path, Stat } from "../../volume/store.ts";
import type { Volume } from "../../volume/volume.ts";
import { lstatIfThere } from "../../volume/whole-files.ts";
import { type Node, Nodes } from "./nodes.ts";

/** In all of a mount's open directories together, but for the one that was read last. */
export const MAX_LISTED_NAMES = 1_000_000;

export interface Handle {
  readonly node: Node;
  /** As the file would be opened again. */
  readonly flags: number;
  /** Undefined for a file that a restore could not find. */
  readonly file: OpenFile | undefined;
  /** A directory's names, as of the latest read from its start. */
  listing?: string[];
}

/** What one mount of a volume holds: the files that the guest knows of, and those that it has open. */
export class Session {
  readonly volume: Volume;
  readonly nodes = new Nodes();
  readonly handles = new Map<number, Handle>();
  nextHandle = 1;
  /** At least as many as the handles hold. */
  #listedNames = 0;

  constructor(volume: Volume) {
    this.volume = volume;
  }

  handle(id: number): Handle {
    const handle = this.handles.get(id);
    if (!handle) throw new VolumeError("EBADF");
    return handle;
  }

  file(id: number): OpenFile {
    const { file } = this.handle(id);
    if (!file) throw new VolumeError("ESTALE");
    return file;
  }

  /** Reads an open directory's names, and keeps them with its handle. */
  async list(id: number): Promise<string[]> {
    const names = (await this.file(id).readdir()).map(({ name }) => name);
    this.#listedNames += names.length;
    if (this.#listedNames > MAX_LISTED_NAMES) this.#limitListings(names.length);
    return (this.handle(id).listing = names);
  }

  /** A name that still leads to this very file, if one is known. The host may have changed any of them. */
  async findName(node: Node): Promise<{ path: Path; stat: Stat } | undefined> {
    if (node === this.nodes.root) return { path: [], stat: await this.volume.lstat([]) };
    for (const place of node.places) {
      const path = place.parent.places.length > 0 || place.parent === this.nodes.root ? this.nodes.pathAt(place) : undefined;
      const stat = path && (await lstatIfThere(this.volume, path));
      if (path && stat && this.nodes.recognises(node, stat)) return { path, stat };
    }
    return undefined;
  }

  /** ESTALE makes Linux look the path up again. */
  async locate(node: Node): Promise<{ path: Path; stat: Stat }> {
    const found = await this.findName(node);
    if (!found) throw new VolumeError("ESTALE");
    return found;
  }

  openFileOf(node: Node): OpenFile | undefined {
    for (const handle of this.handles.values()) if (handle.node === node && handle.file) return handle.file;
    return undefined;
  }

  /** Acts on a file by its name, or else through a handle, as for a file that was unlinked while open. */
  async reach<Result>(
    node: Node,
    byName: (path: Path, stat: Stat) => Result | Promise<Result>,
    byHandle: (file: OpenFile) => Promise<Result>,
  ): Promise<Result> {
    const found = await this.findName(node).catch((error: unknown) => {
      if (!this.openFileOf(node)) throw error;
    });
    if (found) return byName(found.path, found.stat);
    const file = this.openFileOf(node);
    if (!file) throw new VolumeError("ESTALE");
    return byHandle(file);
  }

  async close(): Promise<void> {
    const files = [...this.handles.values()].map(({ file }) => file?.close());
    this.handles.clear();
    await Promise.allSettled(files);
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
