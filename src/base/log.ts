import { safeMessage } from "./errors.ts";
import { type InspectNode, Mutable } from "./inspect.ts";

const LEVELS = ["error", "warn", "info", "debug"] as const;
export type LogLevel = (typeof LEVELS)[number];

export interface LogEntry {
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly level: LogLevel;
  readonly source: string;
  readonly message: string;
}

/** The logger of one part of tabvisor, with a method for each level. */
export type Logger = Readonly<Record<LogLevel, (message: string) => void>>;

const MAX_ENTRIES = 256;
const MAX_MESSAGE_LENGTH = 500;
const RATE_WINDOW_MS = 5000;
const MESSAGES_PER_WINDOW = 20;

interface RateWindow {
  start: number;
  messages: number;
}

/** Keeps the latest messages. A guest can provoke them at will, so their rate and size are bounded. */
export class Log {
  /** The least severe level that is kept. */
  level: LogLevel = "info";
  /** Also receives each entry that is kept. */
  sink: ((entry: LogEntry) => void) | undefined;
  readonly #now: () => number;
  readonly #entries: LogEntry[] = [];
  /** The rate is limited for each source and level apart, so that a flood of warnings hides neither errors nor other sources. */
  readonly #windows = new Map<string, RateWindow>();
  #suppressed = 0;

  constructor(now: () => number = Date.now) {
    this.#now = now;
  }

  get entries(): readonly LogEntry[] {
    return this.#entries;
  }

  logger(source: string): Logger {
    return {
      error: (message) => this.#write("error", source, message),
      warn: (message) => this.#write("warn", source, message),
      info: (message) => this.#write("info", source, message),
      debug: (message) => this.#write("debug", source, message),
    };
  }

  inspect(): InspectNode {
    return {
      level: Mutable.choice(
        LEVELS,
        () => this.level,
        (level) => (this.level = level),
      ),
      suppressed: this.#suppressed,
      entries: () => this.#entries.map((entry) => `${new Date(entry.time).toISOString()} ${formatEntry(entry)}`),
    };
  }

  #write(level: LogLevel, source: string, message: string): void {
    if (LEVELS.indexOf(level) > LEVELS.indexOf(this.level)) return;
    const time = this.#now();
    const key = `${level} ${source}`;
    let window = this.#windows.get(key);
    // The distance is absolute because the host's clock may be set back.
    if (!window || Math.abs(time - window.start) >= RATE_WINDOW_MS) {
      const missed = (window?.messages ?? 0) - MESSAGES_PER_WINDOW;
      if (missed > 0) this.#keep({ time, level, source, message: `${missed} messages were suppressed` });
      window = { start: time, messages: 0 };
      this.#windows.set(key, window);
    }
    if (++window.messages > MESSAGES_PER_WINDOW) this.#suppressed++;
    else this.#keep({ time, level, source, message: safeMessage(message.slice(0, 8 * MAX_MESSAGE_LENGTH)).slice(0, MAX_MESSAGE_LENGTH) });
  }

  #keep(entry: LogEntry): void {
    if (this.#entries.push(entry) > MAX_ENTRIES) this.#entries.shift();
    this.sink?.(entry);
  }
}

export function formatEntry({ level, source, message }: LogEntry): string {
  return `${level} ${source}: ${message}`;
}

/** This thread's log. A worker serves one machine, so machines do not share one. */
export const threadLog: Log = new Log();

/** A logger that writes to this thread's log: `const log = logger("vmbus")`. */
export function logger(source: string): Logger {
  return threadLog.logger(source);
}
