import { concatBytes } from "../../base/wire.ts";
import { Command, type CommandLine, type GuestProcess, SIGKILL, type SpawnOptions } from "./command.ts";
import type { AgentLine, Notice } from "./line.ts";
import { type Dialect, type Frame, FrameType, MAX_RUNNING, ProtocolError, words } from "./protocol.ts";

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

const FLUSH_PATIENCE_MS = 10_000;
const MAX_COLLECTED = 256 * 2 ** 20;

function brokenProtocol(reason: string): Error {
  return new Error(`the guest broke the exec protocol: ${reason}`);
}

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

/** Runs commands through the guest's agent. A command may be given at any time, and waits for the agent and for a free slot. */
export class ExecClient {
  readonly #line: Pick<AgentLine, "send" | "restartAgent">;
  readonly #waiting = new Map<number, Command>();
  readonly #running = new Map<number, Command>();
  /** The commands that were running when the machine was saved or migrated. Nobody here waits for them. */
  readonly #inherited = new Set<number>();
  /** Undefined while the agent is not connected. */
  #session: number | undefined;
  /** Undefined until an agent has connected for the first time. */
  #dialect: Dialect | undefined;
  /** Why no agent is coming in this boot. */
  #absence: Error | undefined;
  #nextId = 1;

  constructor(line: Pick<AgentLine, "send" | "restartAgent">) {
    this.#line = line;
  }

  /** A guest that has had an agent is expected to have one again, after the agent's restart or its own. */
  get hasMetAgent(): boolean {
    return this.#dialect !== undefined;
  }

  /** Takes the notices that the line has parsed from the guest's bytes. It never throws. */
  hear(notices: readonly Notice[]): void {
    for (const notice of notices) {
      if (notice.kind === "connected") this.#connect(notice.session, notice.dialect, notice.inherited);
      else if (notice.kind === "broken") this.#disconnect(brokenProtocol(notice.reason));
      // A guest that shuts down or crashes loses its agent first. So its commands wait for their reason: the halt, or the next agent.
      else if (notice.kind === "lost") this.#session = undefined;
      else if (notice.kind === "absent") this.#absence = new Error(notice.reason);
      else if (this.#session !== undefined) this.#handle(notice, this.#session);
      this.#startWaiting();
    }
  }

  /** Starts a command, with its input and output as streams of bytes. */
  spawn(command: CommandLine, options: SpawnOptions = {}): GuestProcess {
    while (this.#inherited.has(this.#nextId)) this.#nextId++;
    const id = this.#nextId++;
    const entry = new Command(command, options, (type, payload) => this.#send(type, id, payload));
    this.#waiting.set(id, entry);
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
    const finished = Promise.all([collect(child.stdout), collect(child.stderr), child.exited, written.then(() => input.close())]);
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

  /** Has the guest drop its console's unread input, if its agent can. Returns false if the agent does not answer, as in a pause. */
  async flushConsole(): Promise<boolean> {
    if (this.#session === undefined || !this.#dialect?.flushesConsole) return true;
    const signal = AbortSignal.timeout(FLUSH_PATIENCE_MS);
    // A command begins as a copy of the agent, so this path names the agent's program wherever that is.
    await this.exec(["/proc/self/exe", "--flush-console"], { signal }).catch(() => undefined);
    return !signal.aborted;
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
    this.#failWaiting(reason);
  }

  inspect(): { connected: boolean; running: number; waiting: number } {
    return { connected: this.#session !== undefined, running: this.#running.size, waiting: this.#waiting.size };
  }

  /** The inherited commands go on, with their input closed and their output dropped. */
  #connect(session: number, dialect: Dialect, inherited: readonly number[]): void {
    this.#disconnect(new Error("the guest's exec agent started again"));
    this.#session = session;
    this.#dialect = dialect;
    for (const id of inherited) {
      this.#inherited.add(id);
      this.#send(FrameType.stdin, id, new Uint8Array());
      for (const type of [FrameType.stdoutCredit, FrameType.stderrCredit]) this.#send(type, id, words(dialect.streamWindow));
    }
  }

  #handle(frame: Frame, session: number): void {
    if (this.#inherited.has(frame.id)) return this.#discard(frame);
    const command = this.#running.get(frame.id);
    try {
      command?.handle(frame);
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      this.#disconnect(brokenProtocol(error.message));
      this.#line.restartAgent(session);
    }
    if (command?.ended) this.#running.delete(frame.id);
  }

  #discard({ type, id, payload }: Frame): void {
    if (type === FrameType.exit) this.#inherited.delete(id);
    else if (type === FrameType.stdout) this.#send(FrameType.stdoutCredit, id, words(payload.length));
    else if (type === FrameType.stderr) this.#send(FrameType.stderrCredit, id, words(payload.length));
  }

  #failWaiting(reason: Error): void {
    for (const command of this.#waiting.values()) command.end(reason);
    this.#waiting.clear();
  }

  #startWaiting(): void {
    if (this.#absence) this.#failWaiting(this.#absence);
    for (const [id, command] of this.#waiting) {
      if (this.#session === undefined || this.#running.size + this.#inherited.size >= MAX_RUNNING) return;
      this.#waiting.delete(id);
      command.start(this.#dialect!);
      if (!command.ended) this.#running.set(id, command);
    }
  }

  #disconnect(reason: Error): void {
    this.#absence = undefined;
    this.#session = undefined;
    for (const command of this.#running.values()) command.end(reason);
    this.#running.clear();
    this.#inherited.clear();
  }

  #send(type: number, id: number, payload: Uint8Array): void {
    if (this.#session !== undefined) this.#line.send(this.#session, { type, id, payload });
  }
}
