// The registers of GetVpRegisters and SetVpRegisters, by their HV_REGISTER_NAME.

import { hex } from "../../base/inspect.ts";
import { u64 } from "../../base/wire.ts";
import type { HypercallBackend } from "./backend.ts";
import { HypercallError } from "./call.ts";
import { RegisterValue } from "./protocol.ts";
import { STATE_REGISTERS, type StateRegister } from "./state-registers.ts";

interface Register {
  /** False if the machine lacks the register. */
  read(backend: HypercallBackend, vp: number, value: Uint8Array): boolean;
  /** False if the register refuses the value. */
  write(backend: HypercallBackend, vp: number, value: Uint8Array): boolean;
}

function stateRegister(register: StateRegister): Register {
  return {
    read(backend, vp, value) {
      value.set(register.encode(backend.readState(vp)));
      return true;
    },
    write: (backend, vp, value) => backend.writeState(vp, { ...backend.readState(vp), ...register.decode(value) }),
  };
}

function msr(index: number): Register {
  return {
    read(backend, vp, value) {
      const content = backend.readMsr(vp, index);
      if (content !== undefined) u64.set(value, 0, content, true);
      return content !== undefined;
    },
    write: (backend, vp, value) => backend.writeMsr(vp, index, u64.get(value, 0, true)),
  };
}

const SYNTHETIC = 0x4000_0000;

function series(first: number, count: number): number[] {
  return Array.from({ length: count }, (_, index) => first + index);
}

/** Runs of consecutive names, by the first of each, with their MSRs. */
const RUNS: readonly (readonly [number, readonly number[]])[] = [
  // The crash parameters and control.
  [0x0_0210, series(SYNTHETIC + 0x100, 6)],
  // TSC, EFER, the kernel's GS base, the APIC base and PAT. EFER goes the way of WRMSR, with its checks.
  [0x8_0000, [0x10, 0xc000_0080, 0xc000_0102, 0x1b, 0x277]],
  // SYSENTER's CS, EIP and ESP, then STAR, LSTAR, CSTAR and SFMASK.
  [0x8_0005, [0x174, 0x176, 0x175, 0xc000_0081, 0xc000_0082, 0xc000_0083, 0xc000_0084]],
  // The MTRRs: their capabilities and default type, the variable ones' bases and masks, and the fixed ones.
  [0x8_000d, [0xfe, 0x2ff]],
  [0x8_0010, series(0, 8).map((index) => 0x200 + index * 2)],
  [0x8_0040, series(0, 8).map((index) => 0x201 + index * 2)],
  [0x8_0070, [0x250, 0x258, 0x259, ...series(0x268, 8)]],
  // TSC_AUX, DEBUGCTL, SPEC_CTRL and MISC_ENABLE.
  [0x8_007b, [0xc000_0103]],
  [0x8_007d, [0x1d9]],
  [0x8_0084, [0x48]],
  [0x8_00a0, [0x1a0]],
  // The hypercall page, the guest OS ID, the VP index and the reference counter.
  [0x9_0001, [0x01, 0x00, 0x02, 0x20].map((index) => SYNTHETIC + index)],
  // The VP assist page, and the reference TSC page.
  [0x9_0013, [SYNTHETIC + 0x73]],
  [0x9_0017, [SYNTHETIC + 0x21]],
  // The SINTs, then the SynIC's control, version, event page, message page and EOM.
  [0xa_0000, [...series(SYNTHETIC + 0x90, 16), ...series(SYNTHETIC + 0x80, 5)]],
  // Each timer's configuration and count.
  [0xb_0000, series(SYNTHETIC + 0xb0, 8)],
];

/** The MSR behind each name that stands for one. */
export const MSR_REGISTERS: ReadonlyMap<number, number> = new Map(
  RUNS.flatMap(([first, run]) => run.map((index, step) => [first + step, index] as const)),
);

const REGISTERS = new Map([
  ...Array.from(STATE_REGISTERS, ([name, register]) => [name, stateRegister(register)] as const),
  ...Array.from(MSR_REGISTERS, ([name, index]) => [name, msr(index)] as const),
]);

function unknown(name: number): HypercallError {
  return new HypercallError("invalidParameter", `there is no register ${hex(name)}`);
}

export function readRegister(backend: HypercallBackend, vp: number, name: number): Uint8Array {
  const value = new Uint8Array(RegisterValue.size);
  if (!REGISTERS.get(name)?.read(backend, vp, value)) throw unknown(name);
  return value;
}

export function writeRegister(backend: HypercallBackend, vp: number, name: number, value: Uint8Array): void {
  const register = REGISTERS.get(name);
  if (!register) throw unknown(name);
  if (!register.write(backend, vp, value)) {
    throw new HypercallError("invalidRegisterValue", `register ${hex(name)} refuses the value`);
  }
}
