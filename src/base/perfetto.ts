// Puts the trace's events into the Trace Event Format, which Perfetto opens.
import type { TraceEvent } from "./trace.ts";

/** A file is this text, then records with commas between them, and then `PERFETTO_END`. */
export const PERFETTO_START =
  '{"displayTimeUnit":"ms","traceEvents":[\n{"ph":"M","pid":1,"name":"process_name","args":{"name":"tabvisor"}}';
export const PERFETTO_END = "\n]}\n";

const microseconds = (ms: number): number => Math.round(ms * 1e6) / 1e3;
const record = (fields: object): string => `,\n${JSON.stringify(fields)}`;

/** Its methods give text that continues a file. Requests overlap, so each becomes a pair of asynchronous records. */
export class PerfettoEncoder {
  /** Each category has a track of its own. */
  readonly #tracks: string[] = [];

  /** A request that is pending gets only its beginning. */
  event(event: TraceEvent): string {
    const { id, category, detail, packet, pending, duration, result } = event;
    const isNewTrack = !this.#tracks.includes(category);
    if (isNewTrack) this.#tracks.push(category);
    const common = { ...this.#place(event), args: { detail, packet, result } };
    const track = isNewTrack ? record({ ph: "M", pid: common.pid, tid: common.tid, name: "thread_name", args: { name: category } }) : "";
    if (duration === undefined) return track + record(pending ? { ...common, ph: "b", id } : { ...common, ph: "i", s: "t" });
    if (category === "hypercall") return track + record({ ...common, ph: "X", dur: microseconds(duration) });
    return track + record({ ...common, ph: "b", id }) + this.completion(event);
  }

  /** The end of a request whose beginning has been encoded. */
  completion(event: TraceEvent): string {
    const { id, time, duration = 0, result } = event;
    return record({ ...this.#place(event), ph: "e", id, ts: microseconds(time + duration), args: { result } });
  }

  #place({ category, name, time }: TraceEvent): { pid: number; tid: number; cat: string; name: string; ts: number } {
    return { pid: 1, tid: this.#tracks.indexOf(category) + 1, cat: category, name, ts: microseconds(time) };
  }
}
