import { constants, typeOf, VolumeError } from "../../../volume/linux.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import type { Volume } from "../../../volume/volume.ts";
import { isMissing, lstatIfThere } from "../../../volume/whole-files.ts";
import { hasMovedTo, type Node, type Nodes, type Place } from "./nodes.ts";
import { search } from "./search.ts";

export interface Located {
  readonly path: Path;
  readonly stat: Stat;
}

/** How often a request is tried when the host keeps moving its directory away under it. */
const MAX_ATTEMPTS = 32;
/**
 * A search can miss a file that moves meanwhile, and a file can leave the volume and come back, so a failure is never final. A small
 * search is repeated at once. After a large one there is a rest of many times its length.
 */
const SMALL_SEARCH_ENTRIES = 1000;
const REST_PER_SEARCH = 50;

/** ESTALE makes Linux look the path up again. */
export function stale(): never {
  throw new VolumeError("ESTALE");
}

/** Finds the path that a file of the guest's has now. The host may have moved or replaced it, or any directory above it. */
export class Locator {
  readonly #volume: Volume;
  readonly #nodes: Nodes;

  constructor(volume: Volume, nodes: Nodes) {
    this.#volume = volume;
    this.#nodes = nodes;
  }

  /** A directory is followed to wherever it has moved. Any other file is looked for only under the names that it is known by. */
  find(node: Node): Promise<Located | undefined> {
    return node.identity?.type === constants.S_IFDIR ? this.follow(node) : this.#underKnownName(node);
  }

  /** Finds a file of any type wherever it has moved within the volume. */
  async follow(node: Node): Promise<Located | undefined> {
    let found = await this.#underKnownName(node);
    const start = performance.now();
    if (found || node.isGone || !node.identity || start < (node.nextSearch ?? 0)) return found;
    for (let attempt = 0, misses = 0; !found && attempt < MAX_ATTEMPTS && misses < 2; attempt++) {
      const parent = node.places[0]?.parent ?? node.lostFrom;
      const { path, entries } = await search(this.#volume, (parent && this.#nodes.pathOf(parent)) ?? [], (stat) => hasMovedTo(node, stat));
      if (path) await this.#learn(path);
      found = await this.#underKnownName(node);
      if (path || found) continue;
      misses++;
      if (entries <= SMALL_SEARCH_ENTRIES) continue;
      node.nextSearch = performance.now() + REST_PER_SEARCH * (performance.now() - start);
      break;
    }
    found ??= await this.#successor(node);
    return found;
  }

  /** Looks a name up. The guest has just asked for the directory's attributes, so its path is checked again only if the name is missing. */
  async lookUp({ parent, name }: Place): Promise<Stat> {
    let directory = this.#nodes.pathOf(parent);
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const stat = directory && (await lstatIfThere(this.#volume, [...directory, name]));
      if (stat) return stat;
      const before = directory;
      directory = await this.#directory(parent);
      if (directory.join("/") === before?.join("/")) break;
    }
    throw new VolumeError("ENOENT");
  }

  at<Result>({ parent, name }: Place, use: (path: Path) => Promise<Result>): Promise<Result> {
    return this.within(parent, (directory) => use([...directory, name]));
  }

  /** Calls `use` with the path of a directory. If that has moved in the meantime, `use` is called again with the new path. */
  async within<Result>(parent: Node, use: (path: Path) => Promise<Result>): Promise<Result> {
    let directory = await this.#directory(parent);
    for (let attempt = 1; ; attempt++) {
      try {
        return await use(directory);
      } catch (error) {
        if (!isMissing(error) || attempt === MAX_ATTEMPTS) throw error;
        const before = directory;
        directory = await this.#directory(parent);
        if (directory.join("/") === before.join("/")) throw error;
      }
    }
  }

  /** Whether the name still leads to the node's file. */
  async isAt(node: Node, place: Place): Promise<boolean> {
    return (await this.#lookAt(node, place).catch(() => undefined)) !== undefined;
  }

  async #directory(node: Node): Promise<Path> {
    const found = node === this.#nodes.root ? { path: [] } : await this.find(node);
    if (!found) throw new VolumeError("ENOENT");
    return found.path;
  }

  async #lookAt(node: Node, place: Place): Promise<Located | undefined> {
    const path = this.#nodes.pathOf(node, place);
    const stat = path && (await lstatIfThere(this.#volume, path));
    return path && stat && this.#nodes.recognises(node, stat) ? { path, stat } : undefined;
  }

  async #underKnownName(node: Node): Promise<Located | undefined> {
    if (node === this.#nodes.root) {
      const stat = await this.#volume.lstat([]);
      this.#nodes.bind(node, stat);
      return { path: [], stat };
    }
    for (const place of node.places) {
      const found = await this.#lookAt(node, place);
      if (found) return found;
    }
    return undefined;
  }

  async #learn(path: Path): Promise<void> {
    let parent = this.#nodes.root;
    for (const [depth, name] of path.entries()) {
      const stat = await lstatIfThere(this.#volume, path.slice(0, depth + 1));
      if (!stat) return;
      parent = this.#nodes.seen({ parent, name }, stat);
    }
  }

  /** A file that was deleted while the machine was a snapshot is replaced by the one that has its name now. */
  async #successor(node: Node): Promise<Located | undefined> {
    const path = node.stat ? undefined : this.#nodes.pathOf(node);
    const stat = path && (await lstatIfThere(this.#volume, path));
    if (!path || !stat || typeOf(stat) !== node.identity?.type) return undefined;
    this.#nodes.bind(node, stat);
    return { path, stat };
  }
}
