// All of the firmware's code that runs on the guest's processor. Snapshots contain this code, so no address or offset here may change.
//
// A service's thunk makes a frame on the guest's stack and writes to a port. The VMM answers in the frame, either with a result or with
// a guest function to call. After calling such a function, the thunk writes to the port again. The frame thus holds all the state of a
// call, and the VMM holds none of it between two exits.

import { array, struct, u16, u32, u64, u64Number } from "../../base/wire.ts";

export const SERVICE_PORT = 0x28;

export const Frame = struct("firmware call frame", {
  /** The arguments for `target`. */
  outgoing: array(u64, 8),
  /** The guest function to call, or zero to return `result`. */
  target: u64,
  /** The service's result. This field also receives what `target` returns. */
  result: u64,
  service: u32,
  /** Zero at the first exit of a call. */
  step: u32,
  /** The saved RBP. The caller's arguments start 16 bytes above the address that it holds. */
  rbp: u64,
  /** The RFLAGS to return with. */
  flags: u64,
  locals: array(u64, 11),
});
export const ARGUMENTS_ABOVE_RBP = 16;

/** Offsets in the code. */
export const Routine = {
  start: 0x000,
  enterFirmware: 0x080,
  /** Returns at once. */
  nothing: 0x100,
  /** Calls an image. Its arguments are the handle, the system table, the entry point, and a word in which to save the stack pointer. */
  enterImage: 0x110,
  /** Returns from `enterImage`. Its arguments are the word that holds the saved stack pointer, and a status. */
  leaveImage: 0x180,
  stall: 0x1a0,
  stopTimer: 0x200,
  interrupt: 0x240,
  exception: 0x2c0,
  /** One stub for each of the 32 vectors. */
  exceptions: 0x300,
  allocatePool: 0x400,
  freePool: 0x480,
} as const;

const THUNKS = 0x800;
const THUNK_SIZE = 16;
export const MAX_SERVICES = 1920;
export const CODE_SIZE = THUNKS + MAX_SERVICES * THUNK_SIZE;

export const EXCEPTION_COUNT = 32;
const EXCEPTION_STUB_SIZE = 8;
const TIMER_VECTOR = 0x20;
export const TICK_MS = 10;
/** The TSC and the APIC's timer both count nanoseconds. */
const CYCLES_PER_MICROSECOND = 1000;
/**
 * A Stall up to this long spins in the guest. Loaders time a short Stall to calibrate the TSC, and an exit to the VMM would spoil the
 * measurement.
 */
const LONGEST_SPIN_MICROSECONDS = 2000;
const Msr = { eoi: 0x80b, spurious: 0x80f, timer: 0x832, initialCount: 0x838, divide: 0x83e };

/**
 * Lists of freed pool blocks, which the guest's side of the firmware reuses without an exit. shim allocates and frees about ten thousand
 * blocks, which would otherwise cause most of a boot's exits. Each list is a page of 32-bit words, with a count followed by addresses.
 */
export const Spares = {
  /** For each 64 KiB of memory, a byte with the number of the list that takes its blocks, or 0. */
  listByChunk: 0,
  lists: 0x1_0000,
  size: 0x3_0000,
  chunkSize: 0x1_0000,
  largestBlock: 0x4000,
} as const;

/** Only a loader's data (type 2) and boot services' (type 4) have lists. */
export function spareList(type: number, blockSize: number): number {
  return type === 2 || type === 4 ? (type - 2) * 8 + Math.log2(blockSize) - 1 : 0;
}

export function thunkOffset(service: number): number {
  return THUNKS + service * THUNK_SIZE;
}

/** Bytes, or the 32-bit distance to an offset in the code. */
type Piece = readonly number[] | { readonly to: number };

function imm32(value: number): number[] {
  return [value & 0xff, (value >> 8) & 0xff, (value >> 16) & 0xff, value >>> 24];
}

function writeMsr(index: number, value: number): Piece {
  // mov ecx, index; mov eax, value; xor edx, edx; wrmsr
  return [0xb9, ...imm32(index), 0xb8, ...imm32(value), 0x31, 0xd2, 0x0f, 0x30];
}

/** The service numbers and addresses that the fixed routines refer to. */
export interface Links {
  readonly bootManager: number;
  readonly notify: number;
  readonly exception: number;
  readonly stall: number;
  readonly allocatePool: number;
  readonly freePool: number;
  /** The address of the `Spares`. */
  readonly spares: number;
  /** The address of a byte that is not zero while a timer event is set. */
  readonly timersFlag: number;
}

