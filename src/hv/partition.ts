// A partition: its processors, and the memory, clock, interrupt lines, ports and UARTs that they share.
import * as abi from "../abi/hv-shared.ts";
import { COUNT_HALTS } from "../abi/hv-vp.ts";
import {
  ATTENTION_IRQ,
  EXIT_MMIO_READ,
  EXIT_MMIO_WRITE,
  EXIT_PAYLOAD,
  EXIT_PORT_READ,
  EXIT_PORT_WRITE,
  EXIT_POST_MESSAGE,
  EXIT_RETARGET_INTERRUPT,
  EXIT_SERIAL_FULL,
} from "../abi/mailbox.ts";
import { COUNT_INTERPRETED, COUNT_TRANSLATED } from "../abi/vp.ts";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { Select } from "../base/select.ts";
import type { Trace } from "../base/trace.ts";
import { slotCount } from "../memory/arenas.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import { publishRegions, type Region } from "../memory/regions.ts";
import { sharedBuffer } from "../memory/shared-memory.ts";
import type { CpuModel } from "./cpu-model.ts";
import { describeCrash, describeTripleFault } from "./crash.ts";
import { DebugControl } from "./debug-control.ts";
import { Retargeting } from "./device-interrupts.ts";
import { inspectHypervisor, inspectVp } from "./hv-inspect.ts";
import { HvMemory } from "./hv-memory.ts";
import { HypercallTrace } from "./hypercall-trace.ts";
import { type Claim, IoBus, type MmioDevice, type PortDevice } from "./io-bus.ts";
import { type PanicHandling, PanicWatch } from "./panic-watch.ts";
import { inspectProcessor } from "./processor-inspect.ts";
import { type ProcessorState, resetProcessorState } from "./processor-state.ts";
import { restorePartition, savePartition } from "./saved-partition.ts";
import { SynicHost } from "./synic-host.ts";
import { UartLine } from "./uart-line.ts";
import type { RunPlan, RunResult, VpSetup } from "./vp-protocol.ts";
import { type Exit, Vp, type VpOptions } from "./vp.ts";
import type { CompilerCare } from "./worker/jit-host.ts";

/** The partition has stopped of itself. `message` is one line that names the cause. */
export interface Stop {
  /** `halted`: nothing can wake it. `failed`: a fault of the machine's own. */
  readonly reason: Exclude<RunResult, "held"> | "failed";
  readonly message: string;
  /** What a guest that crashed handed over of its log. */
  readonly log?: string;
}

export interface PartitionOptions extends VpSetup {
  readonly vps: readonly VpOptions[];
  /** The partition is paused by the time that this is called, and the UARTs have handed on all output. */
  readonly onStop: (stop: Stop) => void;
  /** With this, the VMM's thread compiles the JIT's modules ahead of the processors. */
  readonly precompile?: CompilerCare;
  /** Without this, every panic stops the partition. */
  readonly panics?: PanicHandling;
  /** For a VMM that answers every exit itself. Returning undefined abandons the instruction, which starts again. */
  readonly intercept?: (exit: Exit) => bigint | undefined;
}

/** An input of the I/O APIC. */
export interface InterruptLine {
  set(level: boolean): void;
}

function createVps(shared: SharedArrayBuffer, options: readonly VpOptions[]): Vp[] {
  const free = new Set(Array.from({ length: slotCount(shared) }, (_, slot) => slot));
  if (options.length === 0) throw new ConfigError("a partition needs a processor");
  return options.map(({ port, slot }, index) => {
    if (!free.delete(slot ?? index)) throw new ConfigError(`the memory has no free slot ${slot ?? index} for a processor`);
    return new Vp(shared, port, index, slot ?? index);
  });
}

/** Only the VMM's thread, which runs the devices, has this object. */
export class Partition {
  readonly vps: readonly Vp[];
  /** The first of `vps`. It starts the guest, and it hears of changes to the interrupt lines and the UARTs. */
  readonly bootVp: Vp;
  readonly cpuModel: CpuModel;
  /** The processor whose access a device is answering. A device must read this before it first waits. */
  accessor: Vp;
  /** `setRegions` replaces it. */
  memory: GuestMemory;
  /** This thread's wait loop. The sources from `DOORBELL_COUNT` on are free for others. */
  readonly select: Select;
  readonly synic: SynicHost;
  /** COM1 and COM2. */
  readonly uarts: readonly UartLine[];
  readonly debug = new DebugControl();
  /** Called when guest time has fallen behind the host's: after a pause, or after the host slept. */
  onClockSkip: (() => void) | undefined;
  /** Moves a device's interrupt, and returns whether there is such an interrupt. */
  onRetarget: ((request: Retargeting) => boolean) | undefined;
  readonly #hv: HvMemory;
  readonly #panicWatch: PanicWatch | undefined;
  readonly #intercept: PartitionOptions["intercept"];
  readonly #bus: IoBus;
  readonly #onStop: (stop: Stop) => void;
  #takesTurns = false;
  #halts = 0n;
  #run: Promise<void> | undefined;
  /** Whether the present run has been asked to end. */
  #holding = false;
  /** Why the VMM's thread ended the run. It is undefined after a plain pause. */
  #verdict: Stop | undefined;

