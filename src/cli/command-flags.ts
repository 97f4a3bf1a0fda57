// The flags that say how a command runs in the guest. They are named as in `docker run`.
import type { Command } from "commander";
import { ConfigError } from "../base/errors.ts";
import { encodeStart, type SpawnOptions } from "../devices/agent/command.ts";

export interface CommandFlags {
  interactive?: boolean;
  tty?: boolean;
  env?: string[];
  workdir?: string;
}

export function addCommandFlags(command: Command): Command {
  const append = (text: string, earlier: string[] = []): string[] => [...earlier, text];
  return command
    .option("-i, --interactive", "pass standard input to the command, which happens without this flag too")
    .option("-t, --tty", "give the command a terminal")
    .option("-e, --env <name=value>", "set a variable for the command; a name alone takes its value from here (repeatable)", append)
    .option("-w, --workdir <dir>", "run the command in this folder of the guest (default: /root)");
}

/** A name alone sets nothing if this process lacks that variable. */
function parseVariable(text: string): [string, string][] {
  const [name = "", ...value] = text.split("=");
  if (name === "") throw new ConfigError(`-e takes NAME=VALUE or NAME, not "${text}"`);
  if (value.length > 0) return [[name, value.join("=")]];
  return Object.hasOwn(process.env, name) ? [[name, process.env[name]!]] : [];
}

/** Checks the flags together with the command, which may be empty, so that a mistake is reported before any machine starts. */
export function commandOptions({ tty, env = [], workdir }: CommandFlags, command: readonly string[]): SpawnOptions {
  if (command.length === 0 && (env.length > 0 || workdir !== undefined)) {
    throw new ConfigError(`${env.length > 0 ? "-e" : "-w"} needs a command, such as: -- sh`);
  }
  if (workdir?.startsWith("/") === false) throw new ConfigError(`-w takes an absolute path in the guest, not "${workdir}"`);
  const options = { cwd: workdir, env: Object.fromEntries(env.flatMap(parseVariable)), terminal: tty };
  if (command.length > 0) encodeStart(command, options);
  return options;
}
