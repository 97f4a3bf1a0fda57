import * as z from "zod";
import type { TraceEvent, TraceFilter } from "../base/trace.ts";
import { check } from "../base/check.ts";
import type { Workers } from "./workers.ts";

/** The latest hypercalls, VMBus messages and SCSI commands. It stays on across a reset. */
export interface MachineTrace {
  start(): Promise<void>;
  /** Stops recording, and keeps the events recorded so far. */
  stop(): Promise<void>;
  clear(): Promise<void>;
  /** Returns the events, oldest first. A request and its completion are one event. */
  events(filter?: TraceFilter): Promise<TraceEvent[]>;
  /** The same events as a JSON file that Perfetto opens. */
  export(filter?: TraceFilter): Promise<Blob>;
}

const Filter = z.strictObject(
  {
    categories: z.array(z.string("must be a string"), "must be a list").optional(),
    search: z.string("must be a string").optional(),
    limit: z.int("must be a whole number").nonnegative("must not be negative").optional(),
  },
  "must be an object",
);

/** Converts events to the Trace Event Format. Requests overlap, so each becomes a pair of asynchronous events. */
function toPerfetto(events: readonly TraceEvent[]): object {
  const categories = [...new Set(events.map(({ category }) => category))];
  const track = (category: string): object => ({ pid: 1, tid: categories.indexOf(category) + 1 });
  const microseconds = (ms: number): number => Math.round(ms * 1e6) / 1e3;
  const traceEvents = [
    { ph: "M", pid: 1, name: "process_name", args: { name: "tabvisor" } },
    ...categories.map((name) => ({ ph: "M", ...track(name), name: "thread_name", args: { name } })),
    ...events.flatMap(({ id, category, name, detail, packet, time, pending, duration, result }): object[] => {
      const common = { ...track(category), cat: category, name, ts: microseconds(time), args: { detail, packet, result } };
      if (duration === undefined) return [pending ? { ...common, ph: "b", id } : { ...common, ph: "i", s: "t" }];
      if (category === "hypercall") return [{ ...common, ph: "X", dur: microseconds(duration) }];
      return [
        { ...common, ph: "b", id },
        { ...common, ph: "e", id, ts: microseconds(time + duration), args: {} },
      ];
    }),
  ];
  return { traceEvents, displayTimeUnit: "ms" };
}

export function machineTrace(workers: Workers): MachineTrace {
  const events = async (filter: TraceFilter = {}): Promise<TraceEvent[]> => {
    const checked = check(Filter, filter);
    return workers.call((vmm) => vmm.trace.events(checked));
  };
  return {
    start: async () => void (await workers.call((vmm) => vmm.update("trace/enabled", true))),
    stop: async () => void (await workers.call((vmm) => vmm.update("trace/enabled", false))),
    clear: () => workers.call((vmm) => vmm.trace.clear()),
    events,
    export: async (filter) => new Blob([JSON.stringify(toPerfetto(await events(filter)))], { type: "application/json" }),
  };
}
