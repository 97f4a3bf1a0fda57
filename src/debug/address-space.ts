// Reads guest memory by virtual address. The processor's own walk would not do: it checks rights, and marks the page tables as used.

import { PAGE_SIZE } from "../base/size.ts";
import { concatBytes } from "../base/wire.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";

const CR0_PG = 1n << 31n;
const CR4_PSE = 1n << 4n;
const CR4_PAE = 1n << 5n;
const EFER_LMA = 1n << 10n;
const PRESENT = 1n;
const LARGE = 0x80n;
const FRAME = 0xf_ffff_ffff_f000n;

/** With page table isolation, Linux runs programs on a second root table, which is the page after the kernel's. */
const USER_ROOT = 0x1000n;
/** The entry of a root table that maps Linux's entry area. The two tables of such a pair have the same value there. */
const ENTRY_AREA_SLOT = 508;

type Paging = Pick<ProcessorState, "cr0" | "cr3" | "cr4" | "efer">;

/** The addresses as one processor sees them now. Without its registers, addresses are physical. */
export class AddressSpace {
  readonly memory: GuestMemory;
  readonly #paging: Paging | undefined;

  constructor(memory: GuestMemory, paging?: Paging) {
    this.memory = memory;
    this.#paging = paging && paging.cr0 & CR0_PG ? paging : undefined;
  }

  /** The physical address of the four-level table that maps the kernel, or undefined in any other mode of paging. */
  get kernelRoot(): number | undefined {
    if (!this.#paging || !(this.#paging.efer & EFER_LMA)) return undefined;
    const root = this.#paging.cr3 & FRAME;
    const entryArea = this.#entry(root, ENTRY_AREA_SLOT, 8);
    const isPair = root & USER_ROOT && entryArea & PRESENT && entryArea === this.#entry(root - USER_ROOT, ENTRY_AREA_SLOT, 8);
    return Number(isPair ? root - USER_ROOT : root);
  }

  /** The physical address, or undefined if nothing is mapped there. */
  translate(address: bigint): number | undefined {
    if (!this.#paging) return Number(address);
    const { cr3, cr4, efer } = this.#paging;
    if (efer & EFER_LMA) {
      if (BigInt.asIntN(48, address) !== BigInt.asIntN(64, address)) return undefined;
      return this.#walk(address >> 63n ? BigInt(this.kernelRoot!) : cr3 & FRAME, address, 39n, 8);
    }
    if (address >> 32n) return undefined;
    return cr4 & CR4_PAE ? this.#walk(cr3 & 0xffff_ffe0n, address, 30n, 8) : this.#walk(cr3 & FRAME, address, 22n, 4);
  }

  /** Reads up to the first byte that is not in RAM. It never reads a device, since that could change the device's state. */
  read(address: bigint, length: number): Uint8Array {
    return concatBytes(this.#pieces(address, length).map(([gpa, size]) => this.memory.readBytes(gpa, size)));
  }

  /** Writes even to pages that the guest may only read. If any of the bytes is not in RAM, it writes none and returns false. */
  write(address: bigint, bytes: Uint8Array): boolean {
    const pieces = this.#pieces(address, bytes.length);
    if (pieces.reduce((total, [, size]) => total + size, 0) < bytes.length) return false;
    let done = 0;
    for (const [gpa, size] of pieces) this.memory.write(gpa, bytes.subarray(done, (done += size)));
    return true;
  }

  #pieces(address: bigint, length: number): [gpa: number, size: number][] {
    const pieces: [number, number][] = [];
    for (let done = 0; done < length;) {
      const at = address + BigInt(done);
      const gpa = at >> 64n ? undefined : this.translate(at);
      if (gpa === undefined || !this.memory.canAccess(gpa, 1)) break;
      const size = Math.min(length - done, PAGE_SIZE - (gpa % PAGE_SIZE));
      pieces.push([gpa, size]);
      done += size;
    }
    return pieces;
  }

  #entry(table: bigint, index: number, size: 4 | 8): bigint {
    const gpa = Number(table) + index * size;
    if (!this.memory.canAccess(gpa, size)) return 0n;
    return size === 8 ? this.memory.readU64(gpa) : BigInt(this.memory.readU32(gpa));
  }

  /** Each entry of `table` covers `1 << shift` bytes, and has `size` bytes itself. */
  #walk(table: bigint, address: bigint, shift: bigint, size: 4 | 8): number | undefined {
    const indexBits = size === 8 ? 9 : 10;
    const entry = this.#entry(table, Number(BigInt.asUintN(indexBits, address >> shift)), size);
    if (!(entry & PRESENT)) return undefined;
    const isPage = shift === 12n || (entry & LARGE && (size === 8 || this.#paging!.cr4 & CR4_PSE));
    if (!isPage) return this.#walk(entry & FRAME, address, shift - BigInt(indexBits), size);
    const offsetMask = (1n << shift) - 1n;
    // A 4 MiB page keeps bits 39:32 of its address in bits 20:13.
    const high = shift === 22n ? (entry & 0x1f_e000n) << 19n : 0n;
    return Number(high | (entry & FRAME & ~offsetMask) | (address & offsetMask));
  }
}