  private constructor({ memory, cpuModel, vps, onStop, intercept, panics = { policy: "stop" } }: PartitionOptions) {
    const shared = sharedBuffer(memory);
    this.vps = createVps(shared, vps);
    this.bootVp = this.accessor = this.vps[0]!;
    this.memory = new GuestMemory("guest", shared);
    this.select = new Select(shared, (error) => this.#fail(error));
    this.#hv = new HvMemory(shared);
    this.vps.forEach(({ arena }, index) => this.#hv.setU32(abi.VP_ARENAS + index * 4, arena));
    this.#intercept = intercept;
    if (!intercept)
      this.#panicWatch = new PanicWatch(
        this.vps.map(({ registers }) => registers),
        this.memory,
        panics,
      );
    this.#bus = new IoBus(this.#hv);
    this.synic = new SynicHost(this.#hv, this.select, this.vps);
    this.uarts = Array.from({ length: abi.UART_COUNT }, (_, index) => new UartLine(this.#hv, this.bootVp.mailbox, this.select, index));
    this.cpuModel = cpuModel;
    this.#onStop = onStop;
    this.select.register(abi.DOORBELL_EXIT, () => this.vps.forEach((vp) => void this.#serveExit(vp)));
    this.select.register(abi.DOORBELL_POSTED_WRITE, () => this.#bus.deliverPosted());
    this.select.register(abi.DOORBELL_CLOCK_SKIPPED, () => this.onClockSkip?.());
    this.select.register(abi.DOORBELL_TLB_FLUSHED, () => this.vps.forEach((vp) => vp.noteTlbFlushed()));
  }

  /** The partition starts paused, in the state that follows a reset. */
  static async create(options: PartitionOptions): Promise<Partition> {
    const partition = new Partition(options);
    const { memory, cpuWasm, cpu, cpuModel, takeTurns, vps, precompile } = options;
    const setup = { memory, cpuWasm, cpu, cpuModel, takeTurns };
    const turns = await Promise.all(partition.vps.map((vp) => vp.start(setup, vps.length, precompile)));
    partition.#takesTurns = turns.includes(true);
    await partition.reset();
    partition.select.start();
    return partition;
  }

  get running(): boolean {
    return this.#run !== undefined || this.vps.some(({ running }) => running);
  }

  /** Call it only while the partition is paused. */
  setRegions(regions: readonly Region[]): void {
    publishRegions(this.memory.shared, regions);
    this.memory = new GuestMemory("guest", this.memory.shared);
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
    const { mailbox } = this.bootVp;
    const bit = 1 << pin;
    return {
      set(level) {
        const wasHigh = (level ? hv.setBits(abi.IRQ_LEVELS, bit) : hv.clearBits(abi.IRQ_LEVELS, bit)) !== 0;
        if (wasHigh === level) return;
        if (level) hv.setBits(abi.IRQ_RISES, bit);
        mailbox.callAttention(ATTENTION_IRQ);
      },
    };
  }

  /** The guest's reference counter, in units of 100 ns, to within a millisecond. */
  referenceTime(): bigint {
    const lastRead = this.#hv.u64(abi.CLOCK_NOW) / 100n;
    const byHost = (BigInt(Date.now()) - this.#hv.u64(abi.WALL_CLOCK_ORIGIN)) * 10_000n;
    return this.running && byHost > lastRead ? byHost : lastRead;
  }

  /** Moves guest time ahead. Only while paused. */
  skipTime(milliseconds: number): void {
    this.#hv.setU64(abi.CLOCK_NOW, this.#hv.u64(abi.CLOCK_NOW) + BigInt(milliseconds) * 1_000_000n);
  }

  /** Who the guest says that it is, and how much its processors have done. `halts` stands still while any of them is busy. */
  activity(): { guestOsId: bigint; halts: bigint; instructions: number } {
    const sum = (counter: number): bigint => this.vps.reduce((total, { registers }) => total + registers.word(counter), 0n);
    if (this.vps.length === 1 || this.vps.every(({ registers }) => registers.halted)) this.#halts = sum(COUNT_HALTS);
    const instructions = Number(sum(COUNT_INTERPRETED) + sum(COUNT_TRANSLATED));
    return { guestOsId: this.#hv.u64(abi.GUEST_OS_ID), halts: this.#halts, instructions };
  }

  /** Runs the processors. Does nothing while they run, so let a `pause` finish first. */
  resume(): void {
    if (this.#run || this.debug.stop) return;
    this.#holding = false;
    this.#startWallClock();
    this.#run = this.#runAll().then((results) => this.#finishRun(results));
    this.#panicWatch?.start((panic) => this.#end({ reason: "crash", ...panic }));
    this.onClockSkip?.();
  }

  /** For a VMM that runs each processor by itself, and never calls `resume`. Resolves to the stop, unless `vp.hold` ended the run. */
  async runAlone(vp: Vp, halts: RunPlan["halts"]): Promise<Stop | undefined> {
    if (!this.running) this.#startWallClock();
    const result = await vp.run({ traps: [], step: false, halts });
    return typeof result === "string" && result !== "held" ? this.#describeStop(result, vp) : undefined;
  }

  /**
   * Stops each processor between two instructions, and guest time with it. A device may call this during an
   * access, and no later instruction runs. It must not wait for the result there, since the access has to end first.
   */
  async pause(): Promise<void> {
    this.#hold();
    await this.stopped();
  }

  /** Resolves when the present run has ended. */
  async stopped(): Promise<void> {
    await this.#run;
  }

  /** Call it when the guest reboots, so that a panic which led to that is announced first. */
  settlePanic(): void {
    this.#panicWatch?.settle();
  }

  /** Pauses, resets the processors and the hypervisor, and gives `bootVp` a state. Memory, claims and unread serial input stay. */
  async reset(state: ProcessorState = resetProcessorState()): Promise<void> {
    await this.pause();
    this.settlePanic();
    this.debug.forgetStops();
    this.#hv.setU32(abi.IRQ_LEVELS, 0);
    this.#hv.setU32(abi.IRQ_RISES, 0);
    await Promise.all(this.vps.map((vp) => vp.reset(vp === this.bootVp)));
    this.bootVp.setState(state);
  }

  /** Call it only while the partition is paused. The saved state does not include guest memory. */
  save(): Uint8Array {
    return savePartition(this.memory.shared, this.vps);
  }

  /** For a partition that has not run since it was created or reset. */
  restore(state: Uint8Array): void {
    restorePartition(this.memory.shared, this.vps, state);
  }

  /**
   * The VMM's TLB shootdown. It resolves when every processor will again mark each page that it uses, so call it
   * after clearing such marks.
   */
  async flushTlb(): Promise<void> {
    await Promise.all(this.vps.map((vp) => vp.flushTlb()));
  }

  /** From now on, the hypercalls of all processors appear in `trace` while that is on. */
  traceHypercalls(trace: Trace): void {
    HypercallTrace.feed(
      this.vps.map(({ arena }) => new HypercallTrace(this.memory.shared, arena)),
      trace,
    );
  }

  /** Makes each processor sleep for this share of its time, from 0 to 99. Guest time goes on meanwhile. */
  setThrottle(percent: number): void {
    this.#hv.setU32(abi.THROTTLE, Math.min(Math.max(percent, 0), 99));
    this.#hv.notify(abi.THROTTLE);
  }

  /** Lets this thread exit. The processors' workers are their owner's to end. */
  close(): void {
    for (const vp of this.vps) vp.close();
    this.#panicWatch?.stop();
    this.select.stop();
  }

  /** The counters are those of all processors together. Otherwise the state of one processor is that of `bootVp`. */
  inspect() {
    const { bootVp, vps } = this;
    return {
      running: this.running,
      takesTurns: this.#takesTurns,
      instructions: () => this.activity().instructions,
      processor: () => inspectProcessor(bootVp.registers, bootVp.getState()),
      processors: () => vps.map((vp) => inspectVp(vp)),
      ...inspectHypervisor(
        this.#hv,
        vps.map(({ registers }) => registers),
      ),
      synic: this.synic,
      claims: this.#bus,
      select: this.select,
    } satisfies InspectNode;
  }

  #startWallClock(): void {
    this.#hv.setU64(abi.WALL_CLOCK_ORIGIN, BigInt(Date.now()) - this.#hv.u64(abi.CLOCK_NOW) / 1_000_000n);
  }

  #hold(): void {
    this.#holding = true;
    for (const vp of this.vps) vp.hold();
  }

  /** The processors run again after a report of a panic that the guest may outlive. */
  async #runAll(): Promise<RunResult[]> {
    for (;;) {
      const results = await Promise.all(this.vps.map((vp) => this.#runVp(vp)));
      const reporter = this.vps[results.indexOf("crash")];
      if (!reporter || !(await this.#runsOnAfterReport(reporter))) return results;
      const others = results.filter((result) => result !== "held" && result !== "crash");
      if (this.#holding || this.debug.stop || others.length > 0) return results.map((result) => (result === "crash" ? "held" : result));
    }
  }

  /** The end of one processor's run ends those of the others. */
  async #runVp(vp: Vp): Promise<RunResult> {
    if (this.debug.stepping && this.debug.stepping !== vp) return "held";
    const result = await this.debug.run(vp).catch((error: unknown) => {
      this.#verdict = { reason: "failed", message: `the processor failed: ${errorMessage(error)}` };
      return "held" as const;
    });
    for (const other of this.vps) other.hold();
    return result;
  }

  async #runsOnAfterReport({ registers }: Vp): Promise<boolean | undefined> {
    return this.#panicWatch?.takeReport(describeCrash(this.#hv, this.memory), this.#hv.u64(abi.GUEST_OS_ID), registers);
  }

  #finishRun(results: readonly RunResult[]): void {
    this.#run = undefined;
    this.#panicWatch?.stop();
    const stop = this.#verdict ?? this.#explain(results);
    this.#verdict = undefined;
    for (const uart of this.uarts) uart.flush();
    if (stop) this.#onStop(stop);
    this.debug.finishRun();
  }

  #explain(results: readonly RunResult[]): Stop | undefined {
    const reason = (["crash", "triple-fault", "reset", "halted"] as const).find((known) => results.includes(known));
    return reason && this.#describeStop(reason, reason === "halted" ? this.bootVp : this.vps[results.indexOf(reason)]!);
  }

  #describeStop(reason: Exclude<RunResult, "held">, vp: Vp): Stop {
    const panic = reason === "crash" ? describeCrash(this.#hv, this.memory) : this.#panicWatch?.panicBehind(reason);
    if (panic) return { reason: "crash", ...panic };
    if (reason === "halted") return { reason, message: `the guest halted with interrupts off at ${hex(vp.getState().rip)}` };
    if (reason === "reset") return { reason, message: "the guest asked for a reset" };
    return { reason, message: describeTripleFault(vp.registers) + (this.vps.length > 1 ? `, on processor ${vp.index}` : "") };
  }

  #fail(error: unknown): void {
    this.#end({ reason: "failed", message: `a device failed: ${errorMessage(error)}` });
  }

  #end(stop: Stop): void {
    if (!this.#run) return this.#onStop(stop);
    this.#verdict ??= stop;
    this.#hold();
  }

  async #serveExit(vp: Vp): Promise<void> {
    const exit = vp.takeExit();
    if (!exit) return;
    try {
      this.accessor = vp;
      const outcome = this.#intercept ? this.#intercept(exit) : (this.#answer(exit) ?? 0n);
      vp.answerExit(outcome instanceof Promise ? ((await outcome) ?? 0n) : outcome);
    } catch (error) {
      this.#fail(error);
      vp.answerExit(exit.value);
    }
  }

  #answer({ vp, kind, address, size, value }: Exit): bigint | void | Promise<bigint | void> {
    switch (kind) {
      case EXIT_PORT_READ:
        return this.#bus.readPort(address, size);
      case EXIT_PORT_WRITE:
        return this.#bus.writePort(address, Number(value), size);
      case EXIT_MMIO_READ:
        return this.#bus.readMmio(address, size);
      case EXIT_MMIO_WRITE:
        return this.#bus.writeMmio(address, value, size);
      case EXIT_POST_MESSAGE:
        return BigInt(this.synic.receiveMessage(address, Number(value), vp.mailbox.bytes(EXIT_PAYLOAD, size).slice()));
      case EXIT_RETARGET_INTERRUPT:
        return BigInt(this.onRetarget?.(Retargeting.read(vp.mailbox.bytes(EXIT_PAYLOAD, size))) ?? false);
      case EXIT_SERIAL_FULL:
        return this.uarts[address]?.flush();
      default:
        throw new Error(`the processor made an exit of unknown kind ${kind}`);
    }
  }
}
