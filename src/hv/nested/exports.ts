import type { VpExports } from "../worker/exports.ts";

/** The processor's exports, with those of asm/hv/nested/exports.ts. A child or its processor is named by its record's address. */
export interface NestedExports extends VpExports {
  lockChildren(): void;
  unlockChildren(): void;
  /** The machine's time in nanoseconds. */
  syncClock(): bigint;
  /** For one of the parent's processors, and for a child's. */
  callAttention(vp: number, bits: number): void;
  callChildAttention(vp: number, bits: number): void;
  interruptChild(child: number, command: number, destination: number, levelTriggered: boolean): void;

  // For the parent's processor.
  ownCpuid(leaf: number, subleaf: number, register: number): number;
  stopForDispatch(): void;
  outgoingMessage(): number;
  postToSelf(sint: number): number;
  interruptSint(sint: number): void;
  serveChildrenAt(time: bigint): void;

  /** These two load a child's processor in place of the parent's, until `leaveChild`. Only after the second may it run. */
  visitChild(vp: number, withMemory: boolean): void;
  enterChild(vp: number, end: bigint): void;
  leaveChild(): void;

  // While a child's processor is loaded.
  resetChildVp(): void;
  apicChanged(count: number): void;
  currentCount(): number;
  describeInstruction(): void;
  childCpuid(leaf: number, subleaf: number, withOwnRules: boolean): void;
  /** The physical address, or the negated result of TranslateVirtualAddress. */
  translateForParent(address: bigint, access: number, who: number, setsBits: boolean): bigint;
  readableAddress(gpa: bigint): number;
  interceptHypercall(code: number): void;
  interceptMemory(gpa: bigint, access: number, knowledge: number, linear: bigint): void;
}
