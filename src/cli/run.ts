import type { Command } from "commander";
import { ConfigError } from "../base/errors.ts";
import { Machine } from "../machine/machine.ts";
import type { MachineOptions } from "../machine/options.ts";
import { signalExitCode } from "./exit.ts";
import { addMachineFlags, type MachineFlags, machineOptions } from "./machine-flags.ts";
import { runCommand, settleDisks } from "./run-command.ts";
import { runConsole } from "./run-console.ts";

const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Returns the exit code. However it ends, the machine is stopped first, so that its disks are flushed. */
async function run(options: MachineOptions, command: string[]): Promise<number> {
  if (command.length > 0 && options.kernel !== undefined) {
    throw new ConfigError("a command runs only in a built guest, so it cannot be given with --kernel");
  }
  /** Its reason is the name of the signal. */
  const interrupt = new AbortController();
  const onSignal = (name: NodeJS.Signals): void => interrupt.abort(name);
  for (const name of ENDING_SIGNALS) process.on(name, onSignal);
  let vm: Machine | undefined;
  try {
    vm = await Machine.start({ ...options, signal: interrupt.signal });
    if (command.length === 0) return await runConsole(vm, interrupt);
    const code = await runCommand(vm, command, interrupt.signal);
    if (options.disks?.length) await settleDisks(vm);
    return code;
  } catch (error) {
    if (interrupt.signal.aborted) return signalExitCode(interrupt.signal.reason as NodeJS.Signals);
    throw error;
  } finally {
    // From here on, a second signal ends the process at once.
    if (interrupt.signal.aborted) for (const name of ENDING_SIGNALS) process.off(name, onSignal);
    process.stdin.destroy();
    await vm?.stop();
    for (const name of ENDING_SIGNALS) process.off(name, onSignal);
  }
}

export function addRun(program: Command): void {
  addMachineFlags(program.command("run"))
    .summary("run a machine in this terminal, or one command in it")
    .description("Joins this terminal to the guest's console; Ctrl+] quits. With a command, runs that in the guest.")
    .usage("[options] [-- CMD ARG...]")
    .argument("[command...]", "a program in the guest, and its arguments")
    .passThroughOptions()
    .action(async (command: string[], flags: MachineFlags) => {
      process.exitCode = await run(machineOptions(flags), command);
    });
}
