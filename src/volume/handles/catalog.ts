// What a browser's folder cannot hold: ids, owners, modes, times, attributes, links and special files.
import * as z from "zod";
import { constants, isDirectory, isFile, VolumeError } from "../linux.ts";
import type { Defaults, NewInode } from "../store.ts";
import { TreeNode } from "../tree.ts";
import type { MemoryContent } from "../memory-content.ts";
import type { HandleContent } from "./content.ts";
import type { Handle } from "./folder.ts";

/** A table that lasts, kept outside the folder. */
export interface Records {
  load(): Promise<Map<string, unknown>>;
  /** Saves all the changes or none. A value of `undefined` deletes a record. */
  save(changes: ReadonlyMap<string, unknown>): Promise<void>;
  close(): void;
}

export interface Place {
  readonly parent: Node;
  readonly name: string;
}

export interface Body {
  /** The file's names. The real folder has a regular file or a directory only under the first of them. */
  places: Place[];
  /** Whether its mode and owner are its own, and not the volume's defaults. */
  owned: boolean;
  /** The folder's time for the file when last seen, in milliseconds. A different one means the host wrote to it. */
  seenModified?: number;
  handle?: Handle;
  /** A file that has lost its last name while open keeps its bytes in memory. */
  content?: HandleContent | MemoryContent;
}

export type Node = TreeNode<Body>;

const VERSION = 1;
const ROOT_ID = 1;

const NodeRecord = z.object({
  version: z.literal(VERSION),
  id: z.int(),
  inode: z.object({ mode: z.int(), uid: z.int(), gid: z.int(), rdev: z.int(), target: z.string().optional() }),
  times: z.object({ atimeNs: z.bigint(), mtimeNs: z.bigint(), ctimeNs: z.bigint(), birthtimeNs: z.bigint() }),
  xattrs: z.map(z.string(), z.instanceof(Uint8Array)),
  places: z.array(z.tuple([z.int(), z.string()])),
  owned: z.boolean(),
  seenModified: z.number().optional(),
});

function recordOf(node: Node): unknown {
  const { id, mode, uid, gid, rdev, target, atimeNs, mtimeNs, ctimeNs, birthtimeNs, xattrs } = node;
  const { places, owned, seenModified } = node.body;
  return {
    version: VERSION,
    id,
    inode: { mode, uid, gid, rdev, target },
    times: { atimeNs, mtimeNs, ctimeNs, birthtimeNs },
    xattrs,
    places: places.map(({ parent, name }) => [parent.id, name]),
    owned,
    seenModified,
  };
}

/** Whether the folder itself has an entry for this name of the node. */
export function isStoredAt(node: Node, parent: Node, name: string): boolean {
  const [home] = node.body.places;
  return (isFile(node) || isDirectory(node)) && home?.parent === parent && home.name === name;
}

/** The tree of a folder's files as last seen, and its copy in `Records`. */
export class Catalog {
  readonly root: Node;
  readonly #records: Records;
  readonly #defaults: Defaults;
  #dirty = new Set<Node>();
  #nextId = ROOT_ID + 1;
  #saving: Promise<void> = Promise.resolve();
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(records: Records, stored: ReadonlyMap<string, unknown>, defaults: Defaults) {
    this.#records = records;
    this.#defaults = defaults;
    const parsed = z.array(NodeRecord).safeParse([...stored.values()]);
    if (!parsed.success) throw new VolumeError("EIO", "the folder's metadata is damaged, or from a newer version");
    const nodes = new Map<number, Node>();
    for (const { id, inode, times, xattrs, owned, seenModified } of parsed.data) {
      const fields = owned ? inode : this.defaultsFor(isDirectory(inode) ? "directory" : "file");
      nodes.set(id, Object.assign(new TreeNode(id, fields, { places: [], owned, seenModified }), times, { xattrs }));
      this.#nextId = Math.max(this.#nextId, id + 1);
    }
    this.root = nodes.get(ROOT_ID) ?? new TreeNode(ROOT_ID, this.defaultsFor("directory"), { places: [], owned: false });
    this.root.names = 1;
    nodes.set(ROOT_ID, this.root);
    for (const { id, places } of parsed.data) {
      for (const [parentId, name] of places) {
        const parent = nodes.get(parentId);
        if (parent) this.attach({ parent, name }, nodes.get(id)!);
      }
    }
    this.#dirty.clear();
  }

  /** A browser does not say whether a file is executable, so all are. `fileMask` can change that. */
  defaultsFor(kind: Handle["kind"]): NewInode {
    const { uid, gid, fileMask, directoryMask } = this.#defaults;
    const mode = kind === "file" ? constants.S_IFREG | (0o755 & ~fileMask) : constants.S_IFDIR | (0o755 & ~directoryMask);
    return { mode, uid, gid, rdev: 0 };
  }

  add(place: Place, inode: NewInode, body: Omit<Body, "places">): Node {
    const node = new TreeNode(this.#nextId++, inode, { ...body, places: [] });
    this.attach(place, node);
    return node;
  }

  /** Gives the node a name. With `isHome`, this is the name under which the real folder has the file. */
  attach(place: Place, node: Node, isHome = false): void {
    place.parent.setChild(place.name, node);
    node.body.places.splice(isHome ? 0 : Infinity, 0, place);
    this.changed(node);
  }

  detach({ parent, name }: Place): void {
    const node = parent.setChild(name, undefined);
    if (!node) return;
    node.body.places = node.body.places.filter((place) => place.parent !== parent || place.name !== name);
    this.changed(node);
  }

  /** Drops a name that the host has removed, with all that was under it and any other names for the same bytes. */
  forget(place: Place): void {
    const node = place.parent.children.get(place.name);
    if (!node) return;
    if (isDirectory(node)) for (const name of node.children.keys()) this.forget({ parent: node, name });
    for (const each of isStoredAt(node, place.parent, place.name) ? node.body.places : [place]) this.detach(each);
  }

  /** Changes are saved in batches. One that fails is tried again with the next, or reported by `save`. */
  changed(node: Node): void {
    this.#dirty.add(node);
    this.#timer ??= setTimeout(() => this.save().catch(() => undefined), 20);
  }

  save(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#saving = this.#saving
      .catch(() => undefined)
      .then(async () => {
        const nodes = [...this.#dirty];
        if (nodes.length === 0) return;
        this.#dirty = new Set();
        const changes = new Map(nodes.map((node) => [`${node.id}`, node.names > 0 ? recordOf(node) : undefined]));
        await this.#records.save(changes).catch((error: unknown) => {
          for (const node of nodes) this.#dirty.add(node);
          throw error;
        });
      });
    return this.#saving;
  }

  close(): Promise<void> {
    return this.save().finally(() => this.#records.close());
  }
}
