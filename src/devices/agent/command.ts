import { ConfigError } from "../../base/errors.ts";
import { Inbox } from "../../base/inbox.ts";
import { concatBytes } from "../../base/wire.ts";
import { type Dialect, type Frame, FrameType, MAX_START, ProtocolError, readWord, words } from "./protocol.ts";

/** A string runs through `/bin/sh -c`. An array is a program, looked for on PATH, and its arguments. */
export type CommandLine = string | readonly string[];

export interface TerminalSize {
  columns: number;
  rows: number;
}

export interface SpawnOptions {
  /** The working directory. The default is /root. */
  cwd?: string;
  /** Variables to set beside PATH, HOME, USER and LANG. */
  env?: Readonly<Record<string, string>>;
  /** Runs the command on a terminal, of 80 columns and 24 rows if this is `true`. All that the terminal shows comes as `stdout`. */
  terminal?: boolean | TerminalSize;
}

/** A command in the guest. As with pipes, it stalls while its output is not read. */
export interface GuestProcess {
  /** A write waits for the command to start. Input that the command no longer wants is dropped. */
  readonly stdin: WritableStream<Uint8Array>;
  readonly stdout: ReadableStream<Uint8Array>;
  readonly stderr: ReadableStream<Uint8Array>;
  /** The exit code as a shell gives it: 128 + N after signal N, 127 if not found, 126 if not executable. */
  readonly exited: Promise<number>;
  /** Sends a Linux signal, by default SIGTERM, to the command's process group. */
  kill(signal?: number): void;
  /** Changes the size of the command's terminal. It throws if the command has none. */
  resize(columns: number, rows: number): void;
}

export const SIGKILL = 9;
const SIGTERM = 15;
const LAST_SIGNAL = 64;
const DEFAULT_ENV = {
  PATH: "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
  HOME: "/root",
  USER: "root",
  LANG: "C.UTF-8",
};
const DEFAULT_TERM = "xterm";
const DEFAULT_SIZE = { columns: 80, rows: 24 };
const LARGEST_SIZE = 0xffff;

type Send = (type: number, payload: Uint8Array) => void;

/** Encodes the payload of a start frame, or throws a `ConfigError`. It can also be used to check a command before a machine exists. */
export function encodeStart(command: CommandLine, { cwd = "/root", env = {}, terminal }: SpawnOptions): Uint8Array {
  const argv = typeof command === "string" ? ["/bin/sh", "-c", command] : command;
  if (argv.length === 0) throw new ConfigError("the command is empty");
  const badName = Object.keys(env).find((name) => name === "" || name.includes("="));
  if (badName !== undefined) throw new ConfigError(`"${badName}" cannot name an environment variable`);
  const variables = Object.entries({ ...DEFAULT_ENV, ...(terminal && { TERM: DEFAULT_TERM }), ...env }).map(
    ([name, value]) => `${name}=${value}`,
  );
  const strings = [cwd, ...argv, ...variables];
  if (strings.some((text) => text.includes("\0"))) throw new ConfigError("a command cannot hold a NUL character");
  const payload = concatBytes([words(argv.length), new TextEncoder().encode(`${strings.join("\0")}\0`)]);
  if (payload.length > MAX_START) {
    throw new ConfigError(`a command and its environment may take ${MAX_START} bytes, not ${payload.length}`);
  }
  return payload;
}

function encodeSize({ columns, rows }: TerminalSize): Uint8Array {
  if ([columns, rows].every((count) => Number.isInteger(count) && count >= 1 && count <= LARGEST_SIZE)) return words(columns, rows);
  throw new ConfigError(`a terminal's columns and rows are whole numbers from 1 to ${LARGEST_SIZE}`);
}

/** Standard output or error. It gives the agent credit as its reader takes the bytes. */
class Output {
  readonly inbox = new Inbox();
  readonly #grant: (bytes: number) => void;
  #credit = 0;
  #leastGrant = 0;
  #taken = 0;

  constructor(grant: (bytes: number) => void) {
    this.#grant = grant;
  }

  start({ streamWindow, maxData }: Dialect): void {
    this.#credit = streamWindow;
    // Every frame costs the guest an interrupt, so small grants wait until they add up.
    this.#leastGrant = maxData;
  }

