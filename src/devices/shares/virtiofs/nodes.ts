import { checkState } from "../../../base/saved-state.ts";
import { isDirectory, isFile, typeOf, VolumeError } from "../../../volume/linux.ts";
import { decodeName, encodeName } from "../../../volume/names.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import { ROOT_ID } from "./protocol.ts";

/** This is far more nodes than the largest guest has the memory to cache. */
const MAX_NODES = 4_000_000;
const MAX_DEPTH = 2048;

export interface Place {
  readonly parent: Node;
  readonly name: string;
}

export interface Identity {
  readonly id: bigint;
  readonly type: number;
  readonly birthtimeNs: bigint;
}

/** A file that the guest's kernel knows of, or a directory on the way to one. */
export interface Node {
  readonly id: number;
  /** How many times the guest has been given the node, less the times that it has forgotten it. */
  lookups: number;
  /** The names that it was found under, the latest first. */
  places: Place[];
  children?: Map<string, Node>;
  /** This is unknown after a restore into a copy of the folder. It is then taken from the first file found under the node's name. */
  identity?: Identity;
  /** The file's attributes, as last seen. */
  stat?: Stat;
  /** The directory that it was in when another file took its name. */
  lostFrom?: Node;
  /** The guest has removed its last name. */
  isGone?: boolean;
  /** After a search for it has failed, the earliest time for the next. */
  nextSearch?: number;
  /** The file's versions when the guest's cached pages were last checked: by an open, and by a read. */
  versionAtOpen?: string;
  versionAtRead?: string;
}

interface SavedNodes {
  nodes: { id: bigint; lookups: bigint; places: { parent: bigint; name: Uint8Array }[]; identity?: Identity }[];
  nextNode: bigint;
  root?: Identity;
}

export function identityOf(stat: Stat): Identity {
  return { id: stat.id, type: typeOf(stat), birthtimeNs: BigInt.asIntN(64, stat.birthtimeNs) };
}

/**
 * Whether `stat` is the known file. A host reuses a deleted file's number, but for a file with a later time of birth. An earlier time is
 * accepted, because macOS can move that time back.
 */
export function isSame(known: Identity, stat: Stat): boolean {
  const { id, type, birthtimeNs } = identityOf(stat);
  return id === known.id && type === known.type && birthtimeNs <= known.birthtimeNs;
}

/** Whether a file found under a new name is the node's. Without a time of birth, a new directory that reuses the number must not pass. */
export function hasMovedTo({ identity, stat: before }: Node, stat: Stat): boolean {
  return identity !== undefined && isSame(identity, stat) && (stat.birthtimeNs !== 0n || isFile(stat) || stat.mtimeNs === before?.mtimeNs);
}

/** FUSE names files by number, and a volume by path. This is the map between them. */
export class Nodes {
  readonly root: Node = { id: ROOT_ID, lookups: 1, places: [] };
  readonly #byId = new Map([[ROOT_ID, this.root]]);
  readonly #byFileId = new Map<bigint, Node>();
  #nextId = ROOT_ID + 1;

  get size(): number {
    return this.#byId.size;
  }

  has({ id }: Node): boolean {
    return this.#byId.has(id);
  }

  get(id: number): Node {
    const node = this.#byId.get(id);
    if (!node) throw new VolumeError("ESTALE");
    return node;
  }

  /** Where the file was last seen. Undefined if it, or a directory above it, has lost its name. */
  pathOf(node: Node, place = node.places[0]): Path | undefined {
    if (node === this.root) return [];
    const path: string[] = [];
    // The host can move directories about so that our map of them has a loop.
    for (let at = place; at && path.push(at.name) <= MAX_DEPTH; at = at.parent.places[0]) {
      if (at.parent === this.root) return path.reverse();
    }
    return undefined;
  }

  /** Whether `stat` describes this node's file. If so, it is remembered. */
  recognises(node: Node, stat: Stat): boolean {
    if (node.identity && !isSame(node.identity, stat)) return false;
    this.bind(node, stat);
    return true;
  }

