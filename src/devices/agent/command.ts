import { ConfigError } from "../../base/errors.ts";
import { concatBytes } from "../../base/wire.ts";
import { type Frame, FrameType, MAX_DATA, MAX_START, ProtocolError, readWord, STREAM_WINDOW, words } from "./protocol.ts";

/** A string runs through `/bin/sh -c`. An array is a program, looked for on PATH, and its arguments. */
export type CommandLine = string | readonly string[];

export interface SpawnOptions {
  /** The working directory. The default is /root. */
  cwd?: string;
  /** Variables to set beside PATH, HOME, USER and LANG. */
  env?: Readonly<Record<string, string>>;
}

/** A command in the guest. As with pipes, it stalls while its output is not read. */
export interface GuestProcess {
  /** Input that the command no longer wants is dropped. */
  readonly stdin: WritableStream<Uint8Array>;
  readonly stdout: ReadableStream<Uint8Array>;
  readonly stderr: ReadableStream<Uint8Array>;
  /** The exit code as a shell gives it: 128 + N after signal N, 127 if not found, 126 if not executable. */
  readonly exited: Promise<number>;
  /** Sends a Linux signal, by default SIGTERM, to the command's process group. */
  kill(signal?: number): void;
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

type Send = (type: number, payload: Uint8Array) => void;

/** Encodes the payload of a start frame, or throws a `ConfigError`. It can also be used to check a command before a machine exists. */
export function encodeStart(command: CommandLine, { cwd = "/root", env = {} }: SpawnOptions): Uint8Array {
  const argv = typeof command === "string" ? ["/bin/sh", "-c", command] : command;
  if (argv.length === 0) throw new ConfigError("the command is empty");
  const badName = Object.keys(env).find((name) => name === "" || name.includes("="));
  if (badName !== undefined) throw new ConfigError(`"${badName}" cannot name an environment variable`);
  const variables = Object.entries({ ...DEFAULT_ENV, ...env }).map(([name, value]) => `${name}=${value}`);
  const strings = [cwd, ...argv, ...variables];
  if (strings.some((text) => text.includes("\0"))) throw new ConfigError("a command cannot hold a NUL character");
  const payload = concatBytes([words(argv.length), new TextEncoder().encode(`${strings.join("\0")}\0`)]);
  if (payload.length > MAX_START) {
    throw new ConfigError(`a command and its environment may take ${MAX_START} bytes, not ${payload.length}`);
  }
  return payload;
}

/** Standard output or error. It gives the agent credit as its reader makes room. */
class Output {
  readonly stream: ReadableStream<Uint8Array>;
  /** Undefined once the stream has ended, or its reader has cancelled it. */
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined;
  #credit = STREAM_WINDOW;
  readonly #grant: (bytes: number) => void;

  constructor(grant: (bytes: number) => void) {
    this.#grant = grant;
    this.stream = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => this.#replenish(),
        cancel: () => {
          this.#controller = undefined;
          this.#replenish();
        },
      },
      { highWaterMark: STREAM_WINDOW, size: (chunk) => chunk.length },
    );
  }

  push(bytes: Uint8Array): void {
    if (bytes.length === 0 || bytes.length > this.#credit) {
      throw new ProtocolError(`${bytes.length} bytes of output came with credit for ${this.#credit}`);
    }
    this.#credit -= bytes.length;
    this.#controller?.enqueue(bytes);
    this.#replenish();
  }

  end(error?: Error): void {
    if (error) this.#controller?.error(error);
    else this.#controller?.close();
    this.#controller = undefined;
  }

  #replenish(): void {
    const room = (this.#controller?.desiredSize ?? STREAM_WINDOW) - this.#credit;
    // Every frame costs the guest an interrupt, so small grants wait until they add up.
    if (room < MAX_DATA) return;
    this.#credit += room;
    this.#grant(room);
  }
}

/** The host's record of one command, from the call that asks for it until its exit. */
export class Command {
  readonly process: GuestProcess;
  #state: "waiting" | "running" | "ended" = "waiting";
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
      stdout: this.#stdout.stream,
      stderr: this.#stderr.stream,
      exited,
      kill: (signal = SIGTERM) => this.#kill(signal),
    };
  }

  get ended(): boolean {
    return this.#state === "ended";
  }

  start(): void {
    this.#state = "running";
    this.#tell(FrameType.start, this.#request);
    this.#addStdinCredit(STREAM_WINDOW);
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
    this.#stdout.end(error);
    this.#stderr.end(error);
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

  #addStdinCredit(bytes: number): void {
    this.#stdinCredit += bytes;
    if (this.#stdinCredit > STREAM_WINDOW) throw new ProtocolError("credit came for input that was not sent");
    this.#wakeWriter?.();
  }

  async #until(condition: () => boolean): Promise<void> {
    while (!this.ended && !condition()) await new Promise<void>((wake) => (this.#wakeWriter = wake));
  }

  async #write(chunk: Uint8Array): Promise<void> {
    if (!(chunk instanceof Uint8Array)) throw new TypeError("a command's input must be a Uint8Array");
    for (let at = 0; at < chunk.length;) {
      await this.#until(() => this.#stdinCredit > 0);
      if (this.ended) return;
      const part = chunk.subarray(at, at + Math.min(this.#stdinCredit, MAX_DATA));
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
