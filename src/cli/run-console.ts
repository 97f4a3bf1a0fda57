import { HaltError } from "../base/halt.ts";
import type { Machine } from "../machine/machine.ts";
import { ExitCode, warn } from "./exit.ts";
import { inForeground } from "./foreground.ts";

/** Ctrl+], as in telnet and virsh. */
const QUIT_KEY = 0x1d;
const CTRL_C = 3;

async function forwardInput(vm: Machine, quit: () => void): Promise<void> {
  const { stdin } = process;
  await inForeground();
  if (stdin.isTTY && !vm.halt) {
    warn("press Ctrl+] to quit");
    stdin.setRawMode(true);
  }
  for await (const bytes of stdin as AsyncIterable<Buffer>) {
    if (stdin.isTTY && bytes.includes(QUIT_KEY)) return quit();
    const isInterrupt = stdin.isTTY && bytes.every((byte) => byte === CTRL_C);
    const taken = isInterrupt ? Promise.all(Array.from(bytes, () => vm.console.interrupt())) : vm.console.write(bytes);
    // Keep reading a terminal without waiting, so that the quit key works even when the guest takes no input.
    if (!stdin.isTTY) await taken;
  }
}

/** Joins this process's streams to the console until the guest ends, and returns the exit code. */
export async function runConsole(vm: Machine, interrupt: AbortController): Promise<number> {
  const { stdin, stdout } = process;
  const resize = (): void => {
    if (stdout.columns > 0 && stdout.rows > 0) vm.console.resize(stdout.columns, stdout.rows);
  };
  resize();
  stdout.on("resize", resize).on("error", () => interrupt.abort("SIGPIPE"));
  let endsLine = true;
  vm.console.onData((bytes) => {
    endsLine = bytes.at(-1) === 0x0a;
    return new Promise((resolve) => stdout.write(bytes, resolve));
  });
  try {
    return await new Promise<number>((resolve, reject) => {
      interrupt.signal.addEventListener("abort", reject);
      // A stop is the user's wish, by `tabvisor ctl`.
      void vm.waitForHalt().then((halt) => (halt.reason === "stop" ? resolve(ExitCode.success) : reject(new HaltError(halt))));
      // If the input fails, the guest runs on without it.
      forwardInput(vm, () => resolve(ExitCode.success)).catch(() => undefined);
    });
  } finally {
    if (stdin.isRaw && !stdin.destroyed) stdin.setRawMode(false);
    if (stdout.isTTY && !endsLine) stdout.write("\n");
  }
}
