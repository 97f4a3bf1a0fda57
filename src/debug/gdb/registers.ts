// The registers that gdb sees, in its order, and the description from which it learns them.

import { APIC_PAGE, APIC_TPR, HELD_RFLAGS } from "../../abi/hv-vp.ts";
import { KERNEL_GS_BASE } from "../../abi/msrs.ts";
import * as abi from "../../abi/vp.ts";
import { concatBytes } from "../../base/wire.ts";
import type { CpuModel } from "../../hv/cpu-model.ts";
import { bytesAt } from "../../hv/fields.ts";
import { GENERAL_REGISTERS, SEGMENT_REGISTERS, type SegmentRegister } from "../../hv/processor-state.ts";
import { stateProblem } from "../../hv/registers.ts";
import type { Vp } from "../../hv/vp.ts";

export interface Register {
  readonly name: string;
  /** How many bytes gdb gives it. */
  readonly size: number;
  readonly type: string;
  /** Its bytes, which may be fewer. Unless the register is read-only, they are a view of the processor's own. */
  bytes(view: DataView): Uint8Array;
  /** It cannot be changed alone, or is not stored as gdb shows it. */
  readonly readOnly?: boolean;
}

function stored(name: string, offset: number, size: number, { type = `int${size * 8}`, used = size } = {}): Register {
  return { name, size, type, bytes: (view) => bytesAt(view, offset, used) };
}

function derived(name: string, value: (view: DataView) => number): Register {
  return { name, size: 4, type: "int32", readOnly: true, bytes: (view) => new Uint8Array(Uint32Array.of(value(view)).buffer) };
}

const fixed = (register: Register): Register => ({ ...register, readOnly: true });
const segmentAt = (name: SegmentRegister): number => abi.SEGMENTS + SEGMENT_REGISTERS.indexOf(name) * abi.SEGMENT_SIZE;
const selector = (name: SegmentRegister): Register => fixed(stored(name, segmentAt(name) + abi.SEGMENT_SELECTOR, 4, { used: 2 }));
const numbered = (count: number, make: (index: number) => Register): Register[] => Array.from({ length: count }, (_, index) => make(index));

function general(name: (typeof GENERAL_REGISTERS)[number]): Register {
  return stored(name, abi.GPR + GENERAL_REGISTERS.indexOf(name) * 8, 8, /^r[bs]p$/.test(name) ? { type: "data_ptr" } : {});
}

/** The x87 registers are numbered from the top of their stack. */
function stackRegister(index: number): Register {
  const physical = (view: DataView): number => ((view.getUint16(abi.X87_STATUS, true) >> 11) + index) & 7;
  return { name: `st${index}`, size: 10, type: "i387_ext", bytes: (view) => bytesAt(view, abi.X87_REGISTERS + physical(view) * 16, 10) };
}

/** Two bits for each x87 register: 0 if it is valid, 1 for zero, 2 for a special value, and 3 if it is empty. */
function tagWord(view: DataView): number {
  let tags = 0;
  for (let index = 0; index < 8; index++) {
    const significand = view.getBigUint64(abi.X87_REGISTERS + index * 16, true);
    const exponent = view.getUint16(abi.X87_REGISTERS + index * 16 + 8, true) & 0x7fff;
    const isNormal = exponent !== 0 && exponent !== 0x7fff && significand >> 63n === 1n;
    const tag = isNormal ? 0 : exponent === 0 && significand === 0n ? 1 : 2;
    tags |= (view.getUint8(abi.X87_TAGS) & (1 << index) ? tag : 3) << (2 * index);
  }
  return tags;
}

/** The bits that gdb names in EFLAGS. The control registers are plain numbers, since gdb cannot assign an int to wider flags. */
const FLAGS = { CF: 0, PF: 2, AF: 4, ZF: 6, SF: 7, TF: 8, IF: 9, DF: 10, OF: 11, NT: 14, RF: 16, VM: 17, AC: 18, ID: 21 };
const LANES = {
  v4_float: "ieee_single",
  v2_double: "ieee_double",
  v16_int8: "int8",
  v8_int16: "int16",
  v4_int32: "int32",
  v2_int64: "int64",
};

const AVX = "org.gnu.gdb.i386.avx";

