// Masked moves and gathers. They reach memory one lane at a time, and a lane that the mask leaves out never faults.
import { GPR, UPPER_HALF, VECTOR_SHIFT, VECTOR_SIZE, XMM } from "../../../src/abi/vp";
import { probeWrite, readBytes, writeBytes } from "../../mmu/access";
import { linearAddress } from "../../mmu/segment";
import { READ, WRITE } from "../../mmu/tlb";
import { Instruction, REX_W } from "../decode/instruction";
import { form, formAt, NEEDS_L1 } from "../decode/table";
import { wholeOffset } from "../interpret/operands";
import { faulted, raiseUd } from "../state/fault";
import { signExtend, sizeMask } from "../state/registers";
import { zeros } from "../vector/lanes";
import { avxAvailable, writeHalves } from "../vector/operands";
import { widened } from "./halves";

const LOADED = memory.data(32, 16);

/** The opcode of a floating-point move gives the size of its lanes, and VEX.W that of any other instruction. */
function laneSize(i: Instruction): u32 {
  return (i.opcode < 0x30 ? i.opcode & 1 : i.prefixes & REX_W) ? 8 : 4;
}

/** Whether the mask selects the lane at an offset. */
@inline function selects(i: Instruction, at: u32, size: u32): bool {
  return load<i8>(i.third + at + size - 1) < 0;
}

@inline function laneAddress(i: Instruction, offset: u64, size: u32, access: u32): u64 {
  return linearAddress(i.segment, offset & sizeMask(i.addressSize), size, access);
}

function loadSelected(i: Instruction): void {
  if (!avxAvailable()) return;
  const size = laneSize(i);
  v128.store(LOADED, zeros());
  v128.store(LOADED, zeros(), UPPER_HALF);
  for (let at: u32 = 0; at < i.size; at += size) {
    if (selects(i, at, size)) readBytes(laneAddress(i, wholeOffset(i) + at, size, READ), LOADED + at, size);
  }
  writeHalves(i, v128.load(LOADED), v128.load(LOADED, UPPER_HALF));
}

/** If any lane faults, none is stored. */
function storeSelected(i: Instruction): void {
  if (!avxAvailable()) return;
  const size = laneSize(i);
  for (let at: u32 = 0; at < i.size; at += size) if (selects(i, at, size)) probeWrite(laneAddress(i, wholeOffset(i) + at, size, WRITE), size);
  for (let at: u32 = 0; at < i.size; at += size) {
    if (selects(i, at, size)) writeBytes(laneAddress(i, wholeOffset(i) + at, size, WRITE), i.second + at, size);
  }
}

/** A gather clears each lane of its mask when it has loaded that lane. So after a fault, it goes on from where it stopped. */
function gather(i: Instruction): void {
  const indices = XMM + (<u32>i.index << (VECTOR_SHIFT - 3));
  if (i.first == i.third || i.first == indices || i.third == indices) raiseUd();
  if (!avxAvailable()) return;
  const size = laneSize(i);
  const indexSize = <u32>i.secondSize;
  const lanes: u32 = (formAt(i.form).flags & NEEDS_L1 ? 32 : 16) / max(size, indexSize);
  const base = load<u64>(i.base, GPR) + i.displacement;
  for (let number: u32 = 0; number < lanes; number++) {
    const at = number * size;
    const offset = base + (signExtend(load<u64>(indices + number * indexSize), indexSize) << i.scale);
    if (selects(i, at, size)) readBytes(laneAddress(i, offset, size, READ), i.first + at, size);
    if (faulted()) return;
    if (size == 8) store<u64>(i.third + at, 0);
    else store<u32>(i.third + at, 0);
  }
  for (let at = lanes * size; at < <u32>VECTOR_SIZE; at += 8) {
    store<u64>(i.first + at, 0);
    store<u64>(i.third + at, 0);
  }
}

function maskedMoves(feature: string, loadOpcode: string, storeOpcode: string, mnemonic: string): void {
  for (let long = 0; long < 2; long++) {
    const prefix = long ? "VEX.256 66 0F 38 " : "VEX.128 66 0F 38 ";
    form(prefix + loadOpcode, mnemonic, long ? widened("Vx Hx Mx") : "Vx Hx Mx", loadSelected, "cpuid=" + feature);
    form(prefix + storeOpcode, mnemonic, long ? widened("Mx Hx Vx") : "Mx Hx Vx", storeSelected, "cpuid=" + feature);
  }
}

function gathers(opcode: string, mnemonic: string, longOperands: string): void {
  form("VEX.128 66 0F 38 " + opcode, mnemonic, longOperands.replaceAll("u", "x"), gather, "cpuid=AVX2");
  form("VEX.256 66 0F 38 " + opcode, mnemonic, longOperands, gather, "cpuid=AVX2");
}

export function defineMaskedForms(): void {
  maskedMoves("AVX", "2C W0", "2E W0", "vmaskmovps");
  maskedMoves("AVX", "2D W0", "2F W0", "vmaskmovpd");
  maskedMoves("AVX2", "8C W0", "8E W0", "vpmaskmovd");
  maskedMoves("AVX2", "8C W1", "8E W1", "vpmaskmovq");
  gathers("90 W0", "vpgatherdd", "Vu Td Hu");
  gathers("90 W1", "vpgatherdq", "Vu Td Hu");
  gathers("91 W0", "vpgatherqd", "Vx Tq Hx");
  gathers("91 W1", "vpgatherqq", "Vu Tq Hu");
  gathers("92 W0", "vgatherdps", "Vu Td Hu");
  gathers("92 W1", "vgatherdpd", "Vu Td Hu");
  gathers("93 W0", "vgatherqps", "Vx Tq Hx");
  gathers("93 W1", "vgatherqpd", "Vu Tq Hu");
}
