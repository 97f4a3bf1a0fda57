import { PARAVISOR_CONNECTION, PARAVISOR_SUMMARY } from "../../abi/select.ts";
import { Doorbell } from "../../base/select.ts";
import { traceClock } from "../../base/trace.ts";
import { MODE, R8, RAX, RBX, RCX, RDI, RDX, RSI } from "../../abi/vp.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { DOORBELL_EVENT_PORT, EVENT_PORTS, MAX_EVENT_PORTS } from "../../abi/hv-shared.ts";
import { COUNTED_HYPERCALLS, COUNT_BY_HYPERCALL, COUNT_FAILED_HYPERCALLS } from "../../abi/hv-vp.ts";
import { EXIT_PAYLOAD, EXIT_POST_MESSAGE, EXIT_RETARGET_INTERRUPT } from "../../abi/mailbox.ts";
import { MAX_VPS_OF_CHILD } from "../../abi/nested.ts";
import { u64 } from "../../base/wire.ts";
import { Retargeting } from "../device-interrupts.ts";
import type { HvMemory } from "../hv-memory.ts";
import { HypercallTrace } from "../hypercall-trace.ts";
import type { HypercallBackend, TlbFlush } from "../hypercalls/backend.ts";
import { HypercallError } from "../hypercalls/call.ts";
import { HypercallDispatcher } from "../hypercalls/dispatcher.ts";
import { decodeControl, HvStatus } from "../hypercalls/protocol.ts";
import { Mailbox } from "../mailbox.ts";
import { NestedArea } from "../nested/area.ts";
import type { NestedExports } from "../nested/exports.ts";
import { Nesting } from "../nested/nesting.ts";
import { TRACED_WORDS } from "../nested/trace.ts";
import type { ProcessorState } from "../processor-state.ts";
import { type Registers, stateProblem } from "../registers.ts";
import type { VpPlace } from "../vp-protocol.ts";
import type { VpExports } from "./exports.ts";

const MODE_64 = 2;
const LOW_HALF = 0xffff_ffffn;

/** Runs the guest's hypercalls on the processor's thread. Only a message or a retargeting waits for the VMM, and only a flush for the others. */
export class VpHypercalls implements HypercallBackend {
  readonly vpIndex: number;
  memory: GuestMemory;
  /** Present if the guest may have children. */
  readonly nesting: Nesting | undefined;
  readonly #ownVpCount: number;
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

  constructor(cpu: NestedExports, hv: HvMemory, registers: Registers, place: VpPlace) {
    const { arena, index, count } = place;
    this.#ownVpCount = count;
    this.vpIndex = index;
    this.#cpu = cpu;
    this.#hv = hv;
    this.#registers = registers;
    this.#trace = new HypercallTrace(hv.shared, arena);
    this.#mailbox = new Mailbox(hv.shared, arena);
    this.#paravisor = new Doorbell(hv.shared, PARAVISOR_SUMMARY);
    this.#paravisorConnection = new Uint32Array(hv.shared, PARAVISOR_CONNECTION, 1);
    this.memory = new GuestMemory("guest", hv.shared);
    this.#dispatcher = new HypercallDispatcher(this.memory, this);
    const area = NestedArea.of(hv.shared);
    this.nesting = area && new Nesting({ cpu, area, registers, place, trace: this.#trace, backend: this });
  }

  /** A child may lack any of its processors. */
  get vpCount(): number {
    return this.nesting?.caller ? MAX_VPS_OF_CHILD : this.#ownVpCount;
  }

  regionsChanged(): void {
    this.#dispatcher.memory = this.memory = new GuestMemory("guest", this.#hv.shared);
  }

  /** Outside 64-bit mode, each argument and the result take a pair of registers. */
  dispatch(): void {
    const registers = this.#registers;
    if (registers.view.getUint8(MODE) & MODE_64) {
      const result = this.#call(registers.word(RCX), registers.word(RDX), registers.word(R8));
      return result === undefined ? undefined : registers.setWord(RAX, result);
    }
    const pair = (high: number, low: number): bigint => BigInt.asUintN(64, registers.word(high) << 32n) | (registers.word(low) & LOW_HALF);
    const result = this.#call(pair(RDX, RAX), pair(RBX, RCX), pair(RDI, RSI));
    if (result === undefined) return;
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
  flushTlb(index: number, { nonGlobalOnly, range }: TlbFlush): void {
    const vp = this.nesting?.caller ? this.nesting.hostOf(index) : index;
    if (vp === undefined) return;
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

  /** Returns undefined if a child's call has gone to its parent. */
  #call(control: bigint, input: bigint, output: bigint): bigint | undefined {
    if (this.nesting?.intercepts(control, input)) return undefined;
    const result = this.#trace.enabled ? this.#traced(control, input, output) : this.#answer(control, input, output);
    if (this.#flushing) this.#cpu.awaitAnswers(this.#flushing & ~(1 << this.vpIndex));
    this.#flushing = 0;
    const code = Number(control & 0xffffn);
    if (code < COUNTED_HYPERCALLS) this.#registers.increment(COUNT_BY_HYPERCALL + code * 8);
    if (result & 0xffffn) this.#registers.increment(COUNT_FAILED_HYPERCALLS);
    return result;
  }

  #answer(control: bigint, input: bigint, output: bigint): bigint {
    return this.nesting?.dispatch(control, input, output) ?? this.#dispatcher.dispatch(control, input, output);
  }

  #traced(control: bigint, input: bigint, output: bigint): bigint {
    const memory = this.nesting?.callerMemory ?? this.memory;
    const words = Array.from({ length: TRACED_WORDS }, (_, index) => {
      if (decodeControl(control).fast) return [input, output][index] ?? 0n;
      const address = Number(input) + index * u64.size;
      return memory.canAccess(address, u64.size) ? u64.get(memory.readBytes(address, u64.size), 0, true) : 0n;
    });
    const start = traceClock();
    const result = this.#answer(control, input, output);
    // The write may wait for the VMM.
    this.#cpu.goAway();
    this.#trace.write(start, { child: this.nesting?.caller?.id ?? 0n, control, input, result, words });
    this.#cpu.comeBack();
    return result;
  }
}