/** gdb knows all but the last of these features by name, and demands their registers. */
const FEATURES: Readonly<Record<string, readonly Register[]>> = {
  "org.gnu.gdb.i386.core": [
    ...(["rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "rsp", ...GENERAL_REGISTERS.slice(8)] as const).map(general),
    stored("rip", abi.RIP, 8, { type: "code_ptr" }),
    stored("eflags", HELD_RFLAGS, 4, { type: "eflags" }),
    ...(["cs", "ss", "ds", "es", "fs", "gs"] as const).map(selector),
    ...numbered(8, stackRegister),
    stored("fctrl", abi.X87_CONTROL, 4, { used: 2 }),
    stored("fstat", abi.X87_STATUS, 4, { used: 2 }),
    derived("ftag", tagWord),
    stored("fiseg", abi.X87_LAST_IP + 4, 4),
    stored("fioff", abi.X87_LAST_IP, 4),
    stored("foseg", abi.X87_LAST_OPERAND + 4, 4),
    stored("fooff", abi.X87_LAST_OPERAND, 4),
    stored("fop", abi.X87_LAST_OPCODE, 4, { used: 2 }),
  ],
  "org.gnu.gdb.i386.sse": [
    ...numbered(abi.VECTOR_COUNT, (index) => stored(`xmm${index}`, abi.XMM + index * abi.VECTOR_SIZE, 16, { type: "vec128" })),
    stored("mxcsr", abi.MXCSR, 4, { used: 2 }),
  ],
  [AVX]: numbered(abi.VECTOR_COUNT, (index) =>
    stored(`ymm${index}h`, abi.XMM + index * abi.VECTOR_SIZE + abi.UPPER_HALF, 16, { type: "uint128" }),
  ),
  "org.gnu.gdb.i386.segments": [stored("fs_base", segmentAt("fs"), 8), stored("gs_base", segmentAt("gs"), 8)],
  "tabvisor.system": [
    stored("k_gs_base", KERNEL_GS_BASE, 8),
    stored("cr0", abi.CR0, 8),
    stored("cr2", abi.CR2, 8),
    stored("cr3", abi.CR3, 8),
    stored("cr4", abi.CR4, 8),
    derived("cr8", (view) => view.getUint8(APIC_PAGE + APIC_TPR) >> 4),
    stored("efer", abi.EFER, 8),
    fixed(stored("xcr0", abi.XCR0, 8)),
    ...numbered(4, (index) => stored(`dr${index}`, abi.DEBUG_ADDRESSES + index * 8, 8)),
    fixed(stored("dr6", abi.DR6, 8)),
    fixed(stored("dr7", abi.DR7, 8)),
    ...Object.entries({ gdt: abi.GDTR, idt: abi.IDTR }).flatMap(([name, offset]) => [
      stored(`${name}_base`, offset + abi.SEGMENT_BASE, 8),
      stored(`${name}_limit`, offset + abi.SEGMENT_LIMIT, 4, { used: 2 }),
    ]),
    ...(["ldtr", "tr"] as const).map(selector),
  ],
};

function describeType({ type }: Register): string {
  if (type === "eflags") {
    const bits = Object.entries(FLAGS).map(([name, bit]) => `<field name="${name}" start="${bit}" end="${bit}"/>`);
    return `<flags id="eflags" size="4">${bits.join("")}</flags>`;
  }
  if (type !== "vec128") return "";
  const vectors = Object.entries(LANES).map(([id, lane]) => `<vector id="${id}" type="${lane}" count="${/\d+/.exec(id)![0]}"/>`);
  const fields = Object.keys(LANES).map((id) => `<field name="${id}" type="${id}"/>`);
  return `${vectors.join("")}<union id="vec128">${fields.join("")}<field name="uint128" type="uint128"/></union>`;
}

function describeFeature([feature, registers]: [string, readonly Register[]]): string {
  const types = new Set(registers.map(describeType));
  const rows = registers.map(({ name, size, type }) => `<reg name="${name}" bitsize="${size * 8}" type="${type}"/>`);
  return `<feature name="${feature}">${[...types, ...rows].join("")}</feature>`;
}

export interface Target {
  readonly registers: readonly Register[];
  readonly xml: string;
}

export function targetOf(model: CpuModel): Target {
  const features = Object.entries(FEATURES).filter(([name]) => name !== AVX || model === "v3");
  return {
    registers: features.flatMap(([, registers]) => registers),
    xml: `<target><architecture>i386:x86-64</architecture>${features.map(describeFeature).join("")}</target>`,
  };
}

/** The processor must be paused. */
export function readRegister(vp: Vp, register: Register): Uint8Array {
  const bytes = register.bytes(vp.heldRegisters.view);
  return concatBytes([bytes, new Uint8Array(register.size - bytes.length)]);
}

/** Writes the registers whose values lie one after another in `values`. If it returns false, it has changed none. */
export function writeRegisters(vp: Vp, registers: readonly Register[], values: Uint8Array): boolean {
  const { view } = vp.heldRegisters;
  const before = bytesAt(view, 0, view.byteLength).slice();
  const { rip } = vp.getState();
  let at = 0;
  const written = registers.every((register) => {
    const value = values.subarray(at, (at += register.size));
    const bytes = register.bytes(view);
    if (!register.readOnly) bytes.set(value.subarray(0, bytes.length));
    return readRegister(vp, register).every((byte, index) => byte === value[index]);
  });
  if (!written || at !== values.length || stateProblem(vp.getState())) {
    bytesAt(view, 0, view.byteLength).set(before);
    return false;
  }
  // gdb calls a function by moving RIP, and that must not wait for the interrupt that ends a HLT.
  if (vp.getState().rip !== rip && !vp.registers.awaitsStartup) view.setUint8(abi.HALTED, 0);
  return true;
}
