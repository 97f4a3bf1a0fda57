// The commands that follow `monitor` in gdb.

import { ConfigError, errorMessage } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";
import type { Debugger } from "../debugger.ts";

/** What a command may use of its session. */
export interface MonitorContext {
  readonly core: Debugger;
  /** The index of the processor that gdb has selected. */
  readonly vp: number;
  /** Whether gdb's reads and writes are of physical addresses. */
  physical: boolean;
}

interface Command {
  readonly usage: string;
  readonly help: string;
  readonly pattern: RegExp;
  run(context: MonitorContext, argument: string): string | Promise<string>;
}

const COMMANDS: readonly Command[] = [
  {
    usage: "phys on|off",
    help: "read and write physical addresses, or virtual ones again",
    pattern: /^phys (on|off)$/,
    run(context, setting) {
      context.physical = setting === "on";
      return `Addresses are ${context.physical ? "physical" : "virtual"}.`;
    },
  },
  {
    usage: "translate 0xADDRESS",
    help: "print the physical address of a virtual one",
    pattern: /^translate (0x[\da-f]{1,16})$/i,
    run({ core, vp }, address) {
      const gpa = core.space(vp).translate(BigInt(address));
      return gpa === undefined ? `${address} is not mapped.` : hex(gpa);
    },
  },
  {
    usage: "kernel",
    help: "print the address of Linux's _text",
    pattern: /^kernel$/,
    run({ core }) {
      const text = core.kernelText();
      return text === undefined ? "Linux is not running." : hex(text);
    },
  },
  {
    usage: "nmi",
    help: "send a non-maskable interrupt",
    pattern: /^nmi$/,
    run: ({ core }) => (core.nmi(), "The guest takes an NMI when it continues."),
  },
  {
    usage: "reset",
    help: "boot again, and wait before the first instruction",
    pattern: /^reset$/,
    run: ({ core }) => core.machine.reset(true).then(() => "The machine has been reset. Run `maintenance flush register-cache` to see it."),
  },
  // Linux's scripts ask for this. If it is answered, they take gdb's threads for processors.
  { usage: "info version", help: "name this stub", pattern: /^info version$/, run: () => "tabvisor" },
  {
    usage: "help",
    help: "list these commands",
    pattern: /^(help)?$/,
    run: () => COMMANDS.map(({ usage, help }) => `monitor ${usage.padEnd(20)} ${help}`).join("\n"),
  },
];

/** Returns what gdb is to print. */
export async function runMonitor(context: MonitorContext, line: string): Promise<string> {
  const words = line.trim().replace(/\s+/g, " ");
  const command = COMMANDS.find(({ pattern }) => pattern.test(words));
  if (!command) return "There is no such command. `monitor help` lists them.\n";
  try {
    return `${await command.run(context, command.pattern.exec(words)![1] ?? "")}\n`;
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return `${errorMessage(error)}\n`;
  }
}
