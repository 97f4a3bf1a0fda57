import { GuestError } from "../base/errors.ts";
import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { PagedRange } from "../memory/paged-range.ts";
import { parseRanges } from "./gpa-ranges.ts";
import type { GpadlState } from "./state_pb.ts";

export const MAX_GPADLS = 4096;
/** This limits the descriptions of all GPADLs together. At 8 bytes a page, it is enough for nearly 4 GiB of buffers. */
const MAX_GPADL_DESCRIPTION_BYTES = 8 * 1024 * 1024;

interface Gpadl {
  readonly channelId: number;
  readonly rangeCount: number;
  /** The ranges as the guest spells them, of which `received` bytes have come. */
  readonly description: Uint8Array;
  received: number;
  /** Set once the description is whole and checked. */
  ranges?: readonly PagedRange[];
}

/** Guest physical address descriptor lists: the buffers that the guest has named to the host, by handle. */
export class GpadlTable {
  readonly #memory: GuestMemory;
  readonly #gpadls = new Map<number, Gpadl>();
  #descriptionBytes = 0;

  constructor(memory: GuestMemory) {
    this.#memory = memory;
  }

  /** Starts a GPADL whose description has `length` bytes. */
  begin(handle: number, channelId: number, rangeCount: number, length: number): void {
    if (this.#gpadls.has(handle)) throw new GuestError(`GPADL ${hex(handle)} exists already`);
    if (rangeCount === 0) throw new GuestError(`GPADL ${hex(handle)} has no ranges`);
    if (this.#gpadls.size === MAX_GPADLS || this.#descriptionBytes + length > MAX_GPADL_DESCRIPTION_BYTES) {
      throw new GuestError("the guest has too many GPADLs");
    }
    this.#gpadls.set(handle, { channelId, rangeCount, description: new Uint8Array(length), received: 0 });
    this.#descriptionBytes += length;
  }

  /** The channel of a GPADL that awaits more of its description. */
  channelOfIncomplete(handle: number): number {
    const gpadl = this.#gpadls.get(handle);
    if (!gpadl || gpadl.ranges) throw new GuestError(`GPADL ${hex(handle)} awaits no pages`);
    return gpadl.channelId;
  }

  /** Adds to an incomplete GPADL, and returns whether it is now whole. A bad one is deleted. */
  append(handle: number, bytes: Uint8Array): boolean {
    const gpadl = this.#gpadls.get(handle)!;
    // Some guests send whole messages, with padding after the last page.
    const part = bytes.subarray(0, gpadl.description.length - gpadl.received);
    gpadl.description.set(part, gpadl.received);
    gpadl.received += part.length;
    if (gpadl.received < gpadl.description.length) return false;
    try {
      const ranges = parseRanges(gpadl.description, gpadl.rangeCount);
      for (const range of ranges) this.#memory.probePages(Array.from(range.pages));
      gpadl.ranges = ranges;
      return true;
    } catch (error) {
      this.delete(handle, gpadl.channelId);
      throw error;
    }
  }

  /** A GPADL that is one range of whole pages, as rings and a NIC's buffers need. */
  wholePages(handle: number, channelId: number): PagedRange {
    const gpadl = this.#gpadls.get(handle);
    if (!gpadl?.ranges || gpadl.channelId !== channelId) {
      throw new GuestError(`channel ${channelId} has no GPADL ${hex(handle)}`);
    }
    const range = gpadl.ranges[0]!;
    if (gpadl.ranges.length > 1 || range.offset !== 0 || range.length % PAGE_SIZE !== 0) {
      throw new GuestError(`GPADL ${hex(handle)} is not one range of whole pages`);
    }
    return range;
  }

  /** Does nothing unless the channel has such a GPADL. */
  delete(handle: number, channelId: number): void {
    const gpadl = this.#gpadls.get(handle);
    if (gpadl?.channelId !== channelId) return;
    this.#gpadls.delete(handle);
    this.#descriptionBytes -= gpadl.description.length;
  }

  deleteChannel(channelId: number): void {
    for (const handle of this.#gpadls.keys()) this.delete(handle, channelId);
  }

  clear(): void {
    this.#gpadls.clear();
    this.#descriptionBytes = 0;
  }

  save(): Omit<GpadlState, "$typeName">[] {
    return Array.from(this.#gpadls, ([handle, { channelId, rangeCount, description, received }]) => ({
      handle,
      channelId,
      rangeCount,
      length: description.length,
      description: description.subarray(0, received),
    }));
  }

  /** Restores GPADLs, and checks each as if the guest had just sent it. */
  restore(gpadls: readonly GpadlState[]): void {
    for (const { handle, channelId, rangeCount, length, description } of gpadls) {
      this.begin(handle, channelId, rangeCount, length);
      this.append(handle, description);
    }
  }

  inspect(): InspectNode {
    return byKey(
      Array.from(this.#gpadls, ([handle, { channelId, ranges }]) => [
        hex(handle),
        { channelId, complete: ranges !== undefined, bytes: ranges?.reduce((sum, { length }) => sum + length, 0) },
      ]),
    );
  }
}
