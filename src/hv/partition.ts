import { type Remote, wrap } from "comlink";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../base/saved-state.ts";
import { Select } from "../base/select.ts";
import { SYSTEM_FLAGS } from "../abi/vp.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import { publishRegions, type Region } from "../memory/regions.ts";
import { sharedBuffer } from "../memory/shared-memory.ts";
import { describeCrash, describeTripleFault } from "./crash.ts";
import * as abi from "../abi/hv.ts";
import { inspectHypervisor } from "./hv-inspect.ts";
import { HvMemory } from "./hv-memory.ts";
import { type Claim, IoBus, type MmioDevice, type PortDevice } from "./io-bus.ts";
import { PanicWatch } from "./panic-watch.ts";
import { inspectProcessor } from "./processor-inspect.ts";
import { type ProcessorState, resetProcessorState } from "./processor-state.ts";
import { Registers, stateProblem } from "./registers.ts";
import { restoreHypervisor, saveHypervisor } from "./saved-hypervisor.ts";
import { restoreProcessor, saveProcessor } from "./saved-processor.ts";
import { PartitionStateSchema } from "./state_pb.ts";
import { SynicHost } from "./synic-host.ts";
import { UartLine } from "./uart-line.ts";
import type { RunResult, VpService, VpSetup } from "./vp-protocol.ts";

/** The processor has stopped of itself. `message` is one line that names the cause. */
export interface Stop {
  /** `halted`: nothing can wake it. `failed`: a fault of the machine's own. */
  readonly reason: Exclude<RunResult, "held"> | "failed";
  readonly message: string;
  /** What a guest that crashed handed over of its log. */
  readonly log?: string;
}

export interface PartitionOptions extends VpSetup {
  /** Leads to a worker that passed the other end to `serveProcessor`. */
  readonly port: MessagePort;
  /** The partition is paused by the time that this is called, and the UARTs have handed on all output. */
  readonly onStop: (stop: Stop) => void;
  /** For a VMM that answers every exit itself. Returning undefined abandons the instruction, which starts again. */
  readonly intercept?: (exit: Exit) => bigint | undefined;
}

/** The contents of the exit mailbox: see `EXIT_KIND`. */
export interface Exit {
  readonly kind: number;
  readonly address: number;
  readonly size: number;
  readonly value: bigint;
}

/** An input of the I/O APIC. */
export interface InterruptLine {
  set(level: boolean): void;
}

function panicked(line: string): Stop {
  return { reason: "crash", message: `the guest crashed: ${line}` };
}

/** A processor, its memory and its hypervisor, as the thread that runs the devices sees them. */
export class Partition {
  /** `setRegions` replaces it. */
  memory: GuestMemory;
  /** This thread's wait loop. The sources from `DOORBELL_COUNT` on are free for others. */
  readonly select: Select;
  readonly synic: SynicHost;
  /** COM1 and COM2. */
  readonly uarts: readonly UartLine[];
  /** Called when guest time has fallen behind the host's: after a pause, or after the host slept. */
  onClockSkip: (() => void) | undefined;
  readonly #hv: HvMemory;
  readonly #registers: Registers;
  readonly #panicWatch: PanicWatch | undefined;
  readonly #intercept: PartitionOptions["intercept"];
  readonly #bus: IoBus;
  readonly #port: MessagePort;
  readonly #vp: Remote<VpService>;
  readonly #onStop: (stop: Stop) => void;
  #run: Promise<void> | undefined;
  /** Why this thread ended the run, unless it merely paused. */
  #verdict: Stop | undefined;
  readonly #awaitingFlush: (() => void)[] = [];

