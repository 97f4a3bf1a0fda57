// The core of the debugger, which gdb's stub, the page and the API share. It runs on the VMM's thread.

import { MAX_TRAPS } from "../abi/vp.ts";
import { ConfigError } from "../base/errors.ts";
import type { Halt, MachineState } from "../base/halt.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import type { DebugStop } from "../hv/debug-control.ts";
import type { Partition } from "../hv/partition.ts";
import type { Trap } from "../hv/vp-protocol.ts";
import { AddressSpace } from "./address-space.ts";
import { KERNEL_WINDOW, kernelSpace, LinuxFinder, mapsKernel } from "./linux.ts";

const NMI_VECTOR = 2;
/** This springs at the first instruction that Linux runs at its own virtual address, which is when KASLR's choice can first be seen. */
const KERNEL_ENTRY: Trap = { kind: "execute", address: KERNEL_WINDOW.start, length: KERNEL_WINDOW.size };
/** One of a processor's traps is kept free for `KERNEL_ENTRY`. */
export const MAX_USER_TRAPS = MAX_TRAPS - 1;

export interface UserTrap extends Trap {
  /** The address counts from Linux's `_text`, so the trap follows the kernel to where each boot puts it. */
  readonly inKernel?: boolean;
  /** The trap is removed when the machine next stops running, for whatever reason. */
  readonly once?: boolean;
}

/** The machine, as its debugger uses it. */
export interface Debugged {
  readonly partition: Partition;
  readonly halt: Halt | undefined;
  /** The virtual address that the loader has given `_text`, if it chose that at random. */
  readonly loadedText: bigint | undefined;
  pause(): Promise<void>;
  resume(): Promise<void>;
  reset(stayPaused: boolean): Promise<void>;
  powerOff(): Promise<void>;
  whilePaused(action: () => Promise<void>): Promise<void>;
}

/** Whoever drives the debugger from this thread. */
export interface DebugListener {
  /** Whether `kernelStarts` should be called. */
  readonly followsKernel: boolean;
  /** A kernel is about to run its first instruction at its own address. Returns whether the machine should pause there. */
  kernelStarts(): boolean;
  /** The machine has paused because the processor at an index has sprung a trap, or because `kernelStarts` asked for that. */
  trapped(vp: number, trap: UserTrap | undefined): void;
  ended(halt: Halt): void;
}

export class Debugger {
  readonly machine: Debugged;
  listener: DebugListener | undefined;
  #linux = new LinuxFinder();
  /** Whether a kernel has run at its own address in this boot, as far as the debugger has seen. */
  #hasFoundKernel = false;
  #traps: readonly UserTrap[] = [];
  /** The user's trap for each one that the processors have been given. */
  readonly #origins = new WeakMap<Trap, UserTrap>();
  /** The trap for which the machine is paused. */
  #sprung: UserTrap | undefined;

  constructor(machine: Debugged) {
    this.machine = machine;
    machine.partition.debug.onStop = (stop) => void this.#stopped(stop).catch(() => undefined);
  }

  /** The virtual addresses of the processor at an index, or the physical ones. */
  space(vp: number | "physical"): AddressSpace {
    const { memory, vps } = this.machine.partition;
    return new AddressSpace(memory, vp === "physical" ? undefined : vps[vp]!.getState());
  }

  /** Reads up to the first byte that is not in RAM. */
  read(vp: number | "physical", address: bigint, length: number): Uint8Array {
    return this.space(vp).read(address, length);
  }

