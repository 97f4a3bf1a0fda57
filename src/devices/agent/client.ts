import { concatBytes } from "../../base/wire.ts";
import { Command, type CommandLine, type GuestProcess, SIGKILL, type SpawnOptions } from "./command.ts";
import {
  encodeFrame,
  type Frame,
  FrameReader,
  FrameType,
  LINE_WINDOW,
  MAX_DATA,
  MAX_RUNNING,
  ProtocolError,
  readWord,
  STREAM_WINDOW,
  VERSION,
  words,
} from "./protocol.ts";

export interface ExecOptions extends SpawnOptions {
  /** The command's whole input. Without it, the input is empty. */
  stdin?: string | Uint8Array;
  /** Kills the command and rejects the call, as `AbortSignal.timeout(ms)` does after a while. */
  signal?: AbortSignal;
}

/** Output is decoded as UTF-8. `spawn` gives the bytes. */
export interface ExecResult {
  stdout: string;
  stderr: string;
  code: number;
}

/** What a snapshot keeps of the line. */
export interface SavedLine {
  connected: boolean;
  received: Uint8Array;
  unsent: Uint8Array;
  credit: number;
  nextId: number;
  running: number[];
}

/** Carries bytes to the guest. A promise resolves when its port has taken them. */
type Line = (bytes: Uint8Array) => void | Promise<void>;

const SEED_SIZE = 64;
const HELLO = encodeFrame(FrameType.hello, VERSION);
const MAX_COLLECTED = 256 * 2 ** 20;
/** A guest that provokes answers and never takes them off the line must not fill the host's memory. */
const MAX_UNSENT_FRAMES = 65_536;
/** Nor one that keeps starting afresh, or giving credit, without reading. Past this, what is sent to it is dropped. */
export const MAX_UNREAD_BYTES = 8 * LINE_WINDOW;
const MAX_CONSOLE_SIDE = 0xffff;

async function collect(stream: ReadableStream<Uint8Array>): Promise<string> {
  const reader = stream.getReader();
  const chunks: Uint8Array[] = [];
  let size = 0;
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    size += next.value.length;
    if (size > MAX_COLLECTED) {
      await reader.cancel();
      throw new Error(`the command wrote over ${MAX_COLLECTED / 2 ** 20} MiB; use spawn to stream it`);
    }
    chunks.push(next.value);
  }
  return new TextDecoder("utf-8", { ignoreBOM: true }).decode(concatBytes(chunks));
}

/**
 * Runs commands through the agent in a built guest, over any byte stream that loses nothing.
 * Commands may be asked for at any time: they wait for the agent's hello, and for a free slot.
 */
export class ExecClient {
  readonly #line: Line;
  readonly #reader = new FrameReader(MAX_DATA);
  readonly #waiting = new Map<number, Command>();
  readonly #running = new Map<number, Command>();
  /** Commands that were running in the machine of which this one is a copy. Nobody here waits for them. */
  readonly #inherited = new Set<number>();
  #connected = false;
  #held = false;
  #seedDue = false;
  #stopped: Error | undefined;
  #unsent: Uint8Array[] = [];
  #lineCredit = 0;
  #nextId = 1;
  #consoleSize: Uint8Array | undefined;
  #protocolErrors = 0;
  #unreadBytes = 0;

  /** The client is never more than 32 KiB ahead of what an honest agent has read. */
  constructor(line: Line) {
    this.#line = line;
  }

