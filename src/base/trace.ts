import { type InspectNode, Mutable } from "./inspect.ts";

export interface TraceLabel {
  /** "hypercall", "vmbus", "scsi", "integration", … */
  category: string;
  /** What happened, as its specification names it. */
  name: string;
  /** The event's arguments, as text. */
  detail: string;
  /** For a request that a device has decoded, this describes the ring packet that carried it. */
  packet?: string;
}

export interface TraceEvent extends TraceLabel {
  /** Events are numbered from 1. */
  id: number;
  /** Milliseconds of the host's time since the machine was made. */
  time: number;
  /** True for a request that has not been completed. */
  pending?: boolean;
  /** How many milliseconds a completed request took. `result` says how it ended. */
  duration?: number;
  result?: string;
}

export interface TraceFilter {
  categories?: readonly string[];
  /** Words that must all occur in an event, in any case. */
  search?: string;
  /** Return at most this many events, the latest ones. */
  limit?: number;
}

/** Takes every event, however many the trace itself keeps. */
export interface TraceSink {
  /** The event may still change until the end of this turn of the event loop. */
  recorded(event: TraceEvent): void;
  completed(request: TraceEvent): void;
}

const DEFAULT_CAPACITY = 20_000;
const MIN_CAPACITY = 100;
const MAX_CAPACITY = 200_000;
/** At most this many requests wait for their completions. The limit is needed because a guest may never complete them. */
const MAX_PENDING = 4096;

/** Milliseconds on a clock that all threads share. */
export function traceClock(): number {
  return performance.timeOrigin + performance.now();
}

/** The name under which a table of constants has a value. */
export function nameIn(table: Readonly<Record<string, number>>, value: number): string | undefined {
  return Object.keys(table).find((name) => table[name] === value);
}

/** Keeps the latest events. Callers test `enabled` first, so that tracing costs nothing while it is off. */
export class Trace {
  /** Called when tracing is switched on or off, so that a source of events on another thread can follow. */
  onSwitch: ((enabled: boolean) => void) | undefined;
  /** Called before events are read, so that such a source can hand in what it holds. */
  collect: (() => void) | undefined;
  /** Set it before tracing is switched on. A source of events then waits for room, where it would otherwise drop some. */
  sink: TraceSink | undefined;
  /** The device behind each connection that a hypercall can signal. */
  readonly connections = new Map<number, string>();
  readonly #origin = traceClock();
  readonly #pending = new Map<string, TraceEvent>();
  #events: TraceEvent[] = [];
  #enabled = false;
  #capacity = DEFAULT_CAPACITY;
  #recorded = 0;

  get enabled(): boolean {
    return this.#enabled;
  }

  set enabled(enabled: boolean) {
    this.collect?.();
    this.#enabled = enabled;
    // The completions of pending requests will be missed, and the guest may use their keys again for other requests.
    if (!enabled) this.#pending.clear();
    this.onSwitch?.(enabled);
  }

  /** `at` is a reading of `traceClock`. */
  record(label: TraceLabel, outcome?: Pick<TraceEvent, "duration" | "result">, at = traceClock()): TraceEvent {
    const event = { id: ++this.#recorded, time: at - this.#origin, ...label, ...outcome };
    this.sink?.recorded(event);
    // Trimming in batches keeps the cost of one event constant.
    if (this.#events.push(event) >= this.#capacity * 1.25) this.#trim();
    return event;
  }

  /** Records a request. Its completion has the same `key`. */
  begin(key: string, label: TraceLabel): void {
    const event = this.record(label);
    event.pending = true;
    this.#pending.delete(key);
    this.#pending.set(key, event);
    if (this.#pending.size > MAX_PENDING) this.#pending.delete(this.#pending.keys().next().value!);
  }

  /** Completes a request, and returns whether there was one. */
  end(key: string, result: (request: TraceLabel) => string): boolean {
    const event = this.#pending.get(key);
    if (!event) return false;
    this.#pending.delete(key);
    delete event.pending;
    event.duration = traceClock() - this.#origin - event.time;
    event.result = result(event);
    this.sink?.completed(event);
    return true;
  }

  /** Returns the events that match the filter, oldest first. */
  events({ categories, search = "", limit = Infinity }: TraceFilter = {}): TraceEvent[] {
    this.collect?.();
    this.#trim();
    const words = search.toLowerCase().split(/\s+/).filter(Boolean);
    const found: TraceEvent[] = [];
    for (let index = this.#events.length - 1; index >= 0 && found.length < limit; index--) {
      const event = this.#events[index]!;
      if (categories && !categories.includes(event.category)) continue;
      const text =
        words.length > 0 ? `${event.category} ${event.name} ${event.detail} ${event.packet ?? ""} ${event.result ?? ""}`.toLowerCase() : "";
      if (words.every((word) => text.includes(word))) found.push(event);
    }
    return found.reverse();
  }

  clear(): void {
    this.collect?.();
    this.#events = [];
    this.#pending.clear();
  }

  inspect() {
    return {
      enabled: Mutable.flag(
        () => this.enabled,
        (enabled) => (this.enabled = enabled),
      ),
      capacity: Mutable.integer(
        MIN_CAPACITY,
        MAX_CAPACITY,
        () => this.#capacity,
        (count) => (this.#capacity = count),
      ),
      kept: Math.min(this.#events.length, this.#capacity),
      recorded: this.#recorded,
    } satisfies InspectNode;
  }

  /** Events from another thread come late, so they are put in order here. */
  #trim(): void {
    this.#events.sort((a, b) => a.time - b.time).splice(0, Math.max(0, this.#events.length - this.#capacity));
  }
}

/** This thread's trace. A worker serves one machine, so machines do not share one. */
export const threadTrace: Trace = new Trace();