  private constructor({ memory, port, onStop, intercept }: PartitionOptions) {
    const shared = sharedBuffer(memory);
    this.memory = new GuestMemory("guest", shared);
    this.select = new Select(shared, (error) => this.#fail(error));
    this.#hv = new HvMemory(shared);
    this.#registers = new Registers(shared);
    this.#intercept = intercept;
    if (!intercept) this.#panicWatch = new PanicWatch(this.#hv, this.memory, () => this.#registers.interruptsEnabled);
    this.#bus = new IoBus(this.#hv);
    this.synic = new SynicHost(this.#hv, this.select);
    this.uarts = Array.from({ length: abi.UART_COUNT }, (_, index) => new UartLine(this.#hv, this.select, index));
    this.#port = port;
    this.#vp = wrap<VpService>(port);
    this.#onStop = onStop;
    this.select.register(abi.DOORBELL_EXIT, () => void this.#serveExit());
    this.select.register(abi.DOORBELL_CLOCK_SKIPPED, () => this.onClockSkip?.());
    this.select.register(abi.DOORBELL_TLB_FLUSHED, () => this.#tlbFlushed());
  }

  /** The partition starts paused, in the state that follows a reset. */
  static async create(options: PartitionOptions): Promise<Partition> {
    const partition = new Partition(options);
    const { memory, cpuWasm, cpu } = options;
    await partition.#vp.start({ memory, cpuWasm, cpu });
    await partition.reset();
    partition.select.start();
    return partition;
  }

  get running(): boolean {
    return this.#run !== undefined;
  }

  /** Calls that the processor's thread answers. Only while paused. */
  get processor(): Pick<Remote<VpService>, "translate" | "readMsr" | "writeMsr"> {
    return this.#vp;
  }

  /** Only while paused. */
  setRegions(regions: readonly Region[]): void {
    publishRegions(this.memory.shared, regions);
    this.memory = new GuestMemory("guest", this.memory.shared);
  }

  /** As a message to the local APIC would. Vector 2 is the NMI. */
  injectInterrupt(vector: number): void {
    this.#hv.setBits(abi.INJECTED + (vector >> 5) * 4, 1 << (vector & 31));
    this.#hv.callAttention(abi.ATTENTION_INJECT);
  }

  /** Ports that no device claims read as all ones. */
  addPorts(first: number, count: number, device: PortDevice): Claim {
    return this.#bus.addPorts(first, count, device);
  }

  /** Addresses that are not memory and that no device claims read as all ones. */
  addMmio(gpa: number, length: number, device: MmioDevice): Claim {
    return this.#bus.addMmio(gpa, length, device);
  }

  interruptLine(pin: number): InterruptLine {
    if (pin >>> 0 !== pin || pin >= abi.IOAPIC_PINS) throw new ConfigError(`the I/O APIC has no pin ${pin}`);
    const hv = this.#hv;
    const bit = 1 << pin;
    return {
      set(level) {
        const wasHigh = (level ? hv.setBits(abi.IRQ_LEVELS, bit) : hv.clearBits(abi.IRQ_LEVELS, bit)) !== 0;
        if (wasHigh === level) return;
        if (level) hv.setBits(abi.IRQ_RISES, bit);
        hv.callAttention(abi.ATTENTION_IRQ);
      },
    };
  }

  /** The guest's reference counter, in units of 100 ns, to within a millisecond. */
  referenceTime(): bigint {
    const lastRead = this.#hv.u64(abi.CLOCK_NOW) / 100n;
    const byHost = (BigInt(Date.now()) - this.#hv.u64(abi.WALL_CLOCK_ORIGIN)) * 10_000n;
    return this.running && byHost > lastRead ? byHost : lastRead;
  }

  /** Runs the processor. Does nothing while it runs, so let a `pause` finish first. */
  resume(): void {
    if (this.#run) return;
    this.#hv.clearBits(abi.ATTENTION, abi.ATTENTION_HOLD);
    this.#hv.setU64(abi.WALL_CLOCK_ORIGIN, BigInt(Date.now()) - this.#hv.u64(abi.CLOCK_NOW) / 1_000_000n);
    this.#run = this.#vp.run().then(
      (result) => this.#finishRun(result),
      (error: unknown) => {
        this.#verdict = { reason: "failed", message: `the processor failed: ${errorMessage(error)}` };
        this.#finishRun("held");
      },
    );
    this.#panicWatch?.start((line) => this.#end(panicked(line)));
    this.onClockSkip?.();
  }

  /**
   * Stops the processor between two instructions, and guest time with it. A device may call this during an
   * access, and no later instruction runs. It must not wait for the result there, since the access has to end first.
   */
  async pause(): Promise<void> {
    this.#hv.callAttention(abi.ATTENTION_HOLD);
    await this.stopped();
  }

  /** Resolves when the present run has ended. */
  async stopped(): Promise<void> {
    await this.#run;
  }

  /** Pauses, and resets the processor and the hypervisor. Memory, claims and unread serial input stay. */
  async reset(state: ProcessorState = resetProcessorState()): Promise<void> {
    await this.pause();
    this.synic.reset();
    this.#hv.setU32(abi.IRQ_LEVELS, 0);
    this.#hv.setU32(abi.IRQ_RISES, 0);
    await this.#vp.reset();
    this.setState(state);
  }

  /** While the processor runs this is only a glimpse, and lacks the arithmetic flags. */
  getState(): ProcessorState {
    return this.#registers.read(this.running ? this.#registers.word(SYSTEM_FLAGS) : this.#hv.u64(abi.HELD_RFLAGS));
  }

  setState(state: ProcessorState): void {
    const problem = this.running ? "it is running" : stateProblem(state);
    if (problem) throw new ConfigError(`cannot set the processor's state: ${problem}`);
    this.#registers.write(state);
    this.#hv.setU64(abi.HELD_RFLAGS, state.rflags);
  }

  /** Only while paused. Guest memory is not part of it. */
  save(): Uint8Array {
    const view = new DataView(this.memory.shared);
    return encodeState(PartitionStateSchema, { processor: saveProcessor(view, this.getState()), hypervisor: saveHypervisor(view, this.synic) });
  }

  /** For a partition that has not run since it was created or reset. */
  restore(state: Uint8Array): void {
    const { processor, hypervisor } = decodeState(PartitionStateSchema, state);
    checkState(processor && hypervisor, "the partition");
    const view = new DataView(this.memory.shared);
    this.setState(restoreProcessor(view, processor));
    restoreHypervisor(view, this.synic, hypervisor);
    this.#hv.callAttention(abi.ATTENTION_IRQ | abi.ATTENTION_MESSAGE);
  }

  /** Resolves when the processor will again mark each page that it uses. Call it after clearing such marks. */
  async flushTlb(): Promise<void> {
    // A run starts with a flush.
    if (!this.running) return;
    this.#hv.callAttention(abi.ATTENTION_FLUSH_TLB);
    await new Promise<void>((resolve) => this.#awaitingFlush.push(resolve));
  }

  /** Makes the processor sleep for this share of its time, from 0 to 99. Guest time goes on meanwhile. */
  setThrottle(percent: number): void {
    this.#hv.setU32(abi.THROTTLE, Math.min(Math.max(percent, 0), 99));
    this.#hv.notify(abi.THROTTLE);
  }

  /** Lets this thread exit. The processor's worker is its owner's to end. */
  close(): void {
    this.#hv.callAttention(abi.ATTENTION_HOLD);
    this.#panicWatch?.stop();
    this.select.stop();
    this.#port.close();
  }

  inspect(): InspectNode {
    return {
      running: this.running,
      processor: () => inspectProcessor(this.memory.shared, this.getState()),
      ...inspectHypervisor(this.#hv),
      synic: this.synic,
      claims: this.#bus,
      select: this.select,
    };
  }

  #tlbFlushed(): void {
    // The doorbell may answer an earlier request than the latest.
    if (this.running && this.#hv.u32(abi.ATTENTION) & abi.ATTENTION_FLUSH_TLB) return;
    for (const resolve of this.#awaitingFlush.splice(0)) resolve();
  }

  #finishRun(result: RunResult): void {
    this.#run = undefined;
    this.#panicWatch?.stop();
    this.#tlbFlushed();
    const stop = this.#verdict ?? this.#explain(result);
    this.#verdict = undefined;
    for (const uart of this.uarts) uart.flush();
    if (stop) this.#onStop(stop);
  }

  #explain(reason: RunResult): Stop | undefined {
    if (reason === "held") return undefined;
    if (reason === "crash") return { reason, ...describeCrash(this.#hv, this.memory) };
    const panic = reason === "halted" ? undefined : this.#panicWatch?.unreportedPanic();
    if (panic) return panicked(panic);
    if (reason === "reset") return { reason, message: "the guest asked for a reset" };
    if (reason === "triple-fault") return { reason, message: describeTripleFault(this.#registers) };
    return { reason, message: `the guest halted with interrupts off at ${hex(this.getState().rip)}` };
  }

  #fail(error: unknown): void {
    this.#end({ reason: "failed", message: `a device failed: ${errorMessage(error)}` });
  }

  #end(stop: Stop): void {
    if (!this.#run) return this.#onStop(stop);
    this.#verdict ??= stop;
    this.#hv.callAttention(abi.ATTENTION_HOLD);
  }

  async #serveExit(): Promise<void> {
    const hv = this.#hv;
    try {
      const exit = { kind: hv.u32(abi.EXIT_KIND), address: Number(hv.u64(abi.EXIT_ADDRESS)), size: hv.u32(abi.EXIT_SIZE), value: hv.u64(abi.EXIT_VALUE) };
      const outcome = this.#intercept ? this.#intercept(exit) : (this.#answer(exit) ?? 0n);
      const answer = outcome instanceof Promise ? ((await outcome) ?? 0n) : outcome;
      hv.setU32(abi.EXIT_ABANDONED, Number(answer === undefined));
      hv.setU64(abi.EXIT_VALUE, answer ?? 0n);
    } catch (error) {
      this.#fail(error);
    }
    hv.setU32(abi.EXIT_KIND, abi.EXIT_NONE);
    hv.notify(abi.EXIT_KIND);
  }

  #answer({ kind, address, size, value }: Exit): bigint | void | Promise<bigint | void> {
    switch (kind) {
      case abi.EXIT_PORT_READ:
        return this.#bus.readPort(address, size);
      case abi.EXIT_PORT_WRITE:
        return this.#bus.writePort(address, Number(value), size);
      case abi.EXIT_MMIO_READ:
        return this.#bus.readMmio(address, size);
      case abi.EXIT_MMIO_WRITE:
        return this.#bus.writeMmio(address, value, size);
      case abi.EXIT_POST_MESSAGE:
        return BigInt(this.synic.receiveMessage(address, Number(value), this.#hv.bytes(abi.EXIT_PAYLOAD, size).slice()));
      case abi.EXIT_SERIAL_FULL:
        return this.uarts[address]?.flush();
      default:
        throw new Error(`the processor made an exit of unknown kind ${kind}`);
    }
  }
}
