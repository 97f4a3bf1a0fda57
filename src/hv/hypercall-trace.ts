// Hypercalls are answered on a processor's thread, and the trace is on the VMM's. A ring in each arena joins them.
import { hex } from "../base/inspect.ts";
import { nameIn, type Trace, traceClock } from "../base/trace.ts";
import { HYPERCALL_TRACE } from "../abi/arena.ts";
import { hypercallName } from "./hypercalls/dispatcher.ts";
import { decodeControl, HvStatus, HypercallCode } from "./hypercalls/protocol.ts";

// The words at the start of the ring.
const ENABLED = 0;
const WRITTEN = 1;
const READ = 2;
const DROPPED = 3;
/** The values of the word `ENABLED`, which say what the processor does when the ring is full. */
const Mode = { off: 0, drop: 1, wait: 2 } as const;
const HEADER_SIZE = 64;
const CAPACITY = 8192;
/** An entry is the start and the duration as f64, then RCX, RDX, RAX and the first bytes of the input as u64. */
const ENTRY_SIZE = 48;
const COLLECT_INTERVAL_MS = 50;

function describeInput(control: bigint, input: bigint, firstBytes: bigint, { connections }: Trace): string {
  const { code, fast, repCount } = decodeControl(control);
  const low = hex(BigInt.asUintN(32, fast ? input : firstBytes));
  const device = connections.get(Number(low));
  if (code === HypercallCode.signalEvent || code === HypercallCode.postMessage) return `connection ${low}${device ? `, ${device}` : ""}`;
  if (code === HypercallCode.sendSyntheticClusterIpi || code === HypercallCode.sendSyntheticClusterIpiEx) return `vector ${low}`;
  return (fast ? `fast, input ${hex(input)}` : `input at ${hex(input)}`) + (repCount > 0 ? `, ${repCount} reps` : "");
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

  /** For the processor's thread. `start` is a reading of `traceClock`. */
  write(start: number, ...values: [control: bigint, input: bigint, result: bigint, firstBytes: bigint]): void {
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
      const { code } = decodeControl(field(0));
      const status = Number(field(2) & 0xffffn);
      const name = hypercallName(code)?.replace(/^./, (first) => `Hv${first.toUpperCase()}`) ?? `hypercall ${hex(code)}`;
      const result = status === HvStatus.success ? "ok" : (nameIn(HvStatus, status) ?? hex(status));
      const label = { category: "hypercall", name, detail: describeInput(field(0), field(1), field(3), trace) };
      trace.record(label, { duration: this.#entries.getFloat64(at + 8), result }, this.#entries.getFloat64(at));
    }
    Atomics.store(this.#words, READ, end);
    Atomics.notify(this.#words, READ);
    const dropped = Atomics.exchange(this.#words, DROPPED, 0);
    if (dropped > 0) trace.record({ category: "hypercall", name: "Not recorded", detail: `${dropped} calls came too fast` });
  }
}
