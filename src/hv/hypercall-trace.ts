// Hypercalls are answered on a processor's thread, and the trace is on the VMM's. A ring in each arena joins them.
import { hex } from "../base/inspect.ts";
import { nameIn, type Trace, traceClock, type TraceLabel } from "../base/trace.ts";
import { HYPERCALL_TRACE } from "../abi/arena.ts";
import { hypercallName } from "./hypercalls/dispatcher.ts";
import { decodeControl, HvStatus, HypercallCode } from "./hypercalls/protocol.ts";
import { describeIntercept, describeParentCall, TRACED_WORDS, type TracedIntercept } from "./nested/trace.ts";

// The words at the start of the ring.
const ENABLED = 0;
const WRITTEN = 1;
const READ = 2;
const DROPPED = 3;
/** The values of the word `ENABLED`, which say what the processor does when the ring is full. */
const Mode = { off: 0, drop: 1, wait: 2 } as const;
const HEADER_SIZE = 64;
const CAPACITY = 4096;
/**
 * An entry is the start and the duration as f64, and then u64s. The first says what it is. For a hypercall, the others are the calling
 * child's ID or zero, RCX, RDX, RAX and the first words of the input.
 */
const ENTRY_SIZE = 16 + (5 + TRACED_WORDS) * 8;
const [HYPERCALL, INTERCEPT] = [0n, 1n];
const COLLECT_INTERVAL_MS = 50;

function describeInput(control: bigint, input: bigint, firstBytes: bigint, { connections }: Trace): string {
  const { code, fast, repCount } = decodeControl(control);
  const low = hex(BigInt.asUintN(32, fast ? input : firstBytes));
  const device = connections.get(Number(low));
  if (code === HypercallCode.signalEvent || code === HypercallCode.postMessage) return `connection ${low}${device ? `, ${device}` : ""}`;
  if (code === HypercallCode.sendSyntheticClusterIpi || code === HypercallCode.sendSyntheticClusterIpiEx) return `vector ${low}`;
  return (fast ? `fast, input ${hex(input)}` : `input at ${hex(input)}`) + (repCount > 0 ? `, ${repCount} reps` : "");
}

/** A hypercall as the processor saw it. `words` are the first of its input. */
export interface TracedCall {
  readonly child: bigint;
  readonly control: bigint;
  readonly input: bigint;
  readonly result: bigint;
  readonly words: readonly bigint[];
}

function describeCall({ child, control, input, words }: TracedCall, trace: Trace): TraceLabel {
  const { code, repCount } = decodeControl(control);
  const [name, detail] = describeParentCall(code, words, repCount) ?? [
    hypercallName(code),
    describeInput(control, input, words[0]!, trace),
  ];
  return {
    category: "hypercall",
    name: name?.replace(/^./, (first) => `Hv${first.toUpperCase()}`) ?? `hypercall ${hex(code)}`,
    detail: child ? `from partition ${child}, ${detail}` : detail,
  };
}

export class HypercallTrace {
  readonly #words: Int32Array;
  readonly #entries: DataView;

  constructor(shared: SharedArrayBuffer, arena: number) {
    this.#words = new Int32Array(shared, arena + HYPERCALL_TRACE, HEADER_SIZE / 4);
    this.#entries = new DataView(shared, arena + HYPERCALL_TRACE + HEADER_SIZE, CAPACITY * ENTRY_SIZE);
  }

  get enabled(): boolean {
    return this.#words[ENABLED] !== Mode.off;
  }

  /** These two are for the processor's thread. `start` is a reading of `traceClock`. */
  write(start: number, { child, control, input, result, words }: TracedCall): void {
    this.#append(start, [HYPERCALL, child, control, input, result, ...words]);
  }

  /** The event lasts for as long as the child's processor ran before it. */
  writeIntercept(start: number, { type, access, partition, vp, rip, subject }: TracedIntercept): void {
    this.#append(start, [INTERCEPT, BigInt(type), BigInt(access), partition, BigInt(vp), rip, subject]);
  }

  #append(start: number, values: readonly bigint[]): void {
    const index = Atomics.load(this.#words, WRITTEN);
    const duration = traceClock() - start;
    for (let read; ((index - (read = Atomics.load(this.#words, READ))) | 0) >= CAPACITY;) {
      if (Atomics.load(this.#words, ENABLED) !== Mode.wait) return void Atomics.add(this.#words, DROPPED, 1);
      Atomics.wait(this.#words, READ, read, COLLECT_INTERVAL_MS);
    }
    const at = (index & (CAPACITY - 1)) * ENTRY_SIZE;
    this.#entries.setFloat64(at, start);
    this.#entries.setFloat64(at + 8, duration);
    values.forEach((value, field) => this.#entries.setBigUint64(at + 16 + field * 8, value));
    Atomics.store(this.#words, WRITTEN, index + 1);
  }

  /** For the VMM's thread: from now on, the hypercalls in these rings appear in `trace` while that is on. */
  static feed(rings: readonly HypercallTrace[], trace: Trace): void {
    let timer: ReturnType<typeof setInterval> | undefined;
    const collect = (): void => rings.forEach((ring) => ring.#collect(trace));
    trace.collect = collect;
    trace.onSwitch = (enabled) => {
      for (const ring of rings) Atomics.store(ring.#words, ENABLED, !enabled ? Mode.off : trace.sink ? Mode.wait : Mode.drop);
      clearInterval(timer);
      if (enabled) timer = setInterval(collect, COLLECT_INTERVAL_MS);
    };
    trace.onSwitch(trace.enabled);
  }

  #collect(trace: Trace): void {
    const end = Atomics.load(this.#words, WRITTEN);
    for (let index = Atomics.load(this.#words, READ); index !== end; index = (index + 1) | 0) {
      const at = (index & (CAPACITY - 1)) * ENTRY_SIZE;
      const field = (position: number): bigint => this.#entries.getBigUint64(at + 16 + position * 8);
      const [start, duration] = [this.#entries.getFloat64(at), this.#entries.getFloat64(at + 8)];
      if (field(0) === INTERCEPT) {
        const [type, access, vp] = [Number(field(1)), Number(field(2)), Number(field(4))];
        trace.record(describeIntercept({ type, access, partition: field(3), vp, rip: field(5), subject: field(6) }), { duration }, start);
        continue;
      }
      const words = Array.from({ length: TRACED_WORDS }, (_, word) => field(5 + word));
      const call = { child: field(1), control: field(2), input: field(3), result: field(4), words };
      const status = Number(call.result & 0xffffn);
      const result = status === HvStatus.success ? "ok" : (nameIn(HvStatus, status) ?? hex(status));
      trace.record(describeCall(call, trace), { duration, result }, start);
    }
    Atomics.store(this.#words, READ, end);
    Atomics.notify(this.#words, READ);
    const dropped = Atomics.exchange(this.#words, DROPPED, 0);
    if (dropped > 0) trace.record({ category: "hypercall", name: "Not recorded", detail: `${dropped} calls came too fast` });
  }
}
