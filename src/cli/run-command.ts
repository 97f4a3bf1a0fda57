import { constants } from "node:os";
import type { GuestProcess, SpawnOptions } from "../devices/agent/command.ts";
import type { Machine } from "../machine/machine.ts";
import { GRACE_MS, SETTLE_SCRIPT } from "../machine/wind-down.ts";
import { followSize, takeKeys, terminalSize } from "./command-terminal.ts";
import { signalExitCode } from "./exit.ts";
import { inForeground } from "./foreground.ts";

/** These have the same numbers on every host as in Linux. */
const { SIGPIPE = 13, SIGKILL } = constants.signals;

async function forwardInput(child: GuestProcess): Promise<void> {
  const input = child.stdin.getWriter();
  try {
    await inForeground();
    for await (const bytes of process.stdin as AsyncIterable<Buffer>) await input.write(bytes);
  } finally {
    await input.close();
  }
}

async function forwardKeys(child: GuestProcess, until: AbortSignal): Promise<void> {
  const input = child.stdin.getWriter();
  // This write resolves when the command has started. Until then Ctrl+C stays a signal, so it can end a boot that hangs.
  await input.write(new Uint8Array());
  await inForeground();
  until.throwIfAborted();
  const watch = takeKeys(until);
  for await (const bytes of process.stdin as AsyncIterable<Buffer>) {
    watch(bytes);
    // The keys are read without waiting, so that hanging up works even when the command takes no input.
    input.write(bytes).catch(() => undefined);
  }
  await input.close();
}

async function forwardOutput(child: GuestProcess, name: "stdout" | "stderr"): Promise<void> {
  const reader = child[name].getReader();
  // The event is ignored, because the write's callback gets the same error.
  process[name].on("error", () => undefined);
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    const { value } = next;
    const error = await new Promise<NodeJS.ErrnoException | null | undefined>((resolve) => {
      process[name].write(value, resolve);
    });
    if (!error) continue;
    const readerLeft = error.code === "EPIPE";
    child.kill(readerLeft ? SIGPIPE : SIGKILL);
    await reader.cancel();
    if (!readerLeft) throw new Error(`cannot write the command's output: ${error.message}`);
  }
}

/** Runs a command with this process's streams, and returns its exit code. A signal is passed on to it. */
export function runCommand(
  vm: Pick<Machine, "spawn">,
  command: string[],
  interrupt: AbortSignal,
  options: SpawnOptions = {},
): Promise<number> {
  const child = vm.spawn(command, { ...options, terminal: options.terminal && (terminalSize() ?? true) });
  const ended = new AbortController();
  if (options.terminal) followSize(child, ended.signal);
  // A failure counts as the end of the input. The command may also exit without reading all of it.
  (options.terminal && process.stdin.isTTY ? forwardKeys(child, ended.signal) : forwardInput(child)).catch(() => undefined);
  return new Promise<number>((resolve, reject) => {
    interrupt.addEventListener("abort", () => {
      const name = interrupt.reason as NodeJS.Signals;
      child.kill(constants.signals[name]);
      setTimeout(() => {
        child.kill(SIGKILL);
        resolve(signalExitCode(name));
      }, GRACE_MS).unref();
    });
    const outputs = [forwardOutput(child, "stdout"), forwardOutput(child, "stderr")];
    // Output that came before a crash is still written.
    void Promise.allSettled(outputs)
      .then(() => Promise.all(outputs))
      .then(() => child.exited)
      .then(resolve, reject);
    child.exited.catch(() => undefined);
  }).finally(() => ended.abort());
}

/** After a command that has run to its end, the guest gets all the time that it needs to sync. Only a signal cuts that short. */
export async function settleDisks(vm: Machine, interrupt: AbortSignal): Promise<void> {
  const { code } = await vm.exec(`trap '' TERM; ${SETTLE_SCRIPT}`, { cwd: "/", signal: interrupt }).catch((error: unknown) => {
    // A guest that has powered off has already synced its disks.
    if (vm.halt?.reason !== "power-off") throw error;
    return { code: 0 };
  });
  // A guest that is shutting down kills its processes. It must not be stopped halfway.
  if (code > 128) await vm.stop({ sync: true });
}
