// A processor's own thread. It answers the VMM's calls between runs, and blocks during a run.

import { expose } from "comlink";
import {
  EXIT_DISPATCH,
  EXIT_HALTED,
  EXIT_RESET_VECTOR,
  EXIT_TRAP,
  EXIT_TRIPLE_FAULT,
  RIP,
  TRAP_EXECUTE,
  TRAP_READ,
  TRAP_WRITE,
} from "../../abi/vp.ts";
import { waitForPage } from "../../memory/pager.ts";
import { sharedBuffer } from "../../memory/shared-memory.ts";
import { instantiateCpu } from "./cpu-module.ts";
import { GuestClock } from "./guest-clock.ts";
import { CLOCK_NOW, DOORBELL_CLOCK_SKIPPED, WALL_CLOCK_ORIGIN } from "../../abi/hv-shared.ts";
import { GUEST_REQUEST, HELD_RFLAGS, REQUEST_CRASH, REQUEST_NONE, REQUEST_RESET } from "../../abi/hv-vp.ts";
import { HvMemory } from "../hv-memory.ts";
import type { CompilerCare } from "./jit-host.ts";
import { linkForArena } from "./link.ts";
import { Registers } from "../registers.ts";
import type { NestedExports } from "../nested/exports.ts";
import { VpHypercalls } from "./hypercalls.ts";
import type { DebugResult, JitNews, RunPlan, RunResult, VpPlace, VpService, VpSetup } from "../vp-protocol.ts";

const TRAP_KINDS = { execute: TRAP_EXECUTE, write: TRAP_WRITE, read: TRAP_READ, access: TRAP_READ | TRAP_WRITE };

/** Runs one processor. Only that processor's thread has this object. `Vp` is its counterpart on the VMM's thread. */
class VpRunner {
  readonly takesTurns: boolean;
  readonly #hv: HvMemory;
  readonly #registers: Registers;
  readonly #clock: GuestClock;
  readonly #cpu: NestedExports;
  readonly #hypercalls: VpHypercalls;
  /** The instruction before which the last run stopped for the debugger. A breakpoint there must not stop the next run again. */
  #reportedRip: bigint | undefined;

  constructor(
    { memory, cpu, cpuModel: model, takeTurns = false }: VpSetup,
    place: VpPlace,
    module: WebAssembly.Module,
    { codeDropped }: CompilerCare,
  ) {
    const shared = sharedBuffer(memory);
    this.#hv = new HvMemory(shared);
    this.#registers = new Registers(shared, place.arena);
    this.#clock = new GuestClock(performance.now.bind(performance), Date.now, (guestMs) => this.#clockSkipped(guestMs));
    const hv = {
      clockMilliseconds: this.#clock.now,
      dispatchHypercall: () => this.#hypercalls.dispatch(),
      serveChildren: () => this.#hypercalls.nesting?.serveChildren(),
      waitForPage: (offset: number) => waitForPage(shared, offset),
    };
    const onJitNews = (news: JitNews): void => {
      place.precompiler?.postMessage(news);
      if (news === "dropped") codeDropped?.();
    };
    this.#cpu = instantiateCpu<NestedExports>({ module, memory, imports: { hv }, model, jit: cpu === "jit", onJitNews }).exports;
    this.takesTurns = this.#cpu.joinPartition(place.index, place.count, takeTurns, 0) !== 0;
    this.#hypercalls = new VpHypercalls(this.#cpu, this.#hv, this.#registers, place);
  }

  reset(shared: boolean): void {
    this.#reportedRip = undefined;
    this.#cpu.resetProcessor();
    this.#cpu.resetVpHypervisor();
    if (shared) this.#cpu.resetSharedHypervisor();
    this.#registers.setWord(HELD_RFLAGS, this.#cpu.readRflags());
  }

  run({ traps, step, repeatsStop, halts }: RunPlan): RunResult | DebugResult {
    this.#cpu.clearTraps();
    for (const { kind, address, length } of traps) this.#cpu.addTrap(TRAP_KINDS[kind], address, BigInt(length));
    const goesPast = !repeatsStop && this.#reportedRip === this.#registers.word(RIP) && !this.#registers.halted;
    this.#reportedRip = undefined;
    this.#enter();
    this.#cpu.comeBack();
    try {
      this.#hypercalls.nesting?.resume();
      const exit = step || goesPast ? this.#runOne() : 0;
      const result = this.#resultOf(exit || step ? exit : this.#runUntilExit(halts)) ?? (step ? {} : "held");
      if (typeof result === "object" && (result.trap === undefined || traps[result.trap]!.kind === "execute")) {
        this.#reportedRip = this.#registers.word(RIP);
      }
      return result;
    } finally {
      this.#cpu.goAway();
      this.#leave();
    }
  }