  /** Makes the node stand for this file from now on. */
  bind(node: Node, stat: Stat): void {
    if (node.identity?.id !== stat.id) this.#unindex(node);
    if (node !== this.root) this.#byFileId.set(stat.id, node);
    [node.identity, node.stat] = [identityOf(stat), stat];
  }

  /** The node for a file that is about to be given to the guest. A nameless file has no place. */
  found(place: Place | undefined, stat: Stat): Node {
    const node = this.seen(place, stat);
    node.lookups++;
    return node;
  }

  /** The node for a file, whether or not the guest will hear of it. */
  seen(place: Place | undefined, stat: Stat): Node {
    const [named, numbered] = [place?.parent.children?.get(place.name), this.#byFileId.get(stat.id)];
    let node = named && this.recognises(named, stat) ? named : place && numbered && hasMovedTo(numbered, stat) ? numbered : undefined;
    if (!node) {
      if (this.#byId.size >= MAX_NODES) throw new VolumeError("ENOMEM");
      node = { id: this.#nextId++, lookups: 0, places: [] };
      this.#byId.set(node.id, node);
    }
    this.bind(node, stat);
    if (named && named !== node) named.lostFrom = place?.parent;
    if (isDirectory(stat)) for (const old of node.places) this.detach(old);
    if (place) this.attach(place, node);
    return node;
  }

  /** Makes a name lead to `node`, or to nothing. */
  attach(place: Place, node: Node | undefined): void {
    this.detach(place);
    if (!node) return;
    (place.parent.children ??= new Map()).set(place.name, node);
    node.places = [place, ...node.places];
    node.isGone = node.lostFrom = node.nextSearch = undefined;
  }

  detach({ parent, name }: Place): Node | undefined {
    const node = parent.children?.get(name);
    parent.children?.delete(name);
    if (node) node.places = node.places.filter((place) => place.parent !== parent || place.name !== name);
    return node;
  }

  /** A directory stays for as long as the path of another node leads through it. */
  forget(id: number, lookups: number): void {
    const forgotten = this.#byId.get(id);
    if (!forgotten || forgotten === this.root) return;
    forgotten.lookups = Math.max(0, forgotten.lookups - lookups);
    const unused = [forgotten];
    for (const node of unused) {
      if (node.lookups > 0 || node.children?.size) continue;
      for (const place of node.places) {
        this.detach(place);
        unused.push(place.parent);
      }
      this.#byId.delete(node.id);
      this.#unindex(node);
    }
  }

  save(): SavedNodes {
    const nodes = [...this.#byId.values()].slice(1).map(({ id, lookups, places, identity }) => ({
      id: BigInt(id),
      lookups: BigInt(lookups),
      places: places
        .filter(({ parent }) => this.has(parent))
        .map(({ parent, name }) => ({ parent: BigInt(parent.id), name: encodeName(name) })),
      identity,
    }));
    return { nodes, nextNode: BigInt(this.#nextId), root: this.root.identity };
  }

  /** `rootNow` describes the folder that is attached now, which may be a copy of the one that was saved. */
  restore({ nodes, nextNode, root }: SavedNodes, rootNow: Stat | undefined): void {
    this.#nextId = Number(nextNode);
    checkState(nextNode > ROOT_ID && nodes.every(({ id }) => id > ROOT_ID && id < nextNode), "a shared file's number");
    const isSameFolder = root && rootNow && rootNow.birthtimeNs !== 0n && isSame(root, rootNow);
    if (rootNow) this.bind(this.root, rootNow);
    for (const { id, lookups, identity } of nodes) {
      const node: Node = { id: Number(id), lookups: Number(lookups), places: [], identity: isSameFolder ? identity : undefined };
      this.#byId.set(node.id, node);
      if (node.identity) this.#byFileId.set(node.identity.id, node);
    }
    for (const { id, places } of nodes) {
      for (const { parent, name } of places.toReversed()) {
        checkState(this.#byId.has(Number(parent)), "a shared file's directory");
        this.attach({ parent: this.get(Number(parent)), name: decodeName(name) }, this.get(Number(id)));
      }
    }
  }

  #unindex(node: Node): void {
    if (node.identity && this.#byFileId.get(node.identity.id) === node) this.#byFileId.delete(node.identity.id);
  }
}
