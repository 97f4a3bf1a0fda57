import { constants } from "node:os";
import type { GuestProcess } from "../devices/agent/command.ts";
import type { Machine } from "../machine/machine.ts";
import { GRACE_MS, SETTLE_SCRIPT } from "../machine/wind-down.ts";
import { signalExitCode } from "./exit.ts";

/** These have the same numbers on every host as in Linux. */
const { SIGPIPE = 13, SIGKILL } = constants.signals;

async function forwardInput(child: GuestProcess): Promise<void> {
  const input = child.stdin.getWriter();
  try {
    for await (const bytes of process.stdin as AsyncIterable<Buffer>) await input.write(bytes);
  } finally {
    await input.close();
  }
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
export function runCommand(vm: Pick<Machine, "spawn">, command: string[], interrupt: AbortSignal): Promise<number> {
  const child = vm.spawn(command);
  // A failure counts as the end of the input. The command may also exit without reading all of it.
  forwardInput(child).catch(() => undefined);
  return new Promise((resolve, reject) => {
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
  });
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
