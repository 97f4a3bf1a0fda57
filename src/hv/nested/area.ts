// All that the hypervisor knows of child partitions. It is in the shared memory, since any of the parent's processors may act on any
// child. They do so under one lock, and the VMM's thread changes it only while they are paused.
import { MAX_SLOTS, NESTED_AREA, PAGE_COUNT } from "../../abi/memory.ts";
import * as abi from "../../abi/nested.ts";
import { STAGE_TABLE_ENTRIES, STAGE_TABLE_SIZE } from "../../abi/second-stage.ts";
import { hex } from "../../base/inspect.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { isRam, publishedRegions, type Region } from "../../memory/regions.ts";
import { AtomicWords } from "../atomic-words.ts";
import { HypercallError } from "../hypercalls/call.ts";
import type { TableSource } from "../second-stage.ts";
import { ChildVp, PageSlot } from "./child-vp.ts";
import { Child, type Commons } from "./child.ts";
import { Doorbells } from "./doorbells.ts";
import { Faults } from "./faults.ts";
import { COST, Pool } from "./pool.ts";

/** On Hyper-V, the root is partition 1. */
const FIRST_ID = 2n;

export class NestedArea extends AtomicWords implements Commons {
  readonly shared: SharedArrayBuffer;
  readonly words: Uint32Array;
  readonly deposits: Uint32Array;
  /** The parent's own. */
  readonly pool: Pool;
  readonly doorbells: Doorbells;
  readonly faults: Faults = new Faults(this);
  readonly tables: TableSource = { take: (count) => this.#takeTables(count), give: (table) => this.#giveTable(table) };
  /** The pages of the parent's own statistics: the partition's, and then each processor's. */
  readonly statisticsPages: readonly PageSlot[];
  readonly #address: number;
  readonly #ram: readonly Region[];
  readonly #children: readonly Child[];
  readonly #vps: readonly ChildVp[];

  /** Undefined for a machine whose guest may have no children. */
  static of(shared: SharedArrayBuffer): NestedArea | undefined {
    const address = new Uint32Array(shared, NESTED_AREA, 1)[0]!;
    return address ? new NestedArea(shared, address) : undefined;
  }

  private constructor(shared: SharedArrayBuffer, address: number) {
    super(shared, address, 0, abi.AREA_CHILDREN);
    this.shared = shared;
    this.#address = address;
    this.#ram = publishedRegions(shared).filter(isRam);
    this.words = new Uint32Array(shared);
    this.deposits = new Uint32Array(shared, address + abi.AREA_DEPOSITS, PAGE_COUNT);
    this.pool = new Pool(this, abi.AREA_POOL, this.deposits);
    this.doorbells = new Doorbells(shared, address, this, this.pool);
    this.statisticsPages = Array.from({ length: 1 + MAX_SLOTS }, (_, index) => new PageSlot(this, abi.AREA_STATISTICS_PAGES + index * 4));
    const [children, vps] = [address + abi.AREA_CHILDREN, address + abi.AREA_VPS];
    this.#children = Array.from({ length: abi.MAX_CHILDREN }, (_, index) => new Child(this, children + index * abi.CHILD_SIZE));
    this.#vps = Array.from({ length: abi.MAX_CHILD_VPS }, (_, index) => new ChildVp(shared, vps + index * abi.CHILD_VP_SIZE));
  }

  children(): Child[] {
    return this.#children.filter(({ id }) => id !== 0n);
  }

  child(id: bigint): Child {
    const found = id === 0n ? undefined : this.#children.find((child) => child.id === id);
    if (!found) throw new HypercallError("invalidPartitionId", `there is no child partition ${hex(id)}`);
    return found;
  }

  childOf(vp: ChildVp): Child {
    return this.#children[(vp.u32(abi.VP_PARTITION) - this.#address - abi.AREA_CHILDREN) / abi.CHILD_SIZE]!;
  }

  /** Only a restore gives the ID. No ID is used twice. */
  createChild(now: bigint, id?: bigint): Child {
    const child = this.#children.find((each) => each.id === 0n);
    if (!child) throw new HypercallError("noResources", `there are ${abi.MAX_CHILDREN} child partitions already`);
    this.pool.charge(COST.partition);
    child.open(id ?? this.nextId, now);
    if (id === undefined) this.setU64(abi.AREA_CREATED, this.u64(abi.AREA_CREATED) + 1n);
    return child;
  }

  get nextId(): bigint {
    return FIRST_ID + this.u64(abi.AREA_CREATED);
  }

  finalizeChild(child: Child): void {
    this.doorbells.forget(child);
    child.finalize();
  }

  /** It must be finalized, and its pool must be empty. */
  deleteChild(child: Child): void {
    child.setU64(abi.CHILD_ID, 0n);
    this.pool.refund(COST.partition);
  }

  /** The processors of all children. */
  vps(): ChildVp[] {
    return this.#vps.slice(0, this.u32(abi.AREA_VP_END)).filter((vp) => vp.u32(abi.VP_PARTITION) !== 0);
  }

  vpAt(address: number): ChildVp {
    return this.#vps[(address - this.#address - abi.AREA_VPS) / abi.CHILD_VP_SIZE]!;
  }

  freeVp(): ChildVp {
    const index = this.#vps.findIndex((vp) => vp.u32(abi.VP_PARTITION) === 0);
    if (index < 0) throw new HypercallError("noResources", `the children have ${abi.MAX_CHILD_VPS} processors already`);
    this.setU32(abi.AREA_VP_END, Math.max(this.u32(abi.AREA_VP_END), index + 1));
    return this.#vps[index]!;
  }

  /** Takes the number of the first of some pages of the parent's RAM, and gives its number in the shared memory. */
  hostPage(page: number, count = 1): number {
    const start = page * PAGE_SIZE;
    const region = this.#ram.find(({ gpa, length }) => start >= gpa && start + count * PAGE_SIZE <= gpa + length);
    if (!region) throw new HypercallError("invalidParameter", `page ${hex(page)} is not the parent's RAM`);
    return (region.offset + start - region.gpa) / PAGE_SIZE;
  }

  /** The reverse. */
  parentPage(hostPage: number): number {
    const start = hostPage * PAGE_SIZE;
    const region = this.#ram.find(({ offset, length }) => start >= offset && start < offset + length)!;
    return (region.gpa + start - region.offset) / PAGE_SIZE;
  }

  /** As `hostPage`, for pages that the parent goes on using, and so cannot have deposited. */
  keptPage(page: number, count = 1): number {
    const first = this.hostPage(page, count);
    for (let step = 0; step < count; step++) {
      if (this.deposits[first + step]) throw new HypercallError("operationDenied", `page ${hex(page + step)} is deposited`);
    }
    return first;
  }

  /** Forgets every child, port and deposit, for a new boot of the parent. */
  reset(): void {
    for (const child of this.children()) {
      this.finalizeChild(child);
      child.pool.clear();
      this.deleteChild(child);
    }
    this.pool.clear();
    this.bytes(0, abi.AREA_FAULT_COUNT).fill(0);
  }

  #takeTables(count: number): number[] {
    const tables: number[] = [];
    while (tables.length < count) {
      const [free, used] = [this.u32(abi.AREA_FREE_TABLE), this.u32(abi.AREA_TABLES_USED)];
      if (!free && used === abi.MAX_STAGE_TABLES) {
        for (const table of tables) this.#giveTable(table);
        throw new HypercallError("noResources", `the children's memory has ${used} tables already`);
      }
      if (free) this.setU32(abi.AREA_FREE_TABLE, this.words[free / 4]!);
      else this.add(abi.AREA_TABLES_USED, 1);
      const table = free || this.#address + abi.AREA_TABLES + used * STAGE_TABLE_SIZE;
      this.words.fill(0, table / 4, table / 4 + STAGE_TABLE_ENTRIES);
      tables.push(table);
    }
    return tables;
  }

  #giveTable(table: number): void {
    this.words[table / 4] = this.u32(abi.AREA_FREE_TABLE);
    this.setU32(abi.AREA_FREE_TABLE, table);
  }
}
