import type { Command } from "commander";
import { host } from "#host";
import { ConfigError } from "../base/errors.ts";
import { Machine } from "../machine/machine.ts";
import { type MachineOptions, parseOptions, type Progress } from "../config/options.ts";
import { GRACE_MS } from "../machine/wind-down.ts";
import { addCommandFlags, type CommandFlags, commandOptions } from "./command-flags.ts";
import { ControlServer } from "./ctl/server.ts";
import { ENDING_SIGNALS, signalExitCode } from "./exit.ts";
import { showingKernelTraces } from "./kernel-traces.ts";
import { addMachineFlags, type MachineFlags, machineOptions, restoreOptions } from "./machine-flags.ts";
import { describeProgress, showWhile } from "./progress.ts";
import { runCommand, settleDisks } from "./run-command.ts";
import { runConsole } from "./run-console.ts";
import { announceGdb, keepForGdb } from "./run-gdb.ts";

const EXAMPLES = `
Examples:
  tabvisor run                                  a root shell in the default guest
  tabvisor run --share . -- ls /mnt/share       one command, with this folder shared
  tabvisor run --uefi --disk debian.vhdx        a stock disk image

The exit code is the command's, or 2 for a bad option or file, 124 after --timeout,
and 125 if the guest crashes or its data does not reach a file.`;

interface RunFlags extends MachineFlags, CommandFlags {
  save?: string;
  name?: string;
}

async function startMachine(flags: MachineFlags, outputs: string[], signal: AbortSignal): Promise<Machine> {
  const { restore } = flags;
  const boot = restore === undefined ? parseOptions(machineOptions(flags)).boot : undefined;
  // Machine.start would build the guest too, but the line of status below would then run into the builder's messages.
  if (boot && "guest" in boot) await host.provideGuest?.(boot.guest, { keep: boot.keep, signal });
  const plan = { outputs, inputs: flags.config === undefined ? [] : [flags.config] };
  const doing = restore === undefined ? "starting" : "restoring";
  let status = doing;
  const onProgress = ({ loaded, total }: Progress): void =>
    void (status = loaded < total ? `loading ${describeProgress(loaded, total)}` : doing);
  const starting =
    restore === undefined
      ? Machine.start({ ...machineOptions(flags), onProgress, signal }, plan)
      : Machine.restore(restore, { ...restoreOptions(flags), onProgress, signal }, plan);
  return showWhile(() => status, starting);
}

function checkRunsCommands(options: MachineOptions): void {
  if (options.agent || "guest" in parseOptions(options).boot) return;
  if (options.igvm) throw new ConfigError("a command runs only in a built guest, so it cannot be given with --igvm");
  if (options.kernel) throw new ConfigError("a command runs only in a built guest, so --kernel needs --modules, or must be a .deb");
  throw new ConfigError("a command runs only in a built guest, so with UEFI it needs --guest, or --agent for your own image");
}

/** Follows a command. Returns whether the guest's cache has been dealt with, by a snapshot or a sync. */
async function finish(vm: Machine, save: string | undefined, interrupt: AbortSignal): Promise<boolean> {
  if (save !== undefined) {
    // The snapshot names the disks' content, so nothing may be written to them after it.
    await vm.exec("sync");
    await vm.pause();
    await showWhile(() => "saving", vm.saveTo(save));
    return true;
  }
  if (interrupt.aborted || vm.halt) return false;
  if (await vm.writesToFiles()) await settleDisks(vm, interrupt);
  return true;
}

/** Runs the machine, and returns the exit code. However the run ends, the machine is stopped, which throws if data was lost. */
async function run({ save, name: machineName, ...flags }: RunFlags, command: string[]): Promise<number> {
  if (command.length > 0 && flags.restore === undefined) checkRunsCommands(machineOptions(flags));
  const spawnOptions = commandOptions(flags, command);
  if (save !== undefined && command.length === 0) throw new ConfigError("--save needs a command, such as: -- true");
  const control = machineName === undefined ? undefined : await ControlServer.listen(machineName);
  /** A signal aborts this controller, with the signal's name as the reason. */
  const interrupt = new AbortController();
  const onSignal = (name: NodeJS.Signals): void => interrupt.abort(name);
  for (const name of ENDING_SIGNALS) process.on(name, onSignal);
  let vm: Machine | undefined;
  /** Whether the guest's cache may hold data that its files should have. */
  let sync = true;
  try {
    const starting = startMachine(flags, save === undefined ? [] : [save], interrupt.signal);
    control?.attach(starting);
    vm = await starting;
    announceGdb(vm);
    if (command.length === 0) return await runConsole(vm, interrupt);
    const machine = vm;
    const show = (text: string): void => void process.stderr.write(text);
    return await showingKernelTraces(machine, show, async () => {
      const code = await runCommand(machine, command, interrupt.signal, spawnOptions);
      sync = !(await finish(machine, code === 0 ? save : undefined, interrupt.signal));
      return code;
    });
  } catch (error) {
    if (vm) await keepForGdb(vm, interrupt.signal);
    if (interrupt.signal.aborted) return signalExitCode(interrupt.signal.reason as NodeJS.Signals);
    throw error;
  } finally {
    process.stdin.destroy();
    const restoreSignals = (): void => ENDING_SIGNALS.forEach((name) => process.off(name, onSignal));
    // A shell or npx may pass the first signal on twice, so signals are ignored for a moment. A later one ends the process at once.
    const patience = setTimeout(restoreSignals, GRACE_MS);
    const stopped = vm?.stop({ sync }) ?? Promise.resolve();
    try {
      await showWhile(() => "stopping", stopped);
    } finally {
      await control?.close(stopped);
      clearTimeout(patience);
      restoreSignals();
    }
  }
}

export function addRun(program: Command): void {
  addCommandFlags(addMachineFlags(program.command("run")))
    .summary("run a machine in this terminal, or one command in it")
    .description("Joins this terminal to the guest's console; Ctrl+] quits. With a command, runs that in the guest.")
    .usage("[options] [-- CMD ARG...]")
    .argument("[command...]", "a program in the guest, and its arguments")
    .option("--name <name>", "let `tabvisor ctl NAME` reach the machine while it runs")
    .option("--save <file>", "once the command has succeeded, save a snapshot to this file")
    .addHelpText("after", EXAMPLES)
    .passThroughOptions()
    .action(async (command: string[], flags: RunFlags) => {
      process.exitCode = await run(flags, command);
    });
}
