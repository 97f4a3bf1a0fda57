// The page on which a parent reads and changes the commonest registers of a child's processor without a hypercall.
import { APIC_PAGE, APIC_TPR, HELD_RFLAGS, PENDING_INTERRUPTION } from "../../abi/hv-vp.ts";
import * as abi from "../../abi/vp.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { type ChildVp, VpPage } from "./child-vp.ts";
import { DIRTY, RegisterPage } from "./protocol.ts";

/** Where some bytes are on the page and in the record, and the bit by which the parent says that it has changed them. */
type Part = readonly [onPage: number, inRecord: number, size: number, dirty: number];

const at = RegisterPage.offsets;
const PARTS: readonly Part[] = [
  [at.general, abi.GPR, 128, DIRTY.general],
  [at.rip, abi.RIP, 8, DIRTY.rip],
  [at.rflags, HELD_RFLAGS, 8, DIRTY.rflags],
  ...[0, 1, 2, 3, 4, 5].map((index): Part => [at.vectors + index * 16, abi.XMM + index * abi.VECTOR_SIZE, 16, DIRTY.vectors]),
  [at.segments, abi.SEGMENTS, 6 * abi.SEGMENT_SIZE, DIRTY.segments],
  [at.cr0, abi.CR0, 8, 0],
  [at.cr3, abi.CR3, 8, 0],
  [at.cr4, abi.CR4, 8, 0],
  [at.efer, abi.EFER, 8, 0],
  [at.dr7, abi.DR7, 8, 0],
  [at.pendingInterruption, PENDING_INTERRUPTION, 8, 0],
  [at.xcr0, abi.XCR0, 8, 0],
];

const content = RegisterPage.encode({ version: 1, isValid: 1 });
const contentView = new DataView(content.buffer);

/** Bit 0 says that the next instruction is in an interrupt's shadow, and bit 1 that NMIs are blocked. */
export function interruptState({ registers }: ChildVp): number {
  return Number(registers.word(abi.SHADOW_RIP) === registers.word(abi.RIP)) | (registers.view.getUint8(abi.NMI_BLOCKED) ? 2 : 0);
}

export function taskPriority({ registers }: ChildVp): number {
  return (registers.u32(APIC_PAGE + APIC_TPR) >> 4) & 15;
}

/** Call it after any change to the registers. */
export function writeRegisterPage(memory: GuestMemory, vp: ChildVp): void {
  const { page } = vp.pages[VpPage.registers]!;
  if (page === undefined) return;
  const { view } = vp.registers;
  for (const [onPage, inRecord, size] of PARTS) {
    for (let done = 0; done < size; done += 4) contentView.setInt32(onPage + done, view.getInt32(inRecord + done));
  }
  content[at.cr8] = taskPriority(vp);
  content[at.interruptState] = interruptState(vp);
  memory.write(page * PAGE_SIZE, content);
}

/** Call it before any use of the registers. */
export function takeRegisterPage(memory: GuestMemory, vp: ChildVp): void {
  const { page } = vp.pages[VpPage.registers]!;
  const dirty = page === undefined ? 0 : memory.readU32(page * PAGE_SIZE + at.dirty);
  if (dirty === 0) return;
  const copy = memory.readBytes(page! * PAGE_SIZE, at.cr0);
  for (const [onPage, inRecord, size, bit] of PARTS) if (dirty & bit) vp.bytes(inRecord, size).set(copy.subarray(onPage, onPage + size));
  memory.writeU32(page! * PAGE_SIZE + at.dirty, 0);
}