  push(bytes: Uint8Array): void {
    const { length } = bytes;
    if (length === 0 || length > this.#credit) throw new ProtocolError(`${length} bytes of output came with credit for ${this.#credit}`);
    this.#credit -= length;
    void this.inbox.push(bytes).then(() => this.#replenish(length));
  }

  #replenish(length: number): void {
    this.#taken += length;
    if (this.#taken < this.#leastGrant) return;
    this.#credit += this.#taken;
    this.#grant(this.#taken);
    this.#taken = 0;
  }
}

/** The host's record of one command, from the call that asks for it until its exit. */
export class Command {
  readonly process: GuestProcess;
  #state: "waiting" | "running" | "ended" = "waiting";
  /** Known once the command runs. */
  #dialect!: Dialect;
  /** The encoded size of the command's terminal, if it has one. */
  #size: Uint8Array | undefined;
  #stdinCredit = 0;
  #wakeWriter: (() => void) | undefined;
  #cutShort: Error | undefined;
  #settle: (outcome: number | Error) => void = () => {};
  readonly #send: Send;
  readonly #request: Uint8Array;
  readonly #stdout = new Output((bytes) => this.#tell(FrameType.stdoutCredit, words(bytes)));
  readonly #stderr = new Output((bytes) => this.#tell(FrameType.stderrCredit, words(bytes)));

  constructor(command: CommandLine, options: SpawnOptions, send: Send) {
    this.#request = encodeStart(command, options);
    const { terminal } = options;
    if (terminal) this.#size = encodeSize(terminal === true ? DEFAULT_SIZE : terminal);
    this.#send = send;
    const exited = new Promise<number>((resolve, reject) => {
      this.#settle = (outcome) => (outcome instanceof Error ? reject(outcome) : resolve(outcome));
    });
    // Avoid an unhandled rejection, since a caller may watch only the streams, which get the same error.
    exited.catch(() => {});
    this.process = {
      stdin: new WritableStream<Uint8Array>({
        write: (chunk) => this.#write(chunk),
        close: () => this.#closeInput(),
        abort: () => this.#closeInput(),
      }),
      stdout: this.#stdout.inbox.stream,
      stderr: this.#stderr.inbox.stream,
      exited,
      kill: (signal = SIGTERM) => this.#kill(signal),
      resize: (columns, rows) => this.#resize({ columns, rows }),
    };
  }

  get ended(): boolean {
    return this.#state === "ended";
  }

  start(dialect: Dialect): void {
    if (this.#size && !dialect.hasTerminals) {
      this.end(new ConfigError("this guest was built by tabvisor 0.1.0, whose agent cannot give a command a terminal"));
    }
    if (this.ended) return;
    this.#state = "running";
    this.#dialect = dialect;
    for (const output of [this.#stdout, this.#stderr]) output.start(dialect);
    if (this.#size) this.#tell(FrameType.startOnTerminal, concatBytes([this.#size, this.#request]));
    else this.#tell(FrameType.start, this.#request);
    this.#addStdinCredit(dialect.streamWindow);
  }

  handle(frame: Frame): void {
    switch (frame.type) {
      case FrameType.stdout:
        return this.#stdout.push(frame.payload);
      case FrameType.stderr:
        return this.#stderr.push(frame.payload);
      case FrameType.stdinCredit:
        return this.#addStdinCredit(readWord(frame));
      case FrameType.exit:
        return this.end(this.#cutShort ?? readWord(frame) & 0xff);
      default:
        throw new ProtocolError(`a frame has the unknown type ${frame.type}`);
    }
  }

  /** Asks the command to end. Its output still arrives, but its outcome is `reason`, whatever its exit code. */
  cutShort(reason: Error): void {
    this.#cutShort = reason;
    if (this.#state === "waiting") this.end(reason);
    else this.#kill(SIGTERM);
  }

  end(outcome: number | Error): void {
    if (this.ended) return;
    this.#state = "ended";
    const error = outcome instanceof Error ? outcome : undefined;
    this.#stdout.inbox.end(error);
    this.#stderr.inbox.end(error);
    this.#settle(outcome);
    this.#wakeWriter?.();
  }

  #tell(type: number, payload: Uint8Array): void {
    if (this.#state === "running") this.#send(type, payload);
  }

  #kill(signal: number): void {
    if (!Number.isInteger(signal) || signal < 1 || signal > LAST_SIGNAL) {
      throw new Error(`a signal is a number from 1 to ${LAST_SIGNAL}, not ${signal}`);
    }
    if (this.#state === "waiting") this.end(128 + signal);
    else this.#tell(FrameType.kill, words(signal));
  }

  #resize(size: TerminalSize): void {
    if (!this.#size) throw new ConfigError("only a command with a terminal can be resized");
    this.#size = encodeSize(size);
    this.#tell(FrameType.resize, this.#size);
  }

  #addStdinCredit(bytes: number): void {
    this.#stdinCredit += bytes;
    if (this.#stdinCredit > this.#dialect.streamWindow) throw new ProtocolError("credit came for input that was not sent");
    this.#wakeWriter?.();
  }

  async #until(condition: () => boolean): Promise<void> {
    while (!this.ended && !condition()) await new Promise<void>((wake) => (this.#wakeWriter = wake));
  }

  async #write(chunk: Uint8Array): Promise<void> {
    if (!(chunk instanceof Uint8Array)) throw new TypeError("a command's input must be a Uint8Array");
    await this.#until(() => this.#state === "running");
    for (let at = 0; at < chunk.length;) {
      await this.#until(() => this.#stdinCredit > 0);
      if (this.ended) return;
      const part = chunk.subarray(at, at + Math.min(this.#stdinCredit, this.#dialect.maxData));
      this.#stdinCredit -= part.length;
      this.#tell(FrameType.stdin, part);
      at += part.length;
    }
  }

  async #closeInput(): Promise<void> {
    await this.#until(() => this.#state === "running");
    this.#tell(FrameType.stdin, new Uint8Array());
  }
}
