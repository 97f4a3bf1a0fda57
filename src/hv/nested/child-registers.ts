// The registers of a child's processor, by their HV_REGISTER_NAME. The processor is held.
//
// A parent sets registers one by one, and may pass through states that no processor can be in. So a register checks only its own
// value here, and a dispatch checks the whole.
import { APIC_BASE, HELD_RFLAGS, PENDING_EVENT, PENDING_INTERRUPTION } from "../../abi/hv-vp.ts";
import { VP_SUSPENDED, VP_WAITS } from "../../abi/nested.ts";
import * as abi from "../../abi/vp.ts";
import { hex } from "../../base/inspect.ts";
import { u32, u64 } from "../../base/wire.ts";
import { HypercallError } from "../hypercalls/call.ts";
import { TableValue } from "../hypercalls/protocol.ts";
import { MSR_REGISTERS } from "../hypercalls/registers.ts";
import { type ChildVp, Suspension } from "./child-vp.ts";
import type { Parent } from "./parent.ts";
import { interruptState, taskPriority } from "./register-page.ts";
import { publishBlocked } from "./statistics.ts";

/** A value has 16 bytes. Both methods return false to refuse. */
interface Register {
  read(parent: Parent, vp: ChildVp, value: Uint8Array): boolean | void;
  write(parent: Parent, vp: ChildVp, value: Uint8Array): boolean | void;
}

type Piece = readonly [inValue: number, inRecord: number, size: number];

const MSR = { apicBase: 0x1b, taskPriority: 0x4000_0072 };
const APIC_MODE = { enabled: 0x800n, x2apic: 0x400n };
/** The address, the two bits of the mode, and the flag of the boot processor. */
const APIC_BASE_BITS = 0xff_ffff_fd00n;
const MXCSR_BITS = 0xffff;

function stored(pieces: readonly Piece[], accepts: (value: Uint8Array, parent: Parent) => boolean = () => true): Register {
  return {
    read(_parent, vp, value) {
      for (const [inValue, inRecord, size] of pieces) value.set(vp.bytes(inRecord, size), inValue);
    },
    write(parent, vp, value) {
      if (!accepts(value, parent)) return false;
      for (const [inValue, inRecord, size] of pieces) vp.bytes(inRecord, size).set(value.subarray(inValue, inValue + size));
      return true;
    },
  };
}

function word(address: number, accepts?: (value: bigint, parent: Parent) => boolean): Register {
  return stored([[0, address, 8]], accepts && ((value, parent) => accepts(u64.get(value, 0, true), parent)));
}

function series(count: number, register: (index: number) => Register): Register[] {
  return Array.from({ length: count }, (_, index) => register(index));
}

function computed(
  read: (vp: ChildVp) => number | bigint,
  write?: (parent: Parent, vp: ChildVp, value: bigint) => boolean | void,
): Register {
  return {
    read: (_parent, vp, value) => u64.set(value, 0, BigInt(read(vp)), true),
    write: (parent, vp, value) => (write ? write(parent, vp, u64.get(value, 0, true)) : false),
  };
}

export function writeMsr(parent: Parent, vp: ChildVp, index: number, value: bigint): boolean {
  return parent.visit(vp, () => (parent.cpu.writeMsrForHost(index, value), !parent.cpu.takeMsrFault()));
}

function msr(index: number): Register {
  return {
    read: (parent, vp, value) =>
      parent.visit(vp, () => (u64.set(value, 0, parent.cpu.readMsrForHost(index), true), !parent.cpu.takeMsrFault())),
    write: (parent, vp, value) => writeMsr(parent, vp, index, u64.get(value, 0, true)),
  };
}

function table(address: number): Register {
  const { base, limit } = TableValue.offsets;
  return stored([
    [base, address + abi.SEGMENT_BASE, 8],
    [limit, address + abi.SEGMENT_LIMIT, 2],
  ]);
}

function suspension(bit: number): Register {
  return computed(
    (vp) => Number((vp.u32(VP_SUSPENDED) & bit) !== 0),
    (parent, vp, value) => {
      if (value & 1n) vp.setBits(VP_SUSPENDED, bit);
      else vp.clearBits(VP_SUSPENDED, bit);
      if (bit !== Suspension.dispatch || !(value & 1n)) return;
      // The parent is about to count the signals, so no further one may come.
      vp.setU32(VP_WAITS, 0);
      publishBlocked(parent, vp);
    },
  );
}

/** Bit 0 says that the processor waits for a start-up IPI, and bit 1 that it has halted. */
const ACTIVITY = computed(
  ({ registers }) => (registers.awaitsStartup ? 1 : registers.halted ? 2 : 0),
  (_parent, { registers: { view } }, value) => {
    view.setUint8(abi.AWAITS_STARTUP, Number(value & 1n));
    view.setUint8(abi.HALTED, Number((value & 3n) !== 0n));
  },
);

const INTERRUPT_STATE = computed(interruptState, (_parent, { registers }, value) => {
  registers.setWord(abi.SHADOW_RIP, value & 1n ? registers.word(abi.RIP) : -1n);
  registers.view.setUint8(abi.NMI_BLOCKED, Number((value >> 1n) & 1n));
});

