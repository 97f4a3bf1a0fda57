// The processor of the `tabvisor/partition` API, which exports it as `Processor`.
import { ConfigError } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { HALTED } from "../../abi/vp.ts";
import * as abi from "../../abi/hv-vp.ts";
import type { Partition, Stop } from "../partition.ts";
import type { ProcessorState } from "../processor-state.ts";
import { restoreApic, restoreTimers, saveApic, saveTimers } from "../saved-vp-hypervisor.ts";
import type { Vp } from "../vp.ts";
import { readXsave, writeXsave } from "../xsave.ts";
import type { Intercept } from "./intercepts.ts";

export interface ProcessorOptions {
  /** With "wait", a processor that halts with interrupts on sleeps until the next. The default is "intercept". */
  halt?: "intercept" | "wait";
}

/** Times are nanoseconds of guest time, and a deadline of zero is not armed. */
export interface LapicState {
  /** The IA32_APIC_BASE MSR. */
  base: bigint;
  /** The 64 registers, each at its MMIO offset divided by 16. */
  registers: number[];
  timerDeadline: bigint;
  /** The errors that the next write to the ESR shows. */
  errors: number;
}

export interface TimerState {
  /** The timer's two MSRs. */
  config: bigint;
  count: bigint;
  deadline: bigint;
  /** The deadline that passed, while its message waits for the slot. */
  undelivered: bigint;
}

/** What `getState` and `setState` take, by name. */
export interface ProcessorParts {
  lapic: LapicState;
  /** The x87 and vector registers, as XSAVE stores them in 64-bit mode: 576 bytes, or 832 while the upper half of a YMM register is in use. */
  xsave: Uint8Array;
  /** The SynIC's pages, 4 KiB each. The guest, or `setMsr`, must have enabled them. */
  messagePage: Uint8Array;
  eventPage: Uint8Array;
  /** The four synthetic timers. */
  timers: TimerState[];
}

type Parts = { [Name in keyof ProcessorParts]: { get(): ProcessorParts[Name]; set(value: ProcessorParts[Name]): void } };

/** What a processor needs of its partition. */
export interface ProcessorOwner {
  readonly inner: Partition;
  readonly vp: Vp;
  readonly intercepts: Intercept[];
  /** Runs the processor until it is held, and gives its stop, if it had one. */
  run(): Promise<Stop | undefined>;
  /** Rejects if the partition is closed, or its worker dies, before the call is answered. */
  track<Result>(call: Promise<Result>): Promise<Result>;
  /** Throws if the partition is closed, or if the processor runs and must not. */
  check(stopped: boolean): void;
}

const NMI = 2;
const FIRST_VECTOR = 16;

/**
 * It starts as after a reset, with its local APIC enabled in x2APIC mode. Only interrupts reach it during a run. Every processor but the
 * first waits for a start-up IPI, or for `setRegisters`.
 */
export class BareProcessor {
  /** Its number in the partition, which is also its APIC ID. */
  readonly index: number;
  readonly #owner: ProcessorOwner;
  readonly #inner: Partition;
  readonly #vp: Vp;
  readonly #view: DataView;
  readonly #parts: Parts;

  /** @internal */
  constructor(owner: ProcessorOwner) {
    this.#owner = owner;
    this.#inner = owner.inner;
    this.#vp = owner.vp;
    this.index = owner.vp.index;
    const view = (this.#view = this.#vp.heldRegisters.view);
    view.setUint32(abi.APIC_PAGE + abi.APIC_SVR, 0x1ff, true);
    const lapic = (): LapicState => {
      const { base, registers, timerDeadline, errors } = saveApic(view);
      return { base, registers, timerDeadline, errors };
    };
    this.#parts = {
      lapic: { get: lapic, set: (state) => restoreApic(view, state) },
      xsave: { get: () => readXsave(view), set: (area) => writeXsave(view, area) },
      messagePage: this.#synicPage(abi.SYNIC_MESSAGE_PAGE, "message"),
      eventPage: this.#synicPage(abi.SYNIC_EVENT_PAGE, "event"),
      timers: { get: () => saveTimers(view), set: (timers) => restoreTimers(view, timers) },
    };
  }