  /** Takes bytes from the guest, cut anywhere. It keeps no reference to them, and never throws. */
  receive(bytes: Uint8Array): void {
    if (this.#stopped) return;
    this.#reader.push(bytes);
    while (this.#connected || this.#reader.seek(HELLO)) {
      try {
        const frame = this.#reader.next();
        if (!frame) return;
        this.#handle(frame);
      } catch (error) {
        if (!(error instanceof ProtocolError)) throw error;
        this.#protocolErrors++;
        this.#disconnect(new Error(`the guest broke the exec protocol: ${error.message}`));
        this.#write(encodeFrame(FrameType.restart, 0));
      }
    }
  }

  /** Starts a command, with its input and output as streams of bytes. */
  spawn(command: CommandLine, options: SpawnOptions = {}): GuestProcess {
    const id = this.#nextId++;
    const entry = new Command(command, options, (type, payload) => this.#send(type, id, payload));
    if (this.#stopped) entry.end(this.#stopped);
    else this.#waiting.set(id, entry);
    this.#startWaiting();
    return entry.process;
  }

  /** Runs a command to its end. Children that it leaves behind go on, and their later output is dropped. */
  async exec(command: CommandLine, options: ExecOptions = {}): Promise<ExecResult> {
    const { stdin = "", signal } = options;
    signal?.throwIfAborted();
    const child = this.spawn(command, options);
    const input = child.stdin.getWriter();
    const written = input.write(typeof stdin === "string" ? new TextEncoder().encode(stdin) : stdin);
    const finished = Promise.all([
      collect(child.stdout),
      collect(child.stderr),
      child.exited,
      written.then(() => input.close()),
    ]);
    const listening = new AbortController();
    const aborted = new Promise<never>((_, reject) => {
      signal?.addEventListener("abort", () => reject(signal.reason), { signal: listening.signal });
    });
    try {
      const [stdout, stderr, code] = await Promise.race([finished, aborted]);
      return { stdout, stderr, code };
    } catch (error) {
      child.kill(SIGKILL);
      throw error;
    } finally {
      listening.abort();
    }
  }

  /** Sets the size of the guest's console, now and after every boot. */
  resize(columns: number, rows: number): void {
    if (![columns, rows].every((side) => Number.isInteger(side) && side > 0 && side <= MAX_CONSOLE_SIDE)) {
      throw new Error(`a console cannot have ${columns} columns and ${rows} rows`);
    }
    this.#consoleSize = words(columns, rows);
    if (this.#connected) this.#send(FrameType.resize, 0, this.#consoleSize);
  }

  /** Ends the present commands with SIGTERM, or with SIGKILL after `graceMs`. Their callers get `reason`. */
  async endCommands(reason: Error, graceMs: number): Promise<void> {
    const commands = [...this.#waiting.values(), ...this.#running.values()];
    for (const command of commands) command.cutShort(reason);
    let timer: ReturnType<typeof setTimeout> | undefined;
    const late = new Promise((resolve) => (timer = setTimeout(resolve, graceMs)));
    await Promise.race([Promise.allSettled(commands.map(({ process }) => process.exited)), late]);
    clearTimeout(timer);
    for (const { process } of commands) process.kill(SIGKILL);
  }

  /** Rejects every pending call. Later calls wait for the next boot. */
  reset(reason: Error = new Error("the machine was reset")): void {
    this.#disconnect(reason);
    this.#reader.clear();
    for (const command of this.#waiting.values()) command.end(reason);
    this.#waiting.clear();
  }

  /** Rejects every pending call, and all later ones. */
  stop(reason: Error = new Error("the machine has stopped")): void {
    this.#stopped ??= reason;
    this.reset(reason);
  }

  /** While it is held, the client writes nothing to the line. */
  setHeld(held: boolean): void {
    this.#held = held;
    this.#flush();
  }

  save(): SavedLine {
    return {
      connected: this.#connected,
      received: this.#reader.pending,
      unsent: concatBytes(this.#unsent),
      credit: this.#lineCredit,
      nextId: this.#nextId,
      running: [...this.#running.keys(), ...this.#inherited],
    };
  }

  /** For a new client. The commands that were running go on, with their input closed and their output dropped. */
  restore({ connected, received, unsent, credit, nextId, running }: SavedLine): void {
    this.#connected = connected;
    this.#reader.push(received);
    this.#unsent = unsent.length > 0 ? [unsent] : [];
    this.#lineCredit = Math.min(credit, LINE_WINDOW);
    this.#nextId = nextId;
    for (const id of running.slice(0, MAX_RUNNING)) {
      this.#inherited.add(id);
      this.#send(FrameType.stdin, id, new Uint8Array());
      for (const type of [FrameType.stdoutCredit, FrameType.stderrCredit]) this.#send(type, id, words(STREAM_WINDOW));
    }
    this.#flush();
  }

  /** Gives the guest's kernel fresh randomness, before any later command starts. */
  reseed(): void {
    this.#seedDue = !this.#connected;
    if (this.#connected) this.#send(FrameType.reseed, 0, crypto.getRandomValues(new Uint8Array(SEED_SIZE)));
  }

  inspect(): { connected: boolean; running: number; waiting: number; protocolErrors: number } {
    return {
      connected: this.#connected,
      running: this.#running.size,
      waiting: this.#waiting.size,
      protocolErrors: this.#protocolErrors,
    };
  }

  #handle(frame: Frame): void {
    if (this.#unsent.length > MAX_UNSENT_FRAMES) throw new ProtocolError("the agent does not read its input");
    if (frame.type === FrameType.hello) {
      this.#disconnect(new Error("the guest's exec agent started again"));
      this.#connected = true;
      this.#lineCredit = LINE_WINDOW;
      if (this.#consoleSize) this.#send(FrameType.resize, 0, this.#consoleSize);
      if (this.#seedDue) this.reseed();
    } else if (frame.type === FrameType.taken) {
      // Bytes that were on the line before a hello are counted too, so the sum can pass the window.
      this.#lineCredit = Math.min(this.#lineCredit + readWord(frame), LINE_WINDOW);
      this.#flush();
    } else if (this.#inherited.has(frame.id)) {
      this.#discard(frame);
    } else {
      const command = this.#running.get(frame.id);
      if (!command) throw new ProtocolError(`a frame names command ${frame.id}, which is not running`);
      command.handle(frame);
      if (command.ended) this.#running.delete(frame.id);
    }
    this.#startWaiting();
  }

  #discard({ type, id, payload }: Frame): void {
    if (type === FrameType.exit) this.#inherited.delete(id);
    else if (type === FrameType.stdout) this.#send(FrameType.stdoutCredit, id, words(payload.length));
    else if (type === FrameType.stderr) this.#send(FrameType.stderrCredit, id, words(payload.length));
  }

  #startWaiting(): void {
    for (const [id, command] of this.#waiting) {
      if (!this.#connected || this.#running.size + this.#inherited.size >= MAX_RUNNING) return;
      this.#waiting.delete(id);
      if (command.ended) continue;
      this.#running.set(id, command);
      command.start();
    }
  }

  #disconnect(reason: Error): void {
    this.#connected = false;
    this.#unsent = [];
    for (const command of this.#running.values()) command.end(reason);
    this.#running.clear();
    this.#inherited.clear();
  }

  #send(type: number, id: number, payload: Uint8Array): void {
    this.#unsent.push(encodeFrame(type, id, payload));
    this.#flush();
  }

  #write(bytes: Uint8Array): void {
    if (this.#unreadBytes > MAX_UNREAD_BYTES) return;
    const { length } = bytes;
    const taken = this.#line(bytes);
    if (!taken) return;
    this.#unreadBytes += length;
    void taken.finally(() => (this.#unreadBytes -= length));
  }

  #flush(): void {
    for (let frame = this.#unsent[0]; frame && this.#lineCredit > 0 && !this.#held; frame = this.#unsent[0]) {
      const part = frame.slice(0, this.#lineCredit);
      if (part.length < frame.length) this.#unsent[0] = frame.subarray(part.length);
      else this.#unsent.shift();
      this.#lineCredit -= part.length;
      this.#write(part);
    }
  }
}
