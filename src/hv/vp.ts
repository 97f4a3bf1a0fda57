// One virtual processor, as the VMM's thread sees it. worker/runner.ts is the same processor as its own thread sees it.
import { type Remote, transfer, wrap } from "comlink";
import { HELD_RFLAGS } from "../abi/hv-vp.ts";
import * as abi from "../abi/mailbox.ts";
import { AWAITS_STARTUP, HALTED, SYSTEM_FLAGS } from "../abi/vp.ts";
import { ConfigError } from "../base/errors.ts";
import { arenaOf } from "../memory/arenas.ts";
import { Mailbox } from "./mailbox.ts";
import { OwnRegisters } from "./own-registers.ts";
import { Precompiler } from "./precompiler.ts";
import type { ProcessorState } from "./processor-state.ts";
import { type ReadonlyRegisters, Registers, stateProblem } from "./registers.ts";
import { SynicQueues } from "./synic-queues.ts";
import type { DebugResult, RunPlan, RunResult, VpService, VpSetup } from "./vp-protocol.ts";
import type { CompilerCare } from "./worker/jit-host.ts";

export interface VpOptions {
  /** Leads to a worker that passed the other end to `serveProcessor`. */
  readonly port: MessagePort;
  /** Which of the memory's arenas the processor uses. The default is its index in the partition's list. */
  readonly slot?: number;
}

/** A request that a processor waits on. See `EXIT_KIND` in src/abi/mailbox.ts. */
export interface Exit {
  readonly vp: Vp;
  readonly kind: number;
  readonly address: number;
  readonly size: number;
  readonly value: bigint;
}

/** Only the VMM's thread has this object. The partition starts, runs and holds all of its processors together. */
export class Vp {
  /** Its place in the partition's list, which is also its APIC ID. */
  readonly index: number;
  /** The address of its arena. */
  readonly arena: number;
  readonly mailbox: Mailbox;
  readonly synic: SynicQueues;
  /** The registers for reading, at any time. */
  readonly registers: ReadonlyRegisters;
  readonly #registers: Registers;
  readonly #port: MessagePort;
  readonly #service: Remote<VpService>;
  readonly #awaitingFlush: (() => void)[] = [];
  #precompiler: Precompiler | undefined;
  #running = false;
  /** The VMM has taken an exit, and has not answered it yet. */
  #inExit = false;

  constructor(shared: SharedArrayBuffer, port: MessagePort, index: number, slot: number) {
    this.index = index;
    this.arena = arenaOf(slot);
    this.mailbox = new Mailbox(shared, this.arena);
    this.synic = new SynicQueues(this.mailbox);
    this.#registers = new Registers(shared, this.arena);
    this.registers = new OwnRegisters(shared, this.arena, this.mailbox);
    this.#port = port;
    this.#service = wrap<VpService>(port);
  }

  /** The registers for writing. It throws while they belong to the processor's thread. */
  get heldRegisters(): Registers {
    if (this.#running && !this.#inExit) throw new Error("the processor is running, so its registers cannot be changed");
    return this.#registers;
  }

  /** Calls that the processor's thread answers. It answers them only between runs. */
  get calls(): Pick<Remote<VpService>, "translate" | "readMsr" | "writeMsr"> {
    return this.#service;
  }

  get running(): boolean {
    return this.#running;
  }

  /** Resolves to whether the processor takes turns with the others, of which the partition has `count` less one. */
  start(setup: VpSetup, count: number, precompile?: CompilerCare): Promise<boolean> {
    this.#precompiler = precompile && new Precompiler(setup.memory, precompile);
    const precompiler = this.#precompiler?.port;
    const place = { arena: this.arena, index: this.index, count, precompiler };
    return this.#service.start(setup, transfer(place, precompiler ? [precompiler] : []));
  }

  /** With `shared`, the processor's thread also resets the hypervisor's state that all processors share. */
  reset(shared: boolean): Promise<void> {
    this.synic.reset();
    this.mailbox.dropInterrupts();
    return this.#service.reset(shared);
  }

  /** Resolves when the processor has stopped of itself, or because of `hold`. */
  async run(plan: RunPlan): Promise<RunResult | DebugResult> {
    this.mailbox.clearBits(abi.ATTENTION, abi.ATTENTION_HOLD);
    this.#running = true;
    try {
      return await this.#service.run(plan);
    } finally {
      this.#running = false;
      this.noteTlbFlushed();
    }
  }

  /** Asks the processor to end its run between two instructions. */
  hold(): void {
    this.mailbox.callAttention(abi.ATTENTION_HOLD);
  }

  /** While the processor runs, the values may disagree with each other, and RFLAGS lacks the arithmetic flags. */
  getState(): ProcessorState {
    return this.registers.read(this.registers.word(this.#running ? SYSTEM_FLAGS : HELD_RFLAGS));
  }

  setState(state: ProcessorState): void {
    const problem = this.#running ? "it is running" : stateProblem(state);
    if (problem) throw new ConfigError(`cannot set the processor's state: ${problem}`);
    this.#registers.write(state);
    this.#registers.setWord(HELD_RFLAGS, state.rflags);
  }

  /** Sets the state. A processor that waits for a start-up IPI then needs none. */
  startAt(state: ProcessorState): void {
    this.setState(state);
    if (!this.#registers.awaitsStartup) return;
    for (const flag of [AWAITS_STARTUP, HALTED]) this.#registers.view.setUint8(flag, 0);
  }

  /** Returns the exit that the processor waits on, unless it has none or that one has been taken already. */
  takeExit(): Exit | undefined {
    const { mailbox } = this;
    const kind = mailbox.u32(abi.EXIT_KIND);
    if (kind === abi.EXIT_NONE || this.#inExit) return undefined;
    this.#inExit = true;
    const address = Number(mailbox.u64(abi.EXIT_ADDRESS));
    return { vp: this, kind, address, size: mailbox.u32(abi.EXIT_SIZE), value: mailbox.u64(abi.EXIT_VALUE) };
  }

  /** Lets the processor go on. An answer of undefined abandons the instruction, which starts again. */
  answerExit(answer: bigint | undefined): void {
    const { mailbox } = this;
    this.#inExit = false;
    mailbox.setU32(abi.EXIT_ABANDONED, Number(answer === undefined));
    mailbox.setU64(abi.EXIT_VALUE, answer ?? 0n);
    mailbox.setU32(abi.EXIT_KIND, abi.EXIT_NONE);
    mailbox.notify(abi.EXIT_KIND);
  }

  /** Resolves when the processor has emptied its TLBs. One that is not running does so when its next run starts. */
  async flushTlb(): Promise<void> {
    if (!this.#running) return;
    this.mailbox.callAttention(abi.ATTENTION_FLUSH_TLB);
    await new Promise<void>((resolve) => this.#awaitingFlush.push(resolve));
  }

  /** Call it when any processor has rung `DOORBELL_TLB_FLUSHED`. */
  noteTlbFlushed(): void {
    // The doorbell may have come from another processor, or may answer an earlier request than the latest.
    if (this.#running && this.mailbox.u32(abi.ATTENTION) & abi.ATTENTION_FLUSH_TLB) return;
    for (const resolve of this.#awaitingFlush.splice(0)) resolve();
  }

  close(): void {
    this.hold();
    this.#port.close();
    this.#precompiler?.close();
  }
}
