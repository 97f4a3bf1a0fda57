import { PARAVISOR_CONNECTION, PARAVISOR_SUMMARY } from "../../abi/select.ts";
import { Doorbell } from "../../base/select.ts";
import { traceClock } from "../../base/trace.ts";
import { MODE, R8, RAX, RBX, RCX, RDI, RDX, RSI } from "../../abi/vp.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { DOORBELL_EVENT_PORT, EVENT_PORTS, MAX_EVENT_PORTS } from "../../abi/hv-shared.ts";
import { COUNTED_HYPERCALLS, COUNT_BY_HYPERCALL, COUNT_FAILED_HYPERCALLS } from "../../abi/hv-vp.ts";
import { EXIT_PAYLOAD, EXIT_POST_MESSAGE, EXIT_RETARGET_INTERRUPT } from "../../abi/mailbox.ts";
import { Retargeting } from "../device-interrupts.ts";
import type { HvMemory } from "../hv-memory.ts";
import { HypercallTrace } from "../hypercall-trace.ts";
import type { HypercallBackend, TlbFlush } from "../hypercalls/backend.ts";
import { HypercallError } from "../hypercalls/call.ts";
import { HypercallDispatcher } from "../hypercalls/dispatcher.ts";
import { decodeControl, HvStatus } from "../hypercalls/protocol.ts";
import { Mailbox } from "../mailbox.ts";
import type { ProcessorState } from "../processor-state.ts";
import { type Registers, stateProblem } from "../registers.ts";
import type { VpPlace } from "../vp-protocol.ts";
import type { VpExports } from "./exports.ts";

const MODE_64 = 2;
const LOW_HALF = 0xffff_ffffn;

/** Runs the guest's hypercalls on the processor's thread. Only a message or a retargeting waits for the VMM, and only a flush for the others. */
export class VpHypercalls implements HypercallBackend {
  readonly vpCount: number;
  readonly vpIndex: number;
  readonly #cpu: VpExports;
  readonly #hv: HvMemory;
  readonly #registers: Registers;
  readonly #mailbox: Mailbox;
  readonly #dispatcher: HypercallDispatcher;
  readonly #trace: HypercallTrace;
  readonly #paravisor: Doorbell;
  readonly #paravisorConnection: Uint32Array;
  /** A bit for each processor that the present call has asked to flush. */
  #flushing = 0;

  constructor(cpu: VpExports, hv: HvMemory, registers: Registers, { arena, index, count }: VpPlace) {
    this.vpCount = count;
    this.vpIndex = index;
    this.#cpu = cpu;
    this.#hv = hv;
    this.#registers = registers;
    this.#trace = new HypercallTrace(hv.shared, arena);
    this.#mailbox = new Mailbox(hv.shared, arena);
    this.#paravisor = new Doorbell(hv.shared, PARAVISOR_SUMMARY);
    this.#paravisorConnection = new Uint32Array(hv.shared, PARAVISOR_CONNECTION, 1);
    this.#dispatcher = new HypercallDispatcher(new GuestMemory("guest", hv.shared), this);
  }

  get memory(): GuestMemory {
    return this.#dispatcher.memory;
  }

  regionsChanged(): void {
    this.#dispatcher.memory = new GuestMemory("guest", this.#hv.shared);
  }