function routines(links: Links): Record<Exclude<keyof typeof Routine, "exceptions">, Piece[]> {
  const at = Frame.offsets;
  const exit = Routine.enterFirmware + 52;
  const masked = 1 << 16;
  // Each tick starts the timer for the next one as it ends, so the guest gets time to run however long the host takes over a tick.
  const setTick = writeMsr(Msr.initialCount, TICK_MS * 1000 * CYCLES_PER_MICROSECOND);
  const [allocate, free] = [{ to: thunkOffset(links.allocatePool) }, { to: thunkOffset(links.freePool) }];
  // shl eax, 12; add eax, lists; pushfq; cli
  const openList = [0xc1, 0xe0, 12, 0x05, ...imm32(links.spares + Spares.lists), 0x9c, 0xfa];
  return {
    start: [
      [0xdb, 0xe3], // fninit
      writeMsr(Msr.spurious, 0x1ff),
      writeMsr(Msr.divide, 0xb),
      writeMsr(Msr.timer, TIMER_VECTOR),
      setTick,
      [0xfb], // sti
      [0xe8],
      { to: thunkOffset(links.bootManager) }, // call
      [0xfa, 0xf4], // cli; hlt
    ],
    enterFirmware: [
      [0x48, 0x89, 0x4c, 0x24, 8], // mov [rsp+8], rcx
      [0x48, 0x89, 0x54, 0x24, 16], // mov [rsp+16], rdx
      [0x4c, 0x89, 0x44, 0x24, 24], // mov [rsp+24], r8
      [0x4c, 0x89, 0x4c, 0x24, 32], // mov [rsp+32], r9
      [0x55, 0x48, 0x89, 0xe5], // push rbp; mov rbp, rsp
      [0x48, 0x83, 0xe4, 0xf0], // and rsp, -16
      [0x48, 0x81, 0xec, ...imm32(Frame.size)], // sub rsp, size
      [0x48, 0x89, 0x44, 0x24, at.service], // mov [rsp+service], rax
      [0x48, 0x89, 0x6c, 0x24, at.rbp], // mov [rsp+rbp], rbp
      [0x9c, 0x58, 0x48, 0x89, 0x44, 0x24, at.flags], // pushfq; pop rax; mov [rsp+flags], rax
      [0xe6, SERVICE_PORT], // exit: out port, al
      [0x48, 0x8b, 0x44, 0x24, at.target], // mov rax, [rsp+target]
      [0x48, 0x85, 0xc0, 0x74, 31], // test rax, rax; jz done
      [0x48, 0x8b, 0x0c, 0x24], // mov rcx, [rsp]
      [0x48, 0x8b, 0x54, 0x24, 8], // mov rdx, [rsp+8]
      [0x4c, 0x8b, 0x44, 0x24, 16], // mov r8, [rsp+16]
      [0x4c, 0x8b, 0x4c, 0x24, 24], // mov r9, [rsp+24]
      [0xff, 0xd0], // call rax
      [0x48, 0x89, 0x44, 0x24, at.result], // mov [rsp+result], rax
      [0xe9],
      { to: exit }, // jmp
      [0x48, 0x8b, 0x44, 0x24, at.result], // done: mov rax, [rsp+result]
      [0xff, 0x74, 0x24, at.flags, 0x9d], // push [rsp+flags]; popfq
      [0xc9, 0xc3], // leave; ret
    ],
    nothing: [[0xc3]],
    enterImage: [
      [0x53, 0x55, 0x56, 0x57, 0x41, 0x54, 0x41, 0x55, 0x41, 0x56, 0x41, 0x57], // push rbx, rbp, rsi, rdi, r12 to r15
      [0x48, 0x81, 0xec, ...imm32(552)], // sub rsp, 552
      [0x48, 0x0f, 0xae, 0x44, 0x24, 32], // fxsave64 [rsp+32]
      [0x49, 0x89, 0x21], // mov [r9], rsp
      [0x41, 0xff, 0xd0], // call r8
      [0x48, 0x0f, 0xae, 0x4c, 0x24, 32], // returned: fxrstor64 [rsp+32]
      [0x48, 0x81, 0xc4, ...imm32(552)], // add rsp, 552
      [0x41, 0x5f, 0x41, 0x5e, 0x41, 0x5d, 0x41, 0x5c, 0x5f, 0x5e, 0x5d, 0x5b], // pop them
      [0xc3], // ret
    ],
    leaveImage: [
      [0x48, 0x8b, 0x21], // mov rsp, [rcx]
      [0x48, 0x89, 0xd0], // mov rax, rdx
      [0xe9],
      { to: Routine.enterImage + 31 }, // jmp returned
    ],
    stall: [
      [0x48, 0x81, 0xf9, ...imm32(LONGEST_SPIN_MICROSECONDS)], // cmp rcx, longest
      [0x0f, 0x87],
      { to: thunkOffset(links.stall) }, // ja
      [0x69, 0xc9, ...imm32(CYCLES_PER_MICROSECOND)], // imul ecx, ecx, rate
      [0x0f, 0x31, 0x41, 0x89, 0xc0], // rdtsc; mov r8d, eax
      [0x0f, 0x31, 0x44, 0x29, 0xc0], // spin: rdtsc; sub eax, r8d
      [0x39, 0xc8, 0x72, 0xf7], // cmp eax, ecx; jb spin
      [0x31, 0xc0, 0xc3], // xor eax, eax; ret
    ],
    stopTimer: [
      writeMsr(Msr.timer, TIMER_VECTOR | masked),
      writeMsr(Msr.initialCount, 0),
      // A tick that is already pending must not be left for the operating system.
      [0x9c, 0xfb, 0x90, 0x90, 0x9d], // pushfq; sti; nop; nop; popfq
      [0xc3], // ret
    ],
    interrupt: [
      [0x50, 0x51, 0x52], // push rax, rcx, rdx
      writeMsr(Msr.eoi, 0),
      [0xb8, ...imm32(links.timersFlag)], // mov eax, flag
      [0x80, 0x38, 0, 0x74, 50], // cmp byte [rax], 0; je done
      [0x41, 0x50, 0x41, 0x51, 0x41, 0x52, 0x41, 0x53], // push r8 to r11
      [0x55, 0x48, 0x89, 0xe5], // push rbp; mov rbp, rsp
      [0x48, 0x83, 0xe4, 0xf0], // and rsp, -16
      [0x48, 0x81, 0xec, ...imm32(544)], // sub rsp, 544
      [0x48, 0x0f, 0xae, 0x44, 0x24, 32], // fxsave64 [rsp+32]
      [0xfc, 0xe8],
      { to: thunkOffset(links.notify) }, // cld; call
      [0x48, 0x0f, 0xae, 0x4c, 0x24, 32], // fxrstor64 [rsp+32]
      [0xc9, 0x41, 0x5b, 0x41, 0x5a, 0x41, 0x59, 0x41, 0x58], // leave; pop r11 to r8
      setTick, // done:
      [0x5a, 0x59, 0x58, 0x48, 0xcf], // pop rdx, rcx, rax; iretq
    ],
    allocatePool: [
      [0x8d, 0x41, 0xfe, 0xa9, ...imm32(~2)], // lea eax, [rcx-2]; test eax, ~2
      [0x0f, 0x85],
      allocate, // jnz
      [0x48, 0x81, 0xfa, ...imm32(Spares.largestBlock)], // cmp rdx, largest
      [0x0f, 0x87],
      allocate, // ja
      [0x4d, 0x85, 0xc0, 0x0f, 0x84],
      allocate, // test r8, r8; jz
      [0x44, 0x8d, 0x4a, 0xff, 0x41, 0x81, 0xe1, ...imm32(Spares.largestBlock - 1)], // lea r9d, [rdx-1]; and r9d, largest - 1
      [0x41, 0x83, 0xc9, 63, 0x45, 0x0f, 0xbd, 0xc9], // or r9d, 63; bsr r9d, r9d
      [0x41, 0x8d, 0x04, 0xc1], // lea eax, [r9+rax*8]
      openList,
      [0x44, 0x8b, 0x08, 0x45, 0x85, 0xc9, 0x74, 13], // mov r9d, [rax]; test r9d, r9d; jz empty
      [0xff, 0x08, 0x42, 0x8b, 0x04, 0x88], // dec dword [rax]; mov eax, [rax+r9*4]
      [0x9d, 0x49, 0x89, 0x00, 0x31, 0xc0, 0xc3], // popfq; mov [r8], rax; xor eax, eax; ret
      [0x9d, 0xe9],
      allocate, // empty: popfq; jmp
    ],
    freePool: [
      [0x48, 0x89, 0xc8, 0x48, 0xc1, 0xe8, 16], // mov rax, rcx; shr rax, 16
      [0x48, 0x3d, ...imm32(0xffff), 0x0f, 0x87],
      free, // cmp rax, 0xffff; ja
      [0xba, ...imm32(links.spares + Spares.listByChunk), 0x0f, 0xb6, 0x04, 0x02], // mov edx, table; movzx eax, byte [rdx+rax]
      [0x89, 0xc2, 0x83, 0xe2, 15, 0x0f, 0x84],
      free, // mov edx, eax; and edx, 15; jz
      [0x44, 0x0f, 0xbc, 0xc1, 0x41, 0x39, 0xd0, 0x0f, 0x86],
      free, // bsf r8d, ecx; cmp r8d, edx; jbe, as it is not a block's start
      openList,
      [0x8b, 0x10, 0x81, 0xfa, ...imm32(1023), 0x73, 37], // mov edx, [rax]; cmp edx, 1023; jae full
      [0xff, 0xc2, 0x89, 0x0c, 0x90, 0x41, 0x89, 0xd0], // inc edx; mov [rax+rdx*4], ecx; mov r8d, edx
      [0x41, 0xff, 0xc8, 0x74, 18], // search: dec r8d; jz keep
      [0x42, 0x39, 0x0c, 0x80, 0x75, 0xf5], // cmp [rax+r8*4], ecx; jne search
      [0x9d, 0x48, 0xb8, ...imm32(2), ...imm32(1 << 31), 0xc3], // popfq; mov rax, EFI_INVALID_PARAMETER, as it is free already; ret
      [0x89, 0x10, 0x9d, 0x31, 0xc0, 0xc3], // keep: mov [rax], edx; popfq; xor eax, eax; ret
      [0x9d, 0xe9],
      free, // full: popfq; jmp
    ],
    exception: [
      [0x48, 0x89, 0xe1], // mov rcx, rsp
      [0x0f, 0x20, 0xd2], // mov rdx, cr2
      [0x48, 0x83, 0xec, 32], // sub rsp, 32
      [0xe8],
      { to: thunkOffset(links.exception) }, // call
      [0xfa, 0xf4], // cli; hlt
    ],
  };
}

