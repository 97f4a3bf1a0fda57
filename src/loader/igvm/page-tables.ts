// Fixes up the identity-mapping page tables of a page table region after regions have moved.

import { hex } from "../../base/inspect.ts";
import { alignDown, formatSize, MiB, PAGE_SIZE } from "../../base/size.ts";
import { type MemoryRange, rangeLength } from "../../memory/range.ts";
import type { ProcessorState } from "../../hv/processor-state.ts";
import { EFER_LONG_MODE_ACTIVE } from "../entry-state.ts";
import { headerError } from "./error.ts";
import { contains, overlaps } from "./extent.ts";
import type { PageTableRegion } from "./model.ts";
import { type Move, shifted } from "./relocation.ts";

const MAX_REGION_SIZE = 16 * MiB;
const ENTRIES = 512;
const ROOT_LEVEL = 3;
const [PRESENT, WRITABLE, USER, LARGE] = [1n, 2n, 4n, 0x80n];
const ADDRESS_BITS = 0x000f_ffff_ffff_f000n;

/** An entry that maps memory. */
interface Mapping extends MemoryRange {
  readonly level: number;
  readonly slot: number;
  /** The entry without its address. */
  readonly flags: bigint;
}

/** How much one entry of a table at this level covers. */
function span(level: number): number {
  return PAGE_SIZE * ENTRIES ** level;
}

function isLeaf(entry: bigint, level: number): boolean {
  return level === 0 || (level < ROOT_LEVEL && (entry & LARGE) !== 0n);
}

/** Works at the addresses that the file gives, and moves the links between tables last. */
export class PageTables {
  /** The bytes of the whole region. Fill them with the file's pages before calling `relocate`. */
  readonly bytes: Uint8Array;
  readonly #entries: BigUint64Array;
  readonly #region: Move;
  readonly #mappings: Mapping[] = [];
  /** The slots of the entries that point to a table in the region. */
  readonly #links = new Set<number>();
  readonly #visited = new Set<number>();
  #nextFree: number;

  constructor(region: Move) {
    if (rangeLength(region) > MAX_REGION_SIZE) throw headerError(region, `it is larger than ${formatSize(MAX_REGION_SIZE)}`);
    this.#region = region;
    this.bytes = new Uint8Array(rangeLength(region));
    this.#entries = new BigUint64Array(this.bytes.buffer);
    this.#nextFree = region.start + Number((region.header as PageTableRegion).usedSize);
  }

  /** `stays` tells whether a range holds something that has not moved, and so still needs its mapping. */
  relocate(state: ProcessorState, moves: readonly Move[], stays: (range: MemoryRange) => boolean): void {
    const root = this.#tableAt(state.cr3);
    if ((state.efer & EFER_LONG_MODE_ACTIVE) === 0n) throw headerError(this.#region, "its processor is not in long mode");
    if (root === undefined) throw headerError(this.#region, `CR3, ${hex(state.cr3)}, points outside it`);
    this.#collect(root, ROOT_LEVEL, 0);

    // Remove all the old mappings before adding new ones, because one region may move to where another was.
    const arrivals = this.#mappings.flatMap((mapping) => {
      const moved = moves.filter((move) => move.offset !== 0 && overlaps(move, mapping));
      const leaves = moved.length > 0 && moved.every(({ offset }) => Math.abs(offset) >= rangeLength(mapping));
      if (leaves && !stays(mapping)) this.#entries[mapping.slot] = 0n;
      return moved.map((move) => ({ mapping, move }));
    });
    for (const { mapping, move } of arrivals) this.#follow(root, mapping, move);

    const offset = BigInt(this.#region.offset);
    for (const slot of this.#links) this.#entries[slot]! += offset;
    state.cr3 += offset;
  }

  /** The first slot of the table that an entry points to, unless that is outside the region. */
  #tableAt(entry: bigint): number | undefined {
    const start = Number(entry & ADDRESS_BITS);
    return contains(this.#region, { start, end: start + PAGE_SIZE }) ? (start - this.#region.start) / 8 : undefined;
  }

  #collect(table: number, level: number, base: number): void {
    if (this.#visited.has(table)) return;
    this.#visited.add(table);
    this.#nextFree = Math.max(this.#nextFree, this.#region.start + table * 8 + PAGE_SIZE);
    for (let slot = table, start = base; slot < table + ENTRIES; slot++, start += span(level)) {
      const entry = this.#entries[slot]!;
      if ((entry & PRESENT) === 0n) continue;
      if (isLeaf(entry, level)) {
        // In a large page's entry, bit 12 is a flag.
        if (alignDown(Number(entry & ADDRESS_BITS), span(level)) !== start) continue;
        this.#mappings.push({ start, end: start + span(level), level, slot, flags: entry - BigInt(start) });
        continue;
      }
      const child = this.#tableAt(entry);
      if (child === undefined) continue;
      this.#links.add(slot);
      this.#collect(child, level - 1, start);
    }
  }

  /** Maps the new place of the part of a region that `mapping` covered. */
  #follow(root: number, mapping: Mapping, move: Move): void {
    const size = rangeLength(mapping);
    if (move !== this.#region && Math.abs(move.offset) > size && move.offset % size !== 0) {
      const problem = `it moves by ${hex(move.offset)}, but is mapped by pages of ${formatSize(size)}`;
      throw headerError(move, `${problem}, so its alignment is too small`);
    }
    const part = shifted({ start: Math.max(move.start, mapping.start), end: Math.min(move.end, mapping.end) }, move.offset);
    for (let start = alignDown(part.start, size); start < part.end; start += size) this.#map(root, start, mapping);
  }

  #map(root: number, address: number, { level: leafLevel, flags }: Mapping): void {
    const index = (level: number): number => Math.floor(address / span(level)) % ENTRIES;
    let table = root;
    for (let level = ROOT_LEVEL; level > leafLevel; level--) {
      const slot = table + index(level);
      if ((this.#entries[slot]! & PRESENT) === 0n) this.#addTable(slot, flags & USER);
      // A larger page maps the address to itself already.
      if (isLeaf(this.#entries[slot]!, level)) return;
      const child = this.#tableAt(this.#entries[slot]!);
      if (child === undefined) throw headerError(this.#region, `${hex(address)} must be mapped by a table outside it`);
      table = child;
    }
    const slot = table + index(leafLevel);
    this.#links.delete(slot);
    this.#entries[slot] = flags + BigInt(address);
  }

  #addTable(slot: number, user: bigint): void {
    if (this.#nextFree >= this.#region.end) throw headerError(this.#region, "it has no unused page for another table");
    const at = this.#nextFree - this.#region.start;
    this.bytes.fill(0, at, at + PAGE_SIZE);
    this.#entries[slot] = BigInt(this.#nextFree) | PRESENT | WRITABLE | user;
    this.#links.add(slot);
    this.#nextFree += PAGE_SIZE;
  }
}
