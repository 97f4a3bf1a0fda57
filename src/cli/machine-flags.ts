// The flags of `run` and `serve`, which follow from the table of options.
import { type Command, Option as Flag } from "commander";
import { ConfigError } from "../base/errors.ts";
import { type Option, spelledAs, textName } from "../base/option.ts";
import { type MachineOptions, OPTIONS } from "../config/options.ts";
import { type RestoreOptions, SNAPSHOT_OPTIONS } from "../config/restore-options.ts";

/** The flags' values, by commander's names for them. `Machine.start` checks the values. */
export interface MachineFlags {
  restore?: string;
  [name: string]: unknown;
}

const FLAGS = spelledAs("flag", { ...OPTIONS, ...SNAPSHOT_OPTIONS });

function flagOf(name: string, option: Option): Flag {
  const { kind, value, help } = option;
  const flag = new Flag(
    `--${textName(name, option)}${kind === "switch" ? "" : ` <${value}>`}`,
    option.default ? `${help} (default: ${option.default})` : help,
  );
  if (kind === "list") return flag.argParser((text, earlier: string[] = []) => [...earlier, text]);
  return kind === "number" ? flag.argParser(Number) : flag;
}

export function addMachineFlags(command: Command): Command {
  for (const [name, option] of FLAGS) {
    if (name === Object.keys(SNAPSHOT_OPTIONS)[0]) command.option("--restore <file>", "start from this snapshot, a path or a URL");
    command.addOption(flagOf(name, option));
  }
  return command;
}

/** With --restore, the flags name the saved machine's files again, or say where they are now. */
export function restoreOptions(flags: MachineFlags): RestoreOptions {
  const entries = FLAGS.map(([name, option]) => [name, flags[flagOf(name, option).attributeName()]]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined)) as RestoreOptions;
}

export function machineOptions(flags: MachineFlags): MachineOptions {
  const options = restoreOptions(flags);
  const stray = Object.keys(options).find((name) => Object.hasOwn(SNAPSHOT_OPTIONS, name));
  if (stray) throw new ConfigError(`--${stray} needs --restore`);
  return options as MachineOptions;
}