  translate(address: bigint, write: boolean, user: boolean): bigint | undefined {
    this.#enter();
    const gpa = this.#cpu.translateForHost(address, write, user);
    return gpa < 0n ? undefined : gpa;
  }

  readMsr(index: number): bigint | undefined {
    this.#enter();
    return this.#hypercalls.readMsr(this.#hypercalls.vpIndex, index);
  }

  writeMsr(index: number, value: bigint): boolean {
    this.#enter();
    return this.#hypercalls.writeMsr(this.#hypercalls.vpIndex, index, value);
  }

  /** While the processor was held, the VMM may have changed any register, region or page state. */
  #enter(): void {
    this.#clock.continueFrom(Number(this.#hv.u64(CLOCK_NOW)) / 1e6);
    this.#cpu.writeRflags(this.#registers.word(HELD_RFLAGS));
    this.#cpu.stateChanged();
    this.#cpu.platformChanged();
    this.#hypercalls.regionsChanged();
  }

  #leave(): void {
    this.#registers.setWord(HELD_RFLAGS, this.#cpu.readRflags());
    this.#registers.view.setUint32(GUEST_REQUEST, REQUEST_NONE, true);
  }

  /** A debugger steps over a dispatch, and the child does not run. */
  #runOne(): number {
    const exit = this.#cpu.runOne();
    this.#hypercalls.nesting?.finishDispatch(false);
    return exit === EXIT_DISPATCH ? 0 : exit;
  }

  /** Returns one of the `EXIT_*` reasons. */
  #runUntilExit(halts: RunPlan["halts"]): number {
    for (;;) {
      const exit = this.#cpu.run();
      this.#hypercalls.nesting?.finishDispatch(exit === EXIT_DISPATCH);
      if (exit === EXIT_DISPATCH) continue;
      if (exit !== EXIT_HALTED || !this.#sleepThroughHalt(halts)) return exit;
    }
  }

  /** Returns false if the halt ends the run. */
  #sleepThroughHalt(halts: RunPlan["halts"]): boolean {
    const { interruptsEnabled, awaitsStartup } = this.#registers;
    if (!halts && !interruptsEnabled) return !this.#cpu.lieDormant();
    if (!awaitsStartup && (halts === "all" || !interruptsEnabled)) return false;
    this.#cpu.sleep();
    return true;
  }

  /** Returns undefined if neither the guest nor a trap has ended the run. */
  #resultOf(exit: number): RunResult | DebugResult | undefined {
    if (exit === EXIT_HALTED) return "halted";
    if (exit === EXIT_TRIPLE_FAULT) return "triple-fault";
    const request = this.#registers.u32(GUEST_REQUEST);
    if (exit === EXIT_RESET_VECTOR || request === REQUEST_RESET) return "reset";
    if (request === REQUEST_CRASH) return "crash";
    return exit === EXIT_TRAP ? { trap: this.#cpu.lastTrap() } : undefined;
  }

  #clockSkipped(guestMs: number): void {
    // Another processor may have run for longer before the host slept.
    const latestMs = Math.max(guestMs, Number(this.#hv.u64(CLOCK_NOW)) / 1e6);
    this.#hv.setU64(WALL_CLOCK_ORIGIN, BigInt(Date.now() - Math.round(latestMs)));
    this.#cpu.ringDoorbell(DOORBELL_CLOCK_SKIPPED);
  }
}

/** Makes this thread a processor of the partition at the other end of the port. */
export function serveProcessor(port: MessagePort, compiler: CompilerCare = {}): void {
  let processor: VpRunner;
  const service: VpService = {
    async start(setup, place) {
      compiler.tune?.(place.count);
      processor = new VpRunner(setup, place, await WebAssembly.compile(linkForArena(setup.cpuWasm, place.arena)), compiler);
      return processor.takesTurns;
    },
    reset: (shared) => processor.reset(shared),
    run: (plan) => processor.run(plan),
    translate: (address, write, user) => processor.translate(address, write, user),
    readMsr: (index) => processor.readMsr(index),
    writeMsr: (index, value) => processor.writeMsr(index, value),
  };
  expose(service, port);
}
