// The messages with which a dispatch tells the parent what its child has done. The child's state is back in its record by then.
import { HELD_RFLAGS, PENDING_INTERRUPTION } from "../../../abi/hv-vp.ts";
import * as abi from "../../../abi/nested.ts";
import * as cpu from "../../../abi/vp.ts";
import { concatBytes } from "../../../base/wire.ts";
import { SEGMENT_REGISTERS, type SegmentRegister } from "../../processor-state.ts";
import type { ChildVp } from "../child-vp.ts";
import * as wire from "../protocol.ts";
import { interruptState, taskPriority } from "../register-page.ts";

const { MessageType } = wire;
const CR0_AM_SHIFT = 18;
const EFER_LMA_SHIFT = 10;
const RFLAGS_VM = 1 << 17;
const [FIRST_STRING_OPCODE, LAST_STRING_OPCODE] = [0x6c, 0x6f];

export interface Intercept {
  readonly type: number;
  readonly payload: Uint8Array;
  /** For the trace: the address, port, MSR, leaf, vector or call. */
  readonly subject?: bigint;
  readonly access?: number;
}

function segment(vp: ChildVp, name: SegmentRegister): Uint8Array {
  return vp.bytes(cpu.SEGMENTS + SEGMENT_REGISTERS.indexOf(name) * cpu.SEGMENT_SIZE, cpu.SEGMENT_SIZE);
}

function executionState(vp: ChildVp): number {
  const cr0 = vp.u32(cpu.CR0);
  const level = !(cr0 & 1) ? 0 : vp.u32(HELD_RFLAGS) & RFLAGS_VM ? 3 : (segment(vp, "ss")[cpu.SEGMENT_ATTRIBUTES]! >> 5) & 3;
  const flags = [cr0, cr0 >> CR0_AM_SHIFT, vp.u32(cpu.EFER) >> EFER_LMA_SHIFT, Number(vp.u8(cpu.DR7) !== 0), vp.u32(PENDING_INTERRUPTION)];
  return flags.reduce((state, flag, index) => state | ((flag & 1) << (2 + index)), level) | ((interruptState(vp) & 1) << 12);
}

function header(vp: ChildVp, access: number, length: number): Uint8Array {
  return wire.InterceptHeader.encode({
    vp: vp.index,
    lengthAndPriority: length | (taskPriority(vp) << 4),
    access,
    state: executionState(vp),
    cs: segment(vp, "cs"),
    rip: vp.u64(cpu.RIP),
    rflags: vp.u64(HELD_RFLAGS),
  });
}

/** The type of the message, and what follows its header. */
function describe(vp: ChildVp, kind: number, subject: bigint): [number, Uint8Array] {
  const [detail, linear, fetched] = [vp.u32(abi.INTERCEPT_DETAIL), vp.u64(abi.INTERCEPT_LINEAR), vp.u32(abi.INSTRUCTION_FETCHED)];
  const code = vp.bytes(abi.INSTRUCTION_BYTES, 16);
  switch (kind) {
    case abi.INTERCEPT_PORT: {
      const opcode = vp.u32(abi.INSTRUCTION_OPCODE);
      const isString = opcode >= FIRST_STRING_OPCODE && opcode <= LAST_STRING_OPCODE;
      const access = detail | (isString ? wire.PORT_ACCESS.string | (vp.u32(abi.INSTRUCTION_REPEATS) && wire.PORT_ACCESS.repeats) : 0);
      const [rax, rcx, rsi, rdi] = [cpu.RAX, cpu.RCX, cpu.RSI, cpu.RDI].map((register) => vp.u64(register));
      const [ds, es] = [segment(vp, "ds"), segment(vp, "es")];
      return [
        MessageType.ioPortIntercept,
        wire.PortIntercept.encode({ port: Number(subject), access, fetched, rax, code, ds, es, rcx, rsi, rdi }),
      ];
    }
    case abi.INTERCEPT_MSR:
      return [MessageType.msrIntercept, wire.MsrIntercept.encode({ index: Number(subject), rdx: vp.u64(cpu.RDX), rax: vp.u64(cpu.RAX) })];
    case abi.INTERCEPT_CPUID: {
      const result = [0, 8, 12, 4].map((offset) => vp.u32(abi.VP_CPUID_RESULT + offset));
      return [MessageType.cpuidIntercept, wire.CpuidIntercept.encode({ given: vp.bytes(cpu.GPR, 32), result })];
    }
    case abi.INTERCEPT_EXCEPTION: {
      const event = { vector: Number(subject), information: detail, errorCode: vp.u32(abi.INTERCEPT_ERROR_CODE), parameter: linear };
      const state = { ds: segment(vp, "ds"), ss: segment(vp, "ss"), general: vp.bytes(cpu.GPR, 128) };
      return [MessageType.exceptionIntercept, wire.ExceptionIntercept.encode({ ...event, fetched, code, ...state })];
    }
    case abi.INTERCEPT_HYPERCALL: {
      const general = [cpu.RAX, cpu.RBX, cpu.RCX, cpu.RDX, cpu.R8, cpu.RSI, cpu.RDI].map((register) => vp.u64(register));
      const vectors = [0, 1, 2, 3, 4, 5].map((index) => vp.bytes(cpu.XMM + index * cpu.VECTOR_SIZE, 16));
      return [MessageType.hypercallIntercept, wire.HypercallIntercept.encode({ general, vectors })];
    }
    default: {
      const access = { cacheType: wire.WRITE_BACK, fetched, validity: detail, priority: taskPriority(vp), linear, gpa: subject, code };
      return [kind === abi.INTERCEPT_UNMAPPED ? MessageType.unmappedGpa : MessageType.gpaIntercept, wire.MemoryIntercept.encode(access)];
    }
  }
}

/** For the intercept that the record describes. */
export function recordedIntercept(vp: ChildVp): Intercept {
  const [subject, access] = [vp.u64(abi.INTERCEPT_SUBJECT), vp.u32(abi.INTERCEPT_ACCESS)];
  const [type, rest] = describe(vp, vp.u32(abi.INTERCEPT_KIND), subject);
  return { type, subject, access, payload: concatBytes([header(vp, access, vp.u32(abi.INSTRUCTION_LENGTH)), rest]) };
}

/** For a halt, a triple fault, or registers that no processor can have. */
export function plainIntercept(vp: ChildVp, type: number): Intercept {
  return { type, payload: type === MessageType.invalidVpRegisterValue ? wire.EoiPayload.encode({ vp: vp.index }) : header(vp, 0, 0) };
}

export function endOfInterrupt(vp: ChildVp, vector: number): Intercept {
  return { type: MessageType.apicEoi, subject: BigInt(vector), payload: wire.EoiPayload.encode({ vp: vp.index, vector }) };
}
