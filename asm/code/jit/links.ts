// How control passes from one region to another. Where the target has a region of its own, that is called
// directly. The callee then checks that it is current and that its page is what the caller meant, and
// otherwise goes to the hub. So a link never has to be undone.

import { BUDGET } from "../../../src/abi/vp";
import { PAGE_OFFSET } from "../../mmu/host";
import { ENTRY_ADDEND, EXECUTE } from "../../mmu/tlb";
import { Block } from "../blocks";
import {
  access, BASE, beginFixedStore, close, constant, DEPTH, get, hint, loadFixed, op, open, regionAddress, sized,
  tee, temporary, TLB_ENTRY, withConstant,
} from "./code";
import { jumpThroughHub, jumpThroughHubIf } from "./exits";
import { emitFlagStores } from "./flags";
import { blockAt } from "./graph";
import { HUB_JUMP, JUMP_SIGNATURE, REGION_SIGNATURE } from "./hub";
import { findTlbEntry } from "./memory";
import { callHub, callRegion, functionCount } from "./module";
import { DEPTH_LIMITS, modeNumber, nextSlot, Region, regionStartingAt } from "./regions";
import { unit } from "./unit";
import * as w from "./wasm";

function pushCodeAddress(offset: i64): void {
  regionAddress(offset);
  if (unit.pointerSize == 4) withConstant(w.AND, 0xffff_ffff, 8);
}

function pushDepth(opcode: u32): void {
  get(DEPTH);
  if (opcode == w.CALL) withConstant(w.ADD, 1);
}

/** The address is on the stack. */
function throughHub(opcode: u32): void {
  if (opcode == w.RETURN_CALL) return jumpThroughHub();
  pushDepth(opcode);
  callHub(opcode, HUB_JUMP + modeNumber(unit.mode), JUMP_SIGNATURE);
}

/** The label and the base are on the stack. The region that is being emitted already has its slot. */
function directly(region: Region, opcode: u32): void {
  pushDepth(opcode);
  callRegion(opcode, region.slot, nextSlot() - 1 - functionCount, REGION_SIGNATURE);
}

function linkAt(offset: i64): Region | null {
  return unit.surveying ? null : regionStartingAt(blockAt(offset));
}

/** Calls or jumps, by `opcode`, to an offset from the region's base. All state must be in memory. */
export function transferToOffset(offset: i64, opcode: u32): void {
  const region = linkAt(offset);
  if (!region) {
    pushCodeAddress(offset);
    return throughHub(opcode);
  }
  constant(0);
  pushCodeAddress(offset & ~(<i64>PAGE_OFFSET));
  directly(region, opcode);
}

/** The same, to the address in a slot. */
export function transferTo(target: u32, likely: Block | null, opcode: u32): void {
  const region = regionStartingAt(unit.surveying ? null : likely);
  if (region) {
    get(target);
    op(w.WRAP);
    withConstant(w.AND, PAGE_OFFSET);
    withConstant(w.EQ, likely!.host & PAGE_OFFSET);
    hint(true);
    open(w.IF, w.TYPE_I64);
    constant(0);
    get(target);
    withConstant(w.AND, -0x1000, 8);
    directly(region, opcode);
    op(w.ELSE);
  }
  get(target);
  throughHub(opcode);
  if (!region) return;
  close();
  if (opcode == w.RETURN_CALL) op(w.RETURN);
}

/** Jumps out of the region. The registers must have been stored, but the flags may be pending. */
export function leaveTo(offset: i64, viaHub: bool = false): void {
  emitFlagStores();
  if (!viaHub) return transferToOffset(offset, w.RETURN_CALL);
  pushCodeAddress(offset);
  jumpThroughHub();
}

/** What a region does first when it is entered at its root. It also charges the budget. */
export function emitRootChecks(region: Region, root: Block, cost: u32): void {
  regionAddress(root.host & PAGE_OFFSET);
  findTlbEntry();
  get(TLB_ENTRY);
  access(w.I64_LOAD, unit.tlb + EXECUTE);
  get(BASE);
  sized(w.NE, 8);
  jumpThroughHubIf();
  get(TLB_ENTRY);
  access(w.I32_LOAD, unit.tlb + ENTRY_ADDEND);
  get(BASE);
  op(w.WRAP);
  op(w.ADD);
  withConstant(w.NE, root.host & ~PAGE_OFFSET);
  jumpThroughHubIf();

  get(DEPTH);
  loadFixed(w.I32_LOAD8_S, DEPTH_LIMITS + region.slot);
  op(w.GT_S);
  jumpThroughHubIf();
  beginFixedStore();
  loadFixed(w.I32_LOAD, BUDGET);
  tee(temporary(4));
  withConstant(w.LE_S, 0);
  jumpThroughHubIf();
  get(temporary(4));
  withConstant(w.SUB, cost);
  access(w.I32_STORE, BUDGET);
}
