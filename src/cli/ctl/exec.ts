// Both ends of `tabvisor ctl NAME exec`. The caller gets a `GuestProcess`, so it treats the command exactly as `run` does.
import { type CommandLine, type GuestProcess, SIGKILL, type SpawnOptions, type TerminalSize } from "../../devices/agent/command.ts";
import type { Machine } from "../../machine/machine.ts";
import { showingKernelTraces } from "../kernel-traces.ts";
import type { Link } from "./link.ts";

interface CommandRequest {
  command: CommandLine;
  options?: SpawnOptions;
}

/** Runs the command in the machine's process, and returns its exit code. The command does not outlive its caller. */
export async function serveCommand({ vm, link }: { vm: Machine; link: Link }, { command, options }: CommandRequest): Promise<number> {
  const child = vm.spawn(command, options);
  void link.closed.then(() => child.kill(SIGKILL));
  link.on<number | undefined>("kill", (signal) => child.kill(signal));
  link.on<TerminalSize>("resize", ({ columns, rows }) => child.resize(columns, rows));
  // A stream fails when the command or its caller has gone. The exit code, or its failure, says all that matters.
  void Promise.allSettled([link.input("stdin").pipeTo(child.stdin)]);
  const outputs = Promise.allSettled([child.stdout.pipeTo(link.output("stdout")), child.stderr.pipeTo(link.output("stderr"))]);
  const show = (text: string): void => link.send("kernel trace", text);
  return showingKernelTraces(vm, show, () => outputs.then(() => child.exited));
}

/** The command at the other end of the link. `exited` is the result of the request. */
export function remoteProcess(link: Link, exited: Promise<number>): GuestProcess {
  link.on<string>("kernel trace", (text) => process.stderr.write(text));
  // A request that is refused sends no streams, so they end with the link, and the reason is left to `exited`.
  const output = (name: string): ReadableStream<Uint8Array> => {
    const { readable, writable } = new TransformStream<Uint8Array, Uint8Array>();
    const copying = link.input(name).pipeTo(writable, { preventAbort: true });
    copying.catch(() => writable.close()).catch(() => undefined);
    return readable;
  };
  return {
    stdin: link.output("stdin"),
    stdout: output("stdout"),
    stderr: output("stderr"),
    exited,
    kill: (signal) => link.send("kill", signal),
    resize: (columns, rows) => link.send("resize", { columns, rows }),
  };
}
