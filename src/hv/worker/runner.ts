// The processor's thread. It answers calls between runs, and during one it blocks.

import { expose } from "comlink";
import { EXIT_HALTED, EXIT_RESET_VECTOR, EXIT_TRIPLE_FAULT } from "../../abi/vp.ts";
import { waitForPage } from "../../memory/pager.ts";
import { sharedBuffer } from "../../memory/shared-memory.ts";
import { instantiateCpu } from "./cpu-module.ts";
import { GuestClock } from "./guest-clock.ts";
import * as abi from "../../abi/hv.ts";
import { HvMemory } from "../hv-memory.ts";
import type { CompilerCare } from "./jit-host.ts";
import { Registers } from "../registers.ts";
import type { VpExports } from "./exports.ts";
import { VpHypercalls } from "./hypercalls.ts";
import type { RunResult, VpService, VpSetup } from "../vp-protocol.ts";

class VpRunner {
  readonly #hv: HvMemory;
  readonly #registers: Registers;
  readonly #clock: GuestClock;
  readonly #cpu: VpExports;
  readonly #hypercalls: VpHypercalls;

  constructor({ memory, cpu }: VpSetup, module: WebAssembly.Module, { codeDropped }: CompilerCare) {
    const shared = sharedBuffer(memory);
    this.#hv = new HvMemory(shared);
    this.#registers = new Registers(shared);
    this.#clock = new GuestClock(performance.now.bind(performance), Date.now, (guestMs) => this.#clockSkipped(guestMs));
    const hv = {
      clockMilliseconds: this.#clock.now,
      dispatchHypercall: () => this.#hypercalls.dispatch(),
      waitForPage: (offset: number) => waitForPage(shared, offset),
    };
    this.#cpu = instantiateCpu<VpExports>({ module, memory, imports: { hv }, jit: cpu === "jit", codeDropped }).exports;
    this.#hypercalls = new VpHypercalls(this.#cpu, this.#hv, this.#registers);
  }

  reset(): void {
    this.#cpu.resetProcessor();
    this.#cpu.resetPlatform();
    this.#hv.setU64(abi.HELD_RFLAGS, this.#cpu.readRflags());
  }

  run(): RunResult {
    this.#enter();
    try {
      return this.#runUntilStop();
    } finally {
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
    return this.#hypercalls.readMsr(0, index);
  }

  writeMsr(index: number, value: bigint): boolean {
    this.#enter();
    return this.#hypercalls.writeMsr(0, index, value);
  }

  /** While the processor was held, the VMM may have changed any register, region or page state. */
  #enter(): void {
    this.#clock.continueFrom(Number(this.#hv.u64(abi.CLOCK_NOW)) / 1e6);
    this.#cpu.writeRflags(this.#hv.u64(abi.HELD_RFLAGS));
    this.#cpu.stateChanged();
    this.#cpu.platformChanged();
    this.#hypercalls.regionsChanged();
  }

  #leave(): void {
    this.#hv.setU64(abi.HELD_RFLAGS, this.#cpu.readRflags());
    this.#hv.setU32(abi.GUEST_REQUEST, abi.REQUEST_NONE);
  }

  #runUntilStop(): RunResult {
    for (;;) {
      switch (this.#cpu.run()) {
        case EXIT_HALTED:
          if (!this.#registers.interruptsEnabled || this.#hv.u32(abi.INTERCEPTS) & abi.INTERCEPT_HALTS) return "halted";
          this.#cpu.sleep();
          break;
        case EXIT_TRIPLE_FAULT:
          return "triple-fault";
        case EXIT_RESET_VECTOR:
          return "reset";
        default: {
          const request = this.#hv.u32(abi.GUEST_REQUEST);
          return request === abi.REQUEST_CRASH ? "crash" : request === abi.REQUEST_RESET ? "reset" : "held";
        }
      }
    }
  }

  #clockSkipped(guestMs: number): void {
    this.#hv.setU64(abi.WALL_CLOCK_ORIGIN, BigInt(Date.now() - Math.round(guestMs)));
    this.#cpu.ringDoorbell(abi.DOORBELL_CLOCK_SKIPPED);
  }
}

/** Makes this thread the processor of the partition at the other end of the port. */
export function serveProcessor(port: MessagePort, compiler: CompilerCare = {}): void {
  let processor: VpRunner;
  const service: VpService = {
    async start(setup) {
      compiler.tune?.();
      processor = new VpRunner(setup, await WebAssembly.compile(setup.cpuWasm), compiler);
    },
    reset: () => processor.reset(),
    run: () => processor.run(),
    translate: (address, write, user) => processor.translate(address, write, user),
    readMsr: (index) => processor.readMsr(index),
    writeMsr: (index, value) => processor.writeMsr(index, value),
  };
  expose(service, port);
}