  /** Runs the guest until something needs the VMM. Guest time passes only while some processor runs. */
  async run({ signal }: { signal?: AbortSignal } = {}): Promise<Intercept> {
    this.#owner.check(true);
    const { intercepts } = this.#owner;
    if (intercepts.length === 0 && !signal?.aborted) {
      const cancel = (): void => this.#vp.hold();
      signal?.addEventListener("abort", cancel);
      const stop = await this.#owner.run().finally(() => signal?.removeEventListener("abort", cancel));
      if (stop) intercepts.push(this.#interceptOf(stop));
    }
    return intercepts.shift() ?? { kind: "cancelled" };
  }

  getRegisters(): ProcessorState {
    this.#owner.check(true);
    return this.#vp.getState();
  }

  /** Those that are left out keep their values. */
  setRegisters(registers: Partial<ProcessorState>): void {
    const current = this.getRegisters();
    for (const [name, value] of Object.entries(registers)) {
      const old: unknown = current[name as keyof ProcessorState];
      if (old === undefined) throw new ConfigError(`there is no register "${name}"`);
      const fields = typeof old === "object" ? Object.entries(old!) : [];
      const fits = typeof value === typeof old && fields.every(([field, was]) => typeof Reflect.get(Object(value), field) === typeof was);
      if (!fits)
        throw new ConfigError(
          `${name} must be ${fields.length > 0 ? `{ ${fields.map(([field]) => field).join(", ")} }, with a bigint base` : "a bigint"}`,
        );
    }
    this.#vp.startAt({ ...current, ...registers });
  }

  async getMsr(index: number): Promise<bigint> {
    this.#owner.check(true);
    const value = await this.#owner.track(this.#vp.calls.readMsr(index));
    if (value === undefined) throw new ConfigError(`MSR ${hex(index)} cannot be read`);
    return value;
  }

  async setMsr(index: number, value: bigint): Promise<void> {
    this.#owner.check(true);
    if (!(await this.#owner.track(this.#vp.calls.writeMsr(index, value))))
      throw new ConfigError(`MSR ${hex(index)} does not take ${hex(value)}`);
  }

  getState<Name extends keyof ProcessorParts>(name: Name): ProcessorParts[Name] {
    return this.#part(name).get();
  }

  setState<Name extends keyof ProcessorParts>(name: Name, state: ProcessorParts[Name]): void {
    this.#part(name).set(state);
  }

  /** The guest-physical address, or undefined where the access would fault. It marks the page tables as the access would. */
  async translate(address: bigint | number, { write = false, user = false } = {}): Promise<number | undefined> {
    this.#owner.check(true);
    const gpa = await this.#owner.track(this.#vp.calls.translate(BigInt(address), write, user));
    return gpa === undefined ? undefined : Number(gpa);
  }

  /** Through the local APIC, so the guest must end it with an EOI. */
  injectInterrupt(vector: number): void {
    this.#owner.check(false);
    if (!Number.isInteger(vector) || vector < FIRST_VECTOR || vector > 0xff)
      throw new ConfigError(`a vector is from ${FIRST_VECTOR} to 255, not ${vector}`);
    this.#vp.mailbox.injectInterrupt(vector);
  }

  injectNmi(): void {
    this.#owner.check(false);
    this.#vp.mailbox.injectInterrupt(NMI);
  }

  #interceptOf({ reason, message }: Stop): Intercept {
    if (reason === "failed") throw new Error(message);
    if (reason !== "halted") return { kind: reason, message };
    this.#view.setUint8(HALTED, 0);
    return { kind: "halt" };
  }

  #part<Name extends keyof ProcessorParts>(name: Name): Parts[Name] {
    this.#owner.check(true);
    if (!Object.hasOwn(this.#parts, name))
      throw new ConfigError(`there is no state "${name}"; there are ${Object.keys(this.#parts).join(", ")}`);
    return this.#parts[name];
  }

  #synicPage(register: number, name: string): Parts["messagePage"] {
    const address = (): number => {
      const msr = this.#view.getBigUint64(register, true);
      if (!(msr & 1n)) throw new ConfigError(`the SynIC's ${name} page is not enabled`);
      return Number(msr & ~0xfffn);
    };
    return {
      get: () => this.#inner.memory.readBytes(address(), PAGE_SIZE),
      set: (page) => {
        if (page.length !== PAGE_SIZE) throw new ConfigError(`the ${name} page has ${PAGE_SIZE} bytes, not ${page.length}`);
        this.#inner.memory.write(address(), page);
      },
    };
  }
}