  /** The virtual address of Linux's `_text`. Before a kernel has mapped itself, it is known only if tabvisor's loader has placed it. */
  kernelText(): bigint | undefined {
    const text = this.#linux.find(kernelSpace(this.machine.partition))?.text;
    this.#hasFoundKernel ||= text !== undefined;
    return text ?? (this.#hasFoundKernel ? undefined : this.machine.loadedText);
  }

  /** Replaces all traps. If the guest is running, they hold from the time that this resolves. */
  async setTraps(traps: readonly UserTrap[]): Promise<void> {
    if (traps.length > MAX_USER_TRAPS) throw new ConfigError(`a machine can have at most ${MAX_USER_TRAPS} breakpoints and watchpoints`);
    this.#traps = traps;
    this.#plant();
    if (this.machine.partition.running) await this.#runAgain();
  }

  /** Adds a trap, or removes it if it is there. */
  toggleTrap(trap: UserTrap): Promise<void> {
    const fields = ["kind", "address", "length", "inKernel", "once"] as const;
    const others = this.#traps.filter((other) => fields.some((field) => (other[field] || 0) !== (trap[field] || 0)));
    return this.setTraps(others.length < this.#traps.length ? others : [...others, trap]);
  }

  /** Pauses the machine, unless its guest has ended. If a trap has sprung by then, the listener hears of it first. */
  pause(): Promise<void> {
    return this.#unlessEnded(this.machine.pause());
  }

  /** Runs one instruction of one processor, with no interrupt before it, and leaves the machine paused. Returns a trap that it sprang. */
  async step(vp: number): Promise<UserTrap | undefined> {
    const { partition } = this.machine;
    await this.machine.pause();
    await this.machine.whilePaused(async () => {
      partition.debug.stepping = partition.vps[vp]!;
      partition.resume();
      await partition.stopped();
      this.#takeStop();
    });
    // The instruction may have ended or reset the guest. This waits until the machine has acted on that.
    await this.pause();
    return this.#sprung;
  }

  /** Every processor gets it, as on Hyper-V. A paused one takes it when it goes on. */
  nmi(): void {
    const { halt, partition } = this.machine;
    if (halt) throw new ConfigError(`cannot send an NMI: ${halt.message}`);
    for (const { mailbox } of partition.vps) mailbox.injectInterrupt(NMI_VECTOR);
  }

  /** The machine calls this before each boot runs. */
  booted(): void {
    this.#linux = new LinuxFinder();
    this.#hasFoundKernel = false;
    this.#sprung = undefined;
    this.#plant();
  }

  /** The machine calls this when its state has changed, and before anyone else hears of that and can resume it. */
  changed(state: MachineState): void {
    if (state === "running") return void (this.#sprung = undefined);
    const { halt, partition } = this.machine;
    const stop = this.#takeStop();
    if (this.#traps.some(({ once }) => once)) void this.setTraps(this.#traps.filter(({ once }) => !once));
    if (halt) this.listener?.ended(halt);
    else if (stop) this.listener?.trapped(partition.vps.indexOf(stop.vp), this.#sprung);
  }

  inspect() {
    const traps = this.#traps.filter(({ once }) => !once);
    return {
      focus: this.machine.partition.debug.focus,
      traps: traps.map((trap) => {
        const { kind, address, length, inKernel = false } = trap;
        return { kind, address: hex(address), length, inKernel, sprung: trap === this.#sprung };
      }),
    } satisfies InspectNode;
  }

  /** Gives the processors the traps for their next run. */
  #plant(): void {
    const followsKernel = this.listener?.followsKernel || this.#traps.some(({ inKernel }) => inKernel);
    const isStarting = followsKernel && !this.#hasFoundKernel && !mapsKernel(kernelSpace(this.machine.partition));
    const text = followsKernel && !isStarting ? this.kernelText() : undefined;
    const planted = this.#traps.flatMap((trap) => {
      const base = trap.inKernel ? text : 0n;
      if (base === undefined) return [];
      const placed = { kind: trap.kind, address: base + trap.address, length: trap.length };
      this.#origins.set(placed, trap);
      return placed;
    });
    this.machine.partition.debug.traps = isStarting ? [...planted, KERNEL_ENTRY] : planted;
  }

  async #stopped({ trap }: DebugStop): Promise<void> {
    if (trap !== KERNEL_ENTRY) return this.pause();
    this.#hasFoundKernel = true;
    this.#plant();
    if (this.listener?.kernelStarts()) return this.pause();
    this.#takeStop();
    await this.#runAgain();
  }

  /** Begins a new run if the machine's state is "running". Nobody sees the pause before it. */
  #runAgain(): Promise<void> {
    return this.#unlessEnded(this.machine.whilePaused(async () => undefined));
  }

  #takeStop(): DebugStop | undefined {
    const { debug } = this.machine.partition;
    const { stop } = debug;
    debug.stop = undefined;
    if (stop) this.#sprung = stop.trap && this.#origins.get(stop.trap);
    return stop;
  }

  /** The machine refuses with a `ConfigError` to pause a guest that has ended or is ending. */
  async #unlessEnded(pausing: Promise<void>): Promise<void> {
    await pausing.catch((error: unknown) => (error instanceof ConfigError ? undefined : Promise.reject(error)));
  }
}
