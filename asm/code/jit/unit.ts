// What all parts of the translator know about the region and the instruction at hand.
//
// A region is translated twice. The first pass, the survey, emits code that is thrown away. It learns which
// flags are never seen, which accesses can share a look-up, and which registers each block reads.

import { KERNEL_TLB, USER_TLB } from "../../../src/abi/arena";
import { MODE_64, MODE_USER } from "../../cpu/state/mode";

@unmanaged
class Unit {
  mode!: u32;
  surveying!: bool;
  /** The offsets in the region of the instruction and of the next. */
  offset!: i32;
  nextOffset!: i32;
  /** Where the instruction lies on the host. */
  host!: usize;
  /** The instruction's number in its block. */
  number!: u32;

  /** Of addresses, of the stack pointer, and of what calls push. */
  @inline get pointerSize(): u32 {
    return this.mode & MODE_64 ? 8 : 4;
  }

  @inline get tlb(): usize {
    return this.mode & MODE_USER ? USER_TLB : KERNEL_TLB;
  }
}

@lazy export const unit = changetype<Unit>(memory.data(offsetof<Unit>(), 8));
