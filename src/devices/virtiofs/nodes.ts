import { checkState } from "../../base/saved-state.ts";
import { isDirectory, VolumeError } from "../../volume/linux.ts";
import { decodeName, encodeName } from "../../volume/names.ts";
import type { Path, Stat } from "../../volume/store.ts";
import { ROOT_ID } from "./protocol.ts";
import type { FuseState_Node } from "./state_pb.ts";

/** Far more than the largest guest has the memory to cache. */
const MAX_NODES = 4_000_000;
const MAX_DEPTH = 2048;

export interface Place {
  readonly parent: Node;
  readonly name: string;
}

/** A file that the guest's kernel knows of. */
export interface Node {
  readonly id: number;
  /** How many times the guest has been given it, and has not forgotten. */
  lookups: number;
  /** The names that it was found under, the latest first. */
  places: Place[];
  children?: Map<string, Node>;
  /** As last seen. After a restore it is unknown, since the folder may be a copy of the one that was saved. */
  stat?: Stat;
  /** What the file was like when the guest last opened it, and so may have cached. */
  versionAtOpen?: string;
}

type SavedNode = Omit<FuseState_Node, "$typeName" | "places"> & { places: { parent: bigint; name: Uint8Array }[] };

/** A host reuses the numbers of files that are gone. */
function identityOf({ id, birthtimeNs, mode }: Stat): string {
  return `${id} ${birthtimeNs} ${mode >> 12}`;
}

/** FUSE names files by number, and a volume by path. This is the map between them. */
export class Nodes {
  readonly root: Node = { id: ROOT_ID, lookups: 1, places: [] };
  readonly #byId = new Map([[ROOT_ID, this.root]]);
  readonly #byIdentity = new Map<string, Node>();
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

  pathAt({ parent, name }: Place): Path {
    return [...this.pathOf(parent), name];
  }

  pathOf(node: Node): Path {
    const path: string[] = [];
    for (let at = node; at !== this.root; at = at.places[0].parent) {
      // The host can move directories about so that our map of them has a loop.
      if (!at.places[0] || path.push(at.places[0].name) > MAX_DEPTH) throw new VolumeError("ESTALE");
    }
    return path.reverse();
  }

  /** Whether `stat` describes this node's file. If so, it is remembered. */
  recognises(node: Node, stat: Stat): boolean {
    if (node !== this.root && node.stat && identityOf(node.stat) !== identityOf(stat)) return false;
    if (!node.stat) this.#byIdentity.set(identityOf(stat), node);
    node.stat = stat;
    return true;
  }

  /** The node for a file that is about to be given to the guest. */
  found(place: Place, stat: Stat): Node {
    const known = place.parent.children?.get(place.name);
    let node = known && this.recognises(known, stat) ? known : this.#byIdentity.get(identityOf(stat));
    if (!node || node === this.root) {
      if (this.#byId.size >= MAX_NODES) throw new VolumeError("ENOMEM");
      node = { id: this.#nextId++, lookups: 0, places: [] };
      this.#byId.set(node.id, node);
    }
    this.recognises(node, stat);
    if (isDirectory(stat)) for (const old of node.places) this.detach(old);
    this.attach(place, node);
    node.lookups++;
    return node;
  }

  /** Gives a name to `node`, or to nothing. */
  attach(place: Place, node: Node | undefined): void {
    this.detach(place);
    if (!node) return;
    (place.parent.children ??= new Map()).set(place.name, node);
    node.places = [place, ...node.places];
  }

  detach({ parent, name }: Place): Node | undefined {
    const node = parent.children?.get(name);
    parent.children?.delete(name);
    if (node) node.places = node.places.filter((place) => place.parent !== parent || place.name !== name);
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.#byId.get(id);
    if (!node || node === this.root || (node.lookups -= lookups) > 0) return;
    for (const place of node.places) this.detach(place);
    for (const name of node.children?.keys() ?? []) this.detach({ parent: node, name });
    this.#byId.delete(id);
    if (node.stat && this.#byIdentity.get(identityOf(node.stat)) === node) this.#byIdentity.delete(identityOf(node.stat));
  }

  save(): { nodes: SavedNode[]; nextNode: bigint } {
    const nodes = [...this.#byId.values()].slice(1).map(({ id, lookups, places }) => ({
      id: BigInt(id),
      lookups: BigInt(lookups),
      places: places.map(({ parent, name }) => ({ parent: BigInt(parent.id), name: encodeName(name) })),
    }));
    return { nodes, nextNode: BigInt(this.#nextId) };
  }

  restore({ nodes, nextNode }: { nodes: SavedNode[]; nextNode: bigint }): void {
    this.#nextId = Number(nextNode);
    checkState(nextNode > ROOT_ID && nodes.every(({ id }) => id > ROOT_ID && id < nextNode), "a shared file's number");
    for (const { id, lookups } of nodes) this.#byId.set(Number(id), { id: Number(id), lookups: Number(lookups), places: [] });
    for (const { id, places } of nodes) {
      for (const { parent, name } of places.toReversed()) {
        checkState(this.#byId.has(Number(parent)), "a shared file's directory");
        this.attach({ parent: this.get(Number(parent)), name: decodeName(name) }, this.get(Number(id)));
      }
    }
  }
}
