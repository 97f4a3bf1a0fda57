import { signalFamily } from "./processes.ts";
import type { Listener, MachineSpec, Running, Start } from "./subject.ts";

/** A subject that prints nothing for this long has failed. */
const SILENCE_MS = 15 * 60 * 1000;
const DONE = "@@status";

export interface Line {
  text: string;
  /** When the line reached the benchmark, in milliseconds that leave out the time for which the subject was suspended. */
  at: number;
}

/** Runs scripts in a subject, and times what they print by the host's clock. */
export class Shell implements Listener {
  #running!: Running;
  #lines: Line[] = [];
  #partial = "";
  #ended: string | undefined;
  #wake: () => void = () => {};
  #bootSeconds = 0;
  #suspendedAt: number | undefined;
  #suspendedMs = 0;
  #stopping: Promise<void> | undefined;

  /** Resolves when a first command has run. */
  static async open(start: Start, spec: MachineSpec): Promise<Shell> {
    const shell = new Shell();
    shell.#running = await start(spec, shell);
    try {
      await shell.run("true");
    } catch (error) {
      await shell.running.stop();
      throw error;
    }
    shell.#bootSeconds = (performance.now() - shell.running.startedAt) / 1000;
    return shell;
  }

  get running(): Running {
    return this.#running;
  }

  get bootSeconds(): number {
    return this.#bootSeconds;
  }

  get isStopped(): boolean {
    return this.#stopping !== undefined;
  }

  /** A suite may call it before its turn ends, so that this machine does not disturb the next. */
  stop(): Promise<void> {
    return (this.#stopping ??= this.#running.stop());
  }

  suspend(): void {
    signalFamily(this.#running.pid, "SIGSTOP");
    this.#suspendedAt = performance.now();
  }

  resume(): void {
    this.#suspendedMs += performance.now() - this.#suspendedAt!;
    this.#suspendedAt = undefined;
    signalFamily(this.#running.pid, "SIGCONT");
  }

  /** Rejects if the script's last command fails. */
  async run(script: string): Promise<Line[]> {
    this.#running.write(`{ ${script}\n} < /dev/null; echo "${DONE} $?"\n`);
    while (!this.#lines.at(-1)?.text.includes(DONE) && this.#ended === undefined) {
      const timer = setTimeout(() => this.ended("it has gone silent"), SILENCE_MS);
      await new Promise<void>((wake) => (this.#wake = wake));
      clearTimeout(timer);
    }
    const lines = this.#lines.splice(0);
    if (lines.at(-1)?.text.endsWith(`${DONE} 0`)) return lines.slice(0, -1);
    throw new Error([this.#ended ?? "a command has failed", ...lines.slice(-20).map(({ text }) => text)].join("\n"));
  }

  async time(script: string): Promise<number> {
    const start = performance.now();
    await this.run(script);
    return (performance.now() - start) / 1000;
  }

  /** Writes a text file into the working directory. */
  async put(name: string, text: string): Promise<void> {
    await this.run(`cat > ${name} <<'END-OF-FILE'\n${text.trimEnd()}\nEND-OF-FILE`);
  }

  output(text: string): void {
    const at = (this.#suspendedAt ?? performance.now()) - this.#suspendedMs;
    const parts = (this.#partial + text).split("\n");
    this.#partial = parts.pop()!;
    this.#lines.push(...parts.map((part) => ({ text: part, at })));
    this.#wake();
  }

  ended(cause: string): void {
    this.#ended ??= cause;
    this.#wake();
  }
}
