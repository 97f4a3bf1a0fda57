// A range of guest memory in the `tabvisor/partition` API, with its dirty bitmap and its loading on demand.
import { ConfigError } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";
import { alignUp, PAGE_SIZE } from "../../base/size.ts";
import { type AccessKind, type BitAction, pagesWithBit } from "../../memory/access-bits.ts";
import { PageStates } from "../../memory/page-states.ts";
import { type Pager, PAGER_UNIT } from "../../memory/pager.ts";
import type { Region as Backing } from "../../memory/regions.ts";

export interface RegionOptions {
  /** The first guest-physical address. It and the size are whole 4 KiB pages. */
  gpa: number;
  /** In bytes, or as "2M". */
  size: number | string;
  /** What the guest may do. The default is "rwx". The host may always write. */
  access?: "r" | "rw" | "rx" | "rwx";
  /**
   * Makes the region movable. It is called for each 2 MiB when that is first used, and again after `invalidate`.
   * Bytes that it does not supply are zeros. If it fails, the run rejects and the partition is of no more use.
   */
  load?: (offset: number, length: number) => Uint8Array | Promise<Uint8Array>;
}

/** What a region needs of its partition. */
export interface RegionOwner {
  readonly shared: SharedArrayBuffer;
  readonly pager: Pager;
  /** Throws unless the region is mapped, and unless the processor is stopped if that is asked. */
  check(region: Region, stopped: boolean): void;
  flushTlb(): Promise<void>;
}

/** Guest-physical addresses that are memory. Offsets count from its start. */
export class Region {
  readonly gpa: number;
  readonly size: number;
  /** @internal */
  readonly backing: Backing;
  readonly #owner: RegionOwner;
  readonly #states: PageStates;
  readonly #source: RegionOptions["load"];
  readonly #loading = new Map<number, Promise<void>>();

  /** @internal */
  constructor(owner: RegionOwner, backing: Backing, source: RegionOptions["load"]) {
    this.gpa = backing.gpa;
    this.size = backing.length;
    this.backing = backing;
    this.#owner = owner;
    this.#states = new PageStates(owner.shared);
    this.#source = source;
    if (source) owner.pager.markAbsent(backing.offset, backing.length);
  }

  get movable(): boolean {
    return this.#source !== undefined;
  }

  /** A copy. In a movable region, `load` the bytes first. */
  read(offset: number, length: number): Uint8Array {
    const view = this.#view(offset, length);
    this.#states.markRead(view.byteOffset, length);
    return view.slice();
  }

  /** The pages become dirty, and the processor drops the code that it had from them. */
  write(offset: number, bytes: ArrayLike<number>): void {
    const view = this.#view(offset, bytes.length);
    this.#states.beginWrite(view.byteOffset, view.length);
    view.set(bytes);
    this.#states.endWrite(view.byteOffset, view.length);
  }

  /** Resolves when these bytes of a movable region are there. */
  async load(offset = 0, length = this.size - offset): Promise<void> {
    await Promise.all(this.#units(offset, length).map((unit) => this.#loadUnit(unit)));
  }

  /** Drops each 2 MiB of a movable region that these bytes touch, with what was written there. Not during a run. */
  invalidate(offset = 0, length = this.size - offset): void {
    this.#owner.check(this, true);
    if (!this.movable) throw new ConfigError(`the region at ${hex(this.gpa)} is pinned, so it cannot be invalidated`);
    for (const unit of this.#units(offset, length)) {
      this.#loading.delete(unit);
      this.#erase(unit, this.#unitLength(unit));
      this.#owner.pager.markAbsent(this.backing.offset + unit, this.#unitLength(unit));
    }
  }

  /**
   * A bit for each page, lowest first, as it was before the action. Clearing "accessed" clears "dirty" too, and
   * setting "dirty" sets "accessed". It may be called during a run: read the pages after it has resolved.
   */
  async bitmap(kind: AccessKind, action: BitAction = "read"): Promise<Uint8Array> {
    this.#owner.check(this, false);
    if (!["accessed", "dirty"].includes(kind) || !["read", "clear", "set"].includes(action)) {
      throw new ConfigError('a bitmap is "accessed" or "dirty", and its action "read", "clear" or "set"');
    }
    const bitmap = new Uint8Array(Math.ceil(this.size / PAGE_SIZE / 8));
    for (const page of pagesWithBit(this.#owner.shared, this.backing, kind, action)) bitmap[page >> 3]! |= 1 << (page & 7);
    if (action === "clear") await this.#owner.flushTlb();
    return bitmap;
  }

  /** @internal Leaves its memory as new, for the next region. */
  free(): void {
    this.#loading.clear();
    this.#erase(0, this.size);
    this.#owner.pager.markPresent(this.backing.offset, this.size);
  }

  #erase(offset: number, length: number): void {
    const start = this.backing.offset + offset;
    for (let at = start; at < start + length; at += PAGE_SIZE) {
      // A page that was never written takes no memory, and writing zeros to it would change that.
      const words = new Int32Array(this.#owner.shared, at, PAGE_SIZE / 4);
      if (words.some(Boolean)) words.fill(0);
    }
    this.#states.markWritten(start, length);
    pagesWithBit(this.#owner.shared, { offset: start, length }, "accessed", "clear");
  }

  #loadUnit(unit: number): Promise<void> {
    const { shared, pager } = this.#owner;
    const start = this.backing.offset + unit;
    if (!pager.isAbsent(start)) return Promise.resolve();
    const length = this.#unitLength(unit);
    const fill = (bytes: Uint8Array): void => {
      // It was invalidated or unmapped meanwhile.
      if (this.#loading.get(unit) !== loading) return;
      if (!(bytes instanceof Uint8Array) || bytes.length > length)
        throw new ConfigError(`a region's load must give at most ${length} bytes`);
      new Uint8Array(shared, start, length).set(bytes);
      pager.markPresent(start, length);
    };
    const forget = (): unknown => this.#loading.get(unit) === loading && this.#loading.delete(unit);
    const loading: Promise<void> =
      this.#loading.get(unit) ??
      Promise.resolve()
        .then(() => this.#source!(unit, length))
        .then(fill)
        .finally(forget);
    this.#loading.set(unit, loading);
    return loading;
  }

  #unitLength(unit: number): number {
    return Math.min(PAGER_UNIT, this.size - unit);
  }

  #units(offset: number, length: number): number[] {
    this.#owner.check(this, false);
    if (!Number.isInteger(offset) || !Number.isInteger(length) || offset < 0 || length < 0 || offset + length > this.size) {
      throw new ConfigError(`${length} bytes at offset ${offset} are outside the region at ${hex(this.gpa)}`);
    }
    const first = offset - (offset % PAGER_UNIT);
    const count = length === 0 ? 0 : (alignUp(offset + length, PAGER_UNIT) - first) / PAGER_UNIT;
    return Array.from({ length: count }, (_, index) => first + index * PAGER_UNIT);
  }

  #view(offset: number, length: number): Uint8Array {
    if (this.#units(offset, length).some((unit) => this.#owner.pager.isAbsent(this.backing.offset + unit))) {
      throw new ConfigError(`offset ${offset} of the movable region at ${hex(this.gpa)} is not loaded: await its load() first`);
    }
    return new Uint8Array(this.#owner.shared, this.backing.offset + offset, length);
  }
}