/** Builds the firmware's code. The parts that run-time services use are position independent. */
export function buildCode(links: Links): Uint8Array {
  const code = new Uint8Array(CODE_SIZE);
  const place = (start: number, pieces: readonly Piece[]): void => {
    let at = start;
    for (const piece of pieces) {
      const bytes = "to" in piece ? imm32(piece.to - at - 4) : piece;
      code.set(bytes, at);
      at += bytes.length;
    }
  };
  for (const [name, pieces] of Object.entries(routines(links))) place(Routine[name as keyof typeof Routine], pieces);
  // push vector; jmp
  for (let vector = 0; vector < EXCEPTION_COUNT; vector++)
    place(Routine.exceptions + vector * EXCEPTION_STUB_SIZE, [[0x6a, vector, 0xe9], { to: Routine.exception }]);
  // mov eax, service; jmp
  for (let service = 0; service < MAX_SERVICES; service++)
    place(thunkOffset(service), [[0xb8, ...imm32(service), 0xe9], { to: Routine.enterFirmware }]);
  return code;
}

const Gate = struct("interrupt gate", { low: u16, selector: u16, attributes: u16, middle: u16, high: u64Number });
const INTERRUPT_GATE = 0x8e00;
const VECTOR_COUNT = 256;

export function buildIdt(code: number, selector: number): Uint8Array {
  const idt = new Uint8Array(VECTOR_COUNT * Gate.size);
  for (let vector = 0; vector < VECTOR_COUNT; vector++) {
    const handler = code + (vector < EXCEPTION_COUNT ? Routine.exceptions + vector * EXCEPTION_STUB_SIZE : Routine.interrupt);
    Gate.write(idt, { low: handler, selector, attributes: INTERRUPT_GATE, middle: handler >>> 16 }, vector * Gate.size);
  }
  return idt;
}
