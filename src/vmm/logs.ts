// The files that grow while a machine runs: the console's log, the trace, and the capture of its NICs.
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { PERFETTO_END, PERFETTO_START, PerfettoEncoder } from "../base/perfetto.ts";
import { threadTrace, type TraceEvent, type TraceSink } from "../base/trace.ts";
import type { Settings } from "../config/options.ts";
import type { ConsolePort } from "../devices/serial/device.ts";
import type { LogFile } from "../host/host.ts";
import type { Capture } from "../net/capture.ts";

/** The trace's events are gathered for this long, which is also the most that a killed process can lose. */
const BATCH_MS = 100;

const encoder = new TextEncoder();

/** Adds bytes to a file. `ending` follows them until the next call writes over it. */
type Append = (bytes: Uint8Array, ending?: Uint8Array) => void;

/** After each batch the file is complete JSON, so it opens at any time, however the process ends. */
class TraceWriter implements TraceSink {
  readonly #append: Append;
  readonly #perfetto = new PerfettoEncoder();
  #events: TraceEvent[] = [];
  /** The text that precedes the next batch's events. */
  #text = PERFETTO_START;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(append: Append) {
    this.#append = append;
    this.flush();
  }

  recorded(event: TraceEvent): void {
    this.#events.push(event);
    this.#flushSoon();
  }

  completed(request: TraceEvent): void {
    // A request of the present batch is written with its completion.
    if (request.id >= (this.#events[0]?.id ?? Infinity)) return;
    this.#text += this.#perfetto.completion(request);
    this.#flushSoon();
  }

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const text = this.#text + this.#events.map((event) => this.#perfetto.event(event)).join("");
    [this.#text, this.#events] = ["", []];
    if (text) this.#append(encoder.encode(text), encoder.encode(PERFETTO_END));
  }

  #flushSoon(): void {
    this.#timer ??= setTimeout(() => this.flush(), BATCH_MS);
  }
}

export function logPaths({ consoleLog, trace, pcap }: Settings): string[] {
  return [consoleLog, trace, pcap].filter((path) => typeof path === "string");
}

export class Logs {
  readonly #warn: (message: string) => void;
  readonly #files: LogFile[] = [];
  #trace: TraceWriter | undefined;
  /** The first write that failed. */
  #loss: unknown;

  constructor(warn: (message: string) => void) {
    this.#warn = warn;
  }

  /** Call it last before the guest runs, so that a start which fails leaves earlier logs as they were. */
  async open({ consoleLog, trace, pcap }: Settings, console: ConsolePort, capture: Capture): Promise<void> {
    if (pcap !== undefined) capture.writeTo(await this.#create(pcap));
    if (consoleLog !== undefined) console.onOutput = await this.#create(consoleLog);
    if (typeof trace !== "string") return;
    threadTrace.sink = this.#trace = new TraceWriter(await this.#create(trace));
    threadTrace.enabled = true;
  }

  flush(): void {
    if (this.#trace) threadTrace.collect?.();
    this.#trace?.flush();
  }

  /** Rejects if anything did not reach its file. */
  async close(): Promise<void> {
    this.flush();
    threadTrace.sink = undefined;
    await Promise.all(this.#files.map((file) => file.close()));
    if (this.#loss) throw this.#loss;
  }

  /** A file that fails is given up, and the guest goes on. */
  async #create(path: string): Promise<Append> {
    if (!workerHost.guard)
      throw new ConfigError(`cannot create ${path}: only Node can write the console, the trace or a capture to a file`);
    const file = await workerHost.guard.createLog(path);
    this.#files.push(file);
    let failed = false;
    return (bytes, ending) => {
      try {
        if (!failed) file.append(bytes, ending);
      } catch (error) {
        failed = true;
        this.#loss ??= error;
        this.#warn(`${errorMessage(error)}, so the file ends here`);
      }
    };
  }
}