  /** Outside 64-bit mode, each argument and the result take a pair of registers. */
  dispatch(): void {
    const registers = this.#registers;
    if (registers.view.getUint8(MODE) & MODE_64) {
      return registers.setWord(RAX, this.#call(registers.word(RCX), registers.word(RDX), registers.word(R8)));
    }
    const pair = (high: number, low: number): bigint => BigInt.asUintN(64, registers.word(high) << 32n) | (registers.word(low) & LOW_HALF);
    const result = this.#call(pair(RDX, RAX), pair(RBX, RCX), pair(RDI, RSI));
    registers.setWord(RAX, result & LOW_HALF);
    registers.setWord(RDX, result >> 32n);
  }

  postMessage(connectionId: number, type: number, payload: Uint8Array): number {
    this.#mailbox.bytes(EXIT_PAYLOAD, payload.length).set(payload);
    const connected = this.#cpu.exitToVmm(EXIT_POST_MESSAGE, BigInt(connectionId), payload.length, BigInt(type));
    return connected ? HvStatus.success : HvStatus.invalidConnectionId;
  }

  /** An event port has one flag. */
  signalEvent(connectionId: number, flag: number): number {
    for (let index = 0; index < MAX_EVENT_PORTS; index++) {
      if (this.#hv.u32(EVENT_PORTS + index * 4) !== connectionId + 1) continue;
      if (flag !== 0) return HvStatus.invalidParameter;
      if (Atomics.load(this.#paravisorConnection, 0) === connectionId + 1) this.#paravisor.ring(0);
      else this.#cpu.ringDoorbell(DOORBELL_EVENT_PORT + index);
      return HvStatus.success;
    }
    return HvStatus.invalidConnectionId;
  }

  /** The TLBs hold only the present address space, so a flush of another does no harm. */
  flushTlb(vp: number, { nonGlobalOnly, range }: TlbFlush): void {
    if (range) this.#cpu.shootDownPages(vp, range.address, range.pages, nonGlobalOnly);
    else this.#cpu.shootDownTlbs(vp, nonGlobalOnly);
    this.#flushing |= 1 << vp;
  }

  sendIpi(vp: number, vector: number): void {
    this.#cpu.sendVector(vp, vector, false);
  }

  retargetInterrupt(request: Retargeting): boolean {
    Retargeting.write(this.#mailbox.bytes(EXIT_PAYLOAD, Retargeting.size), request);
    return this.#cpu.exitToVmm(EXIT_RETARGET_INTERRUPT, 0n, Retargeting.size, 0n) !== 0n;
  }

  giveWay(): void {
    this.#cpu.giveWay();
  }

  readState(vp: number): ProcessorState {
    this.#checkOwn(vp);
    return this.#registers.read(this.#cpu.readRflags());
  }

  writeState(vp: number, state: ProcessorState): boolean {
    this.#checkOwn(vp);
    if (stateProblem(state)) return false;
    this.#registers.write(state);
    this.#cpu.writeRflags(state.rflags);
    this.#cpu.stateChanged();
    return true;
  }

  readMsr(vp: number, msr: number): bigint | undefined {
    this.#checkOwn(vp);
    const value = this.#cpu.readMsrForHost(msr);
    return this.#cpu.takeMsrFault() ? undefined : BigInt.asUintN(64, value);
  }

  writeMsr(vp: number, msr: number, value: bigint): boolean {
    this.#checkOwn(vp);
    this.#cpu.writeMsrForHost(msr, value);
    return !this.#cpu.takeMsrFault();
  }

  /** Another processor's registers belong to its own thread. */
  #checkOwn(vp: number): void {
    if (vp !== this.vpIndex) throw new HypercallError("accessDenied", "a processor can reach only its own registers");
  }

  #call(control: bigint, input: bigint, output: bigint): bigint {
    const result = this.#trace.enabled ? this.#traced(control, input, output) : this.#dispatcher.dispatch(control, input, output);
    if (this.#flushing) this.#cpu.awaitAnswers(this.#flushing & ~(1 << this.vpIndex));
    this.#flushing = 0;
    const code = Number(control & 0xffffn);
    if (code < COUNTED_HYPERCALLS) this.#registers.increment(COUNT_BY_HYPERCALL + code * 8);
    if (result & 0xffffn) this.#registers.increment(COUNT_FAILED_HYPERCALLS);
    return result;
  }

  #traced(control: bigint, input: bigint, output: bigint): bigint {
    const { memory } = this.#dispatcher;
    const inMemory = !decodeControl(control).fast && memory.canAccess(Number(input), 8);
    const firstBytes = inMemory ? new DataView(memory.readBytes(Number(input), 8).buffer).getBigUint64(0, true) : 0n;
    const start = traceClock();
    const result = this.#dispatcher.dispatch(control, input, output);
    // The write may wait for the VMM.
    this.#cpu.goAway();
    this.#trace.write(start, control, input, result, firstBytes);
    this.#cpu.comeBack();
    return result;
  }
}
