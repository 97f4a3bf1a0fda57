// How the guest comes to see a name that the host has just removed or replaced.
//
// Virtio-fs gives a host no way to tell the guest of a change, so the guest has to ask each time. For attributes, a timeout of zero
// does that. But a name with a timeout of zero makes Linux drop the file from its caches as soon as it is closed, and a program would
// then be read and translated again at every run. So a name gets the shortest timeout that there is, one tick of the guest's clock.
// That is its lease.
//
// Before Linux uses a name, it asks for the attributes of the name's directory, to check permissions. If a leased name in that
// directory has changed, the answer is held back until the lease has run out, and Linux then looks the name up again.
import { KiB } from "../../../base/size.ts";
import { isFile } from "../../../volume/linux.ts";
import type { Stat } from "../../../volume/store.ts";
import type { Node, Place } from "./nodes.ts";
import { isUnchanged, versionOf } from "./versions.ts";

/** Linux rounds this timeout up to one tick. */
export const LEASE_NS = 1;
/** A lease ends at the second tick after it began, and the slowest kernels tick every 10 ms. */
const RUN_OUT_MS = 25;
/** A lease begins only when the guest handles the reply, so it is watched for longer than it lasts. */
const WATCHED_MS = 100;
/**
 * If a directory's times cannot show changes, each lease in it must be checked at every use of the directory. So only a few large files
 * there get a lease.
 */
const MAX_COSTLY_LEASES = 8;
const WORTH_CACHING = 8 * KiB;

export interface LeaseOptions {
  /** The guest's clock, in milliseconds. It stands still while the machine is paused, as the guest's timeouts do. */
  readonly now: () => number;
  /** False for a browser's folder, where a directory's times do not show the host's changes. */
  readonly hasDirectoryTimes: boolean;
}

interface Lease {
  readonly node: Node;
  readonly time: number;
}

interface Leased {
  /** The leased names, oldest first. */
  readonly names: Map<string, Lease>;
  /** The directory's version when all of them were last known to be right. */
  version: string | undefined;
}

export class Leases {
  readonly #options: LeaseOptions;
  readonly #byDirectory = new WeakMap<Node, Leased>();
  #unknown = false;

  constructor(options: LeaseOptions) {
    this.#options = options;
  }

  /** After a restore, the guest may hold leases that nobody here knows of. */
  restored(): void {
    this.#unknown = true;
  }

  /** Whether the guest may keep this name for a tick. */
  grant({ parent, name }: Place, node: Node, stat: Stat): boolean {
    const leased = this.#current(parent);
    const isCostly = leased.version === undefined;
    leased.names.delete(name);
    if (isCostly && !(isFile(stat) && stat.size > WORTH_CACHING && leased.names.size < MAX_COSTLY_LEASES)) return false;
    leased.names.set(name, { node, time: this.#options.now() });
    return true;
  }

  /** The guest itself has removed the name. Returns the file that was leased under it. */
  drop({ parent, name }: Place): Node | undefined {
    const { names } = this.#current(parent);
    const node = names.get(name)?.node;
    names.delete(name);
    return node;
  }

  /** The guest's rename takes a lease along to the new name. */
  carry({ parent, name }: Place, node: Node | undefined): void {
    if (node) this.#current(parent).names.set(name, { node, time: this.#options.now() });
  }

  /** Resolves once the guest holds no lease on a name in `directory` that has changed. */
  async check(directory: Node, stat: Stat, isStillRight: (name: string, node: Node) => Promise<boolean>): Promise<void> {
    const leased = this.#current(directory);
    const version = this.#options.hasDirectoryTimes ? versionOf(stat) : undefined;
    let mustWait = this.#unknown;
    if (!isUnchanged(leased.version, version)) {
      for (const [name, { node }] of leased.names) mustWait ||= !(await isStillRight(name, node));
    }
    leased.version = version;
    if (!mustWait) return;
    await new Promise((resolve) => setTimeout(resolve, RUN_OUT_MS));
    leased.names.clear();
    this.#unknown = false;
  }

  #current(directory: Node): Leased {
    const leased = this.#byDirectory.get(directory) ?? { names: new Map<string, Lease>(), version: undefined };
    this.#byDirectory.set(directory, leased);
    const oldest = leased.names.size > 0 ? this.#options.now() - WATCHED_MS : 0;
    for (const [name, { time }] of leased.names) {
      if (time >= oldest) break;
      leased.names.delete(name);
    }
    return leased;
  }
}
