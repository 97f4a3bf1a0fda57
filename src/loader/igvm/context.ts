// The formats of a VP context: native registers, a VSM register list, AMD's VMSA, and the registers of an Arm CCA realm.

import { hex } from "../../base/inspect.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { concatBytes, type Field, reserved, struct, u8, u16, u32, u64 } from "../../base/wire.ts";
import { RegisterValue } from "../../hv/hypercalls/protocol.ts";
import { STATE_REGISTERS } from "../../hv/hypercalls/state-registers.ts";
import { GENERAL_REGISTERS, type ProcessorState, resetProcessorState, SEGMENT_REGISTERS, type Segment } from "../../hv/processor-state.ts";
import type { IgvmFile, SupportedPlatform } from "./model.ts";

export type ContextFormat = "native" | "vsm" | "vmsa" | "cca" | "unknown";

const FORMATS = { native: "native", sev: "native", vsm: "vsm", sevSnp: "vmsa", sevEs: "vmsa", tdx: undefined, cca: "cca" } as const;

/** Returns the format of a platform's VP context, or undefined for a platform that has a fixed reset state. */
export function contextFormat({ platformType }: SupportedPlatform): ContextFormat | undefined {
  return typeof platformType === "number" ? "unknown" : FORMATS[platformType];
}

function each<Name extends string, Type>(names: readonly Name[], type: Type): Record<Name, Type> {
  return Object.fromEntries(names.map((name) => [name, type])) as Record<Name, Type>;
}

const NativeSegment = struct("segment", { selector: u16, attributes: u16, base: u32, limit: u32 });
const NativeContext = struct("native VP context", {
  ...each([...GENERAL_REGISTERS, "rip", "rflags"], u64),
  idtr: struct("IDTR", { base: u64, limit: u16 }),
  padding: reserved(4),
  gdtr: struct("GDTR", { limit: u16, base: u64 }),
  code: NativeSegment,
  data: NativeSegment,
  gsBase: u64,
  ...each(["cr0", "cr3", "cr4", "efer"], u64),
});

const VsmRegister = struct("VSM register", { vtl: u8, name: u32, padding: reserved(11), value: RegisterValue });
type VsmRegister = ReturnType<typeof VsmRegister.read>;
export const MAX_VSM_REGISTERS = 1024;

const VmsaSegment = struct("segment", { selector: u16, attributes: u16, limit: u32, base: u64 });
const Vmsa = struct("VMSA", {
  ...each([...SEGMENT_REGISTERS.slice(0, 6), "gdtr", "ldtr", "idtr", "tr"], VmsaSegment),
  shadowStacks: reserved(0x2a),
  ...each(["vmpl", "cpl"], u8),
  padding: reserved(4),
  efer: u64,
  extendedState: reserved(0x70),
  ...each(["cr4", "cr3", "cr0", "dr7", "dr6", "rflags", "rip"], u64),
  breakpoints: reserved(0x58),
  rsp: u64,
  controlFlow: reserved(0x18),
  rax: u64,
  systemCalls: reserved(0x68),
  pat: u64,
  branchRecords: reserved(0x98),
  ...each(["rcx", "rdx", "rbx"], u64),
  unused: reserved(8),
  ...each(["rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15"], u64),
  exits: reserved(0x30),
  sevFeatures: u64,
});

