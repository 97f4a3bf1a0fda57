// The flags of `run` and `serve`, which follow from the table of options.
import { type Command, Option as Flag } from "commander";
import { ConfigError } from "../base/errors.ts";
import { flagValue, type Option, spelledAs, textName } from "../base/option.ts";
import { type MachineOptions, OPTIONS } from "../config/options.ts";
import { type RestoreOptions, SNAPSHOT_OPTIONS } from "../config/restore-options.ts";
import { readConfigFile } from "./config-file.ts";

/** The flags' values, by commander's names for them. `Machine.start` checks the values. */
export interface MachineFlags {
  restore?: string;
  config?: string;
  cdrom?: string[];
  [name: string]: unknown;
}

const FLAGS = spelledAs("flag", { ...OPTIONS, ...SNAPSHOT_OPTIONS });

const collect = (text: string, earlier: string[] = []): string[] => [...earlier, text];

function flagOf(name: string, option: Option): Flag {
  const { kind, letter, help, optionalValue } = option;
  const value = flagValue(option);
  const flag = new Flag(
    `${letter ? `-${letter}, ` : ""}--${textName(name, option)}${value ? ` <${value}>` : optionalValue ? ` [${optionalValue}]` : ""}`,
    option.default ? `${help} (default: ${option.default})` : help,
  );
  if (kind === "list") return flag.argParser(collect);
  return kind === "number" ? flag.argParser(Number) : flag;
}

/** Gives the flags that were left out their values from --config, and makes disks of --cdrom. */
async function completeFlags(command: Command): Promise<void> {
  const { config, cdrom } = command.opts<MachineFlags>();
  const fromFile = config === undefined ? {} : await readConfigFile(config);
  for (const [name, option] of FLAGS) {
    const key = flagOf(name, option).attributeName();
    const value: unknown = command.getOptionValue(key) ?? fromFile[name];
    const discs = name === "disks" && cdrom?.map((disc) => (/,dvd\b/i.test(disc) ? disc : `${disc},dvd`));
    command.setOptionValue(key, discs ? [...((value ?? []) as string[]), ...discs] : value);
  }
}

export function addMachineFlags(command: Command): Command {
  command.option("--config <file>", "take options from this JSON file; a flag overrides the file, and --no-FLAG turns a switch off");
  for (const [name, option] of FLAGS) {
    if (name === Object.keys(SNAPSHOT_OPTIONS)[0]) command.option("--restore <file>", "start from this snapshot, a path or a URL");
    command.addOption(flagOf(name, option));
    if (option.kind === "switch") command.addOption(new Flag(`--no-${textName(name, option)}`).hideHelp());
    if (name === "disks") command.option("--cdrom <file>", "add a DVD drive with this image, as --disk FILE,dvd does", collect);
  }
  return command.hook("preAction", completeFlags);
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
