import * as z from "zod";
import type { TraceEvent, TraceFilter } from "../base/trace.ts";
import { check } from "../base/check.ts";
import { PERFETTO_END, PERFETTO_START, PerfettoEncoder } from "../base/perfetto.ts";
import type { Workers } from "./workers.ts";

/** The latest hypercalls, VMBus messages, SCSI commands and integration messages. It stays on across a reset. */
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

function toPerfetto(events: readonly TraceEvent[]): string {
  const encoder = new PerfettoEncoder();
  return PERFETTO_START + events.map((event) => encoder.event(event)).join("") + PERFETTO_END;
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
    export: async (filter) => new Blob([toPerfetto(await events(filter))], { type: "application/json" }),
  };
}