const CcaContext = struct("CCA VP context", each(["x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "pc", "flags"], u64));
const FIXED_LAYOUTS = { native: NativeContext, vmsa: Vmsa, cca: CcaContext };

/** Returns the length of the context that starts with `bytes`. */
export function contextSize(format: ContextFormat, bytes: Uint8Array): number {
  if (format === "vsm") return u32.size + u32.get(bytes, 0, true) * VsmRegister.size;
  return format === "native" || format === "cca" ? FIXED_LAYOUTS[format].size : PAGE_SIZE;
}

export function vsmRegisters(data: Uint8Array): VsmRegister[] {
  const length = u32.get(data, 0, true);
  return Array.from({ length }, (_, index) => VsmRegister.read(data, u32.size + index * VsmRegister.size));
}

/** The trust level that a context is for. */
export function contextVtl(format: ContextFormat, data: Uint8Array): number {
  return format === "vsm" ? VsmRegister.read(data, u32.size).vtl : 0;
}

/** The `data` of a native or SEV platform's context. It has one data segment for all but CS, taken from `ds`. */
export function nativeContext(registers: Partial<ProcessorState>): Uint8Array {
  const state = { ...resetProcessorState(), ...registers };
  const [code, data] = [state.cs, state.ds].map((segment) => ({ ...segment, base: Number(segment.base) }));
  return NativeContext.encode({ ...state, code, data, gsBase: state.gs.base });
}

/** The `data` of an x64 VSM platform's context. Registers that are left out keep their reset values. */
export function vsmContext(registers: Partial<ProcessorState>, vtl = 0): Uint8Array {
  const state = { ...resetProcessorState(), ...registers };
  const given = [...STATE_REGISTERS].filter(([, { field }]) => field in registers);
  const count = new Uint8Array(u32.size);
  u32.set(count, 0, given.length, true);
  return concatBytes([count, ...given.map(([name, { encode }]) => VsmRegister.encode({ vtl, name, value: encode(state) }))]);
}

export function nativeState(bytes: Uint8Array): ProcessorState {
  const { code, data, gsBase, padding: _, ...registers } = NativeContext.read(bytes);
  const segment = (fields: typeof code): Segment => ({ ...fields, base: BigInt(fields.base) });
  return {
    ...resetProcessorState(),
    ...registers,
    ...each(["es", "ss", "ds", "fs"], segment(data)),
    cs: segment(code),
    gs: { ...segment(data), base: gsBase },
  };
}

/** PAT and the MTRRs, which choose how memory is cached. */
function cacheControlName(name: number): string | undefined {
  if (name === 0x8_0004) return "pat";
  if (name === 0x8_000e) return "mtrrDefType";
  if (name >= 0x8_0010 && name < 0x8_0020) return `mtrrPhysBase${name - 0x8_0010}`;
  if (name >= 0x8_0040 && name < 0x8_0050) return `mtrrPhysMask${name - 0x8_0040}`;
  return name >= 0x8_0070 && name <= 0x8_007a ? `mtrrFixed${name - 0x8_0070}` : undefined;
}

/** Reads a VSM register list. `unknown` names a register that cannot be set. Cache control is ignored, as the machine has no caches. */
export function vsmState(data: Uint8Array): { state: ProcessorState; unknown?: number } {
  const state = resetProcessorState();
  for (const { name, value } of vsmRegisters(data)) {
    const register = STATE_REGISTERS.get(name);
    if (register) Object.assign(state, register.decode(value));
    else if (!cacheControlName(name)) return { state, unknown: name };
  }
  return { state };
}

const ARM64_NAMES: Readonly<Record<number, string>> = {
  ...Object.fromEntries(Array.from({ length: 31 }, (_, index) => [0x2_0000 + index, `x${index}`])),
  0x2_001f: "sp",
  0x2_0022: "pc",
  0x2_0023: "cpsr",
  0x4_0002: "sctlrEl1",
  0x4_0005: "ttbr0El1",
  0x4_0006: "ttbr1El1",
  0x4_0007: "tcrEl1",
  0x4_000b: "mairEl1",
  0x4_000c: "vbarEl1",
};

function describeVsmRegister({ name, value }: VsmRegister, architecture: IgvmFile["architecture"]): object {
  const register = architecture === "x64" ? STATE_REGISTERS.get(name) : undefined;
  if (register) return register.decode(value);
  const label = architecture === "x64" ? cacheControlName(name) : ARM64_NAMES[name];
  return { [label ?? hex(name)]: u64.get(value, 0, true) | (u64.get(value, u64.size, true) << 64n) };
}

/** A context's registers by name, for showing. */
export function contextRegisters(format: ContextFormat, data: Uint8Array, architecture: IgvmFile["architecture"]): object {
  if (format === "unknown") return {};
  if (format !== "vsm") return (FIXED_LAYOUTS[format] as Field<object, never>).get(data, 0, true);
  return Object.assign({}, ...vsmRegisters(data).map((register) => describeVsmRegister(register, architecture))) as object;
}