/** A write of the present value leaves the lower half of the APIC's TPR alone. */
const CR8 = computed(
  taskPriority,
  (parent, vp, value) => value === BigInt(taskPriority(vp)) || (value < 16n && writeMsr(parent, vp, MSR.taskPriority, value << 4n)),
);

/** A parent may choose any mode, so this takes the steps that a guest would have to. */
const APIC_BASE_REGISTER = computed(
  ({ registers }) => registers.word(APIC_BASE),
  (parent, vp, value) => {
    if (value === vp.registers.word(APIC_BASE) || writeMsr(parent, vp, MSR.apicBase, value)) return true;
    if (value & ~APIC_BASE_BITS || !(value & APIC_MODE.enabled)) return false;
    const steps = [value & ~(APIC_MODE.enabled | APIC_MODE.x2apic), value & ~APIC_MODE.x2apic, value];
    return steps.every((step) => writeMsr(parent, vp, MSR.apicBase, step));
  },
);

const X87_CONTROL_AND_STATUS = stored([
  [0, abi.X87_CONTROL, 2],
  [2, abi.X87_STATUS, 2],
  [4, abi.X87_TAGS, 1],
  [6, abi.X87_LAST_OPCODE, 2],
  [8, abi.X87_LAST_IP, 8],
]);
const SSE_CONTROL = stored(
  [
    [0, abi.X87_LAST_OPERAND, 8],
    [8, abi.MXCSR, 4],
  ],
  (value) => u32.get(value, 8, true) <= MXCSR_BITS,
);
const SSE_CONTROL_AND_MASK: Register = {
  ...SSE_CONTROL,
  read: (parent, vp, value) => (u32.set(value, 12, MXCSR_BITS, true), SSE_CONTROL.read(parent, vp, value)),
};

const fits32 = (value: bigint): boolean => value >> 32n === 0n;
const isXcr0 = (value: bigint, { cpu }: Parent): boolean => value === 1n || value === 3n || value === BigInt(cpu.ownCpuid(0xd, 0, 0));

/** Runs of consecutive names, by the first of each. */
const RUNS: readonly (readonly [number, readonly Register[]])[] = [
  [0, [suspension(Suspension.explicit), suspension(Suspension.intercept)]],
  [3, [suspension(Suspension.dispatch), ACTIVITY]],
  // Of the pending events, only exceptions are known.
  [0x1_0002, [word(PENDING_INTERRUPTION), INTERRUPT_STATE, stored([[0, PENDING_EVENT, 16]], ([flags = 0]) => !(flags & 1 && flags & 0xe))]],
  [0x2_0000, [...series(16, (index) => word(abi.GPR + index * 8)), word(abi.RIP), word(HELD_RFLAGS)]],
  [0x3_0000, series(abi.VECTOR_COUNT, (index) => stored([[0, abi.XMM + index * abi.VECTOR_SIZE, 16]]))],
  [0x3_0010, [...series(8, (index) => stored([[0, abi.X87_REGISTERS + index * 16, 10]])), X87_CONTROL_AND_STATUS, SSE_CONTROL_AND_MASK]],
  [0x4_0000, [word(abi.CR0), word(abi.CR2), word(abi.CR3), word(abi.CR4), CR8, word(abi.XCR0, isXcr0)]],
  [0x5_0000, [...series(4, (index) => word(abi.DEBUG_ADDRESSES + index * 8)), word(abi.DR6, fits32), word(abi.DR7, fits32)]],
  [0x6_0000, series(8, (index) => stored([[0, abi.SEGMENTS + index * abi.SEGMENT_SIZE, abi.SEGMENT_SIZE]]))],
  [0x7_0000, [table(abi.IDTR), table(abi.GDTR)]],
  [0x8_0001, [word(abi.EFER)]],
  [0x8_0003, [APIC_BASE_REGISTER]],
  // The initial APIC ID, and how often the parent has been signalled.
  [0x8_000c, [computed(({ index }) => index)]],
  [0x9_0014, [computed((vp) => vp.counter("signals"))]],
];

/** The crash MSRs, whose names are lower than this, are the machine's own. */
const FIRST_MSR = 0x8_0000;

const REGISTERS = new Map([
  ...[...MSR_REGISTERS].filter(([name]) => name >= FIRST_MSR).map(([name, index]) => [name, msr(index)] as const),
  ...RUNS.flatMap(([first, run]) => run.map((register, index) => [first + index, register] as const)),
]);

function unknown(name: number): HypercallError {
  return new HypercallError("invalidParameter", `a child has no register ${hex(name)}`);
}

export function readChildRegister(parent: Parent, vp: ChildVp, name: number, value: Uint8Array): void {
  const register = REGISTERS.get(name);
  if (!register || register.read(parent, vp, value) === false) throw unknown(name);
}

export function writeChildRegister(parent: Parent, vp: ChildVp, name: number, value: Uint8Array): void {
  const register = REGISTERS.get(name);
  if (!register) throw unknown(name);
  if (register.write(parent, vp, value) === false) {
    throw new HypercallError("invalidRegisterValue", `register ${hex(name)} refuses the value`);
  }
}
