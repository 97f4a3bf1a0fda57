// Checks a hypercall's control word and buffers, and calls its handler.
import { Counters, hex, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { u64 } from "../../base/wire.ts";
import type { Access, GuestMemory } from "../../memory/guest-memory.ts";
import type { HypercallBackend } from "./backend.ts";
import { type BatchCall, type Hypercall, HypercallError, type RepCall } from "./call.ts";
import { HYPERCALLS } from "./calls.ts";
import { type Control, decodeControl, encodeResult, HvStatus, HypercallCode } from "./protocol.ts";

const log = logger("hypercalls");

/** Calls by their codes. */
export type CallTable = ReadonlyMap<number, { readonly name: string; readonly call: Hypercall }>;
/** The memory of the guest that calls. */
export type CallMemory = Pick<GuestMemory, "canAccess" | "readBytes" | "write">;

/** What the guest of any machine can call. */
export const GUEST_CALLS: CallTable = new Map(
  Object.entries(HYPERCALLS).map(([name, call]) => [HypercallCode[name as keyof typeof HypercallCode], { name, call }]),
);
/** A guest meets these in its ordinary work: they ask it to deposit pages, and end its withdrawal of them. */
const ROUTINE: readonly number[] = [HvStatus.insufficientMemory, HvStatus.noResources];

/** RDX and R8. The XMM registers are not offered for input or output. */
const FAST_INPUT_SIZE = 16;
const ALIGNMENT = 8;
const NO_OUTPUT = new Uint8Array();

/** The name of a call code, such as "postMessage". */
export function hypercallName(code: number): string | undefined {
  return GUEST_CALLS.get(code)?.name;
}

function checkControl(call: Hypercall, { reservedBitsSet, variableHeaderSize, repCount, repStart }: Control): void {
  const repsFit = call.kind !== "simple" ? repStart < repCount : repStart === 0 && repCount === 0;
  if (reservedBitsSet || !repsFit || (variableHeaderSize > 0 && !call.takesVariableHeader)) {
    throw new HypercallError("invalidHypercallInput", "the control value does not suit the call");
  }
}

/**
 * Runs one processor's hypercalls, on its thread. A handler works on private copies of the input and
 * the output, so nothing that the guest does meanwhile can change what was checked.
 */
export class HypercallDispatcher {
  /** Replace it when the regions change. */
  memory: CallMemory;
  readonly #backend: HypercallBackend;
  readonly #table: CallTable;
  readonly #calls = new Counters();
  readonly #failures = new Counters();
  #repsDone = 0;

  constructor(memory: CallMemory, backend: HypercallBackend, table: CallTable = GUEST_CALLS) {
    this.#table = table;
    this.memory = memory;
    this.#backend = backend;
  }

  /** Returns RAX. The arguments may be signed, as they come from WebAssembly. */
  dispatch(rcx: bigint, rdx: bigint, r8: bigint): bigint {
    const control = decodeControl(rcx);
    const { name, call } = this.#table.get(control.code) ?? {};
    this.#calls.increment(name ?? "unknown");
    this.#repsDone = 0;
    let status: number;
    try {
      if (!call) throw new HypercallError("invalidHypercallCode", "there is no such call");
      status = this.#run(call, control, rdx, r8);
    } catch (error) {
      if (!(error instanceof HypercallError)) throw error;
      if (!ROUTINE.includes(error.status)) log.warn(`${name ?? hex(control.code)}: ${error.message}`);
      status = error.status;
    }
    if (status !== HvStatus.success) this.#failures.increment(name ?? "unknown");
    return encodeResult(status, this.#repsDone);
  }

  inspect(): InspectNode {
    return { calls: this.#calls, failures: this.#failures };
  }

  #run(call: Hypercall, control: Control, rdx: bigint, r8: bigint): number {
    checkControl(call, control);
    const headerSize = call.headerSize + control.variableHeaderSize;
    const inputSize = headerSize + (call.kind !== "simple" ? call.inputSize * control.repCount : 0);
    const outputSize = call.kind !== "simple" ? call.outputSize * control.repCount : call.outputSize;
    let input: Uint8Array;
    let outputAddress = 0;
    if (control.fast) {
      if (inputSize > FAST_INPUT_SIZE || outputSize > 0) {
        throw new HypercallError("invalidHypercallInput", "the call does not fit in registers");
      }
      input = new Uint8Array(FAST_INPUT_SIZE);
      u64.set(input, 0, rdx, true);
      u64.set(input, u64.size, r8, true);
    } else {
      const inputAddress = inputSize > 0 ? this.#checkBuffer(rdx, inputSize, "read") : 0;
      if (outputSize > 0) {
        outputAddress = this.#checkBuffer(r8, outputSize, "write");
        if (outputAddress < inputAddress + inputSize && inputAddress < outputAddress + outputSize) {
          throw new HypercallError("invalidHypercallInput", "the input and the output overlap");
        }
      }
      input = this.memory.readBytes(inputAddress, inputSize);
    }
    if (call.kind === "simple") {
      const output = outputSize > 0 ? new Uint8Array(outputSize) : NO_OUTPUT;
      const status = call.run(this.#backend, input.subarray(0, headerSize), output);
      if (outputSize > 0) this.memory.write(outputAddress, output);
      return status;
    }
    const [header, list] = [input.subarray(0, headerSize), input.subarray(headerSize)];
    if (call.kind === "rep") this.#runReps(call, control, header, list, outputAddress);
    else this.#runBatch(call, control, header, list, outputAddress);
    return HvStatus.success;
  }

  #runBatch(call: BatchCall, { repStart, repCount }: Control, header: Uint8Array, input: Uint8Array, outputAddress: number): void {
    const size = call.outputSize;
    const reps = { input, output: size > 0 ? new Uint8Array(size * repCount) : NO_OUTPUT, count: repCount, done: repStart };
    try {
      call.run(header, reps);
    } finally {
      this.#repsDone = reps.done;
      if (size > 0) this.memory.write(outputAddress + repStart * size, reps.output.subarray(repStart * size, reps.done * size));
    }
  }

  /** Elements before the start index were done by an earlier call, and their output is left alone. */
  #runReps(call: RepCall, control: Control, header: Uint8Array, list: Uint8Array, outputAddress: number): void {
    this.#repsDone = control.repStart;
    const step = call.begin(this.#backend, header);
    for (; this.#repsDone < control.repCount; this.#repsDone++) {
      const output = new Uint8Array(call.outputSize);
      step(list.subarray(this.#repsDone * call.inputSize), output);
      this.memory.write(outputAddress + this.#repsDone * call.outputSize, output);
    }
  }

  #checkBuffer(register: bigint, size: number, access: Access): number {
    const address = Number(BigInt.asUintN(64, register));
    if (address % ALIGNMENT !== 0 || (address % PAGE_SIZE) + size > PAGE_SIZE) {
      throw new HypercallError("invalidAlignment", `${size} bytes at ${hex(address)} are misaligned or cross a page`);
    }
    if (!this.memory.canAccess(address, size, access)) {
      throw new HypercallError("invalidAlignment", `${hex(address)} is not memory that the call can ${access}`);
    }
    return address;
  }
}
