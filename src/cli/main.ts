// The tabvisor command. Each subcommand is a file that adds itself to the program, and throws when it fails.
import { Command, CommanderError } from "commander";
import manifest from "../../package.json" with { type: "json" };
import { addAgent } from "./agent.ts";
import { addCtl } from "./ctl/commands.ts";
import { addDisk } from "./disk.ts";
import { ExitCode, report, warn } from "./exit.ts";
import { withFlagAdvice } from "./flag-advice.ts";
import { addGuest } from "./guest.ts";
import { addIgvm } from "./igvm.ts";
import { addNvram } from "./nvram.ts";
import { addRun } from "./run.ts";
import { addServe } from "./serve.ts";
import { addSnapshot } from "./snapshot.ts";

const program = new Command("tabvisor")
  .description(manifest.description)
  .version(manifest.version)
  .enablePositionalOptions()
  .configureOutput({ outputError: (message) => warn(withFlagAdvice(message.replace(/^error: /, ""), process.argv.slice(2))) })
  .exitOverride();

addServe(program);
addRun(program);
addCtl(program);
addGuest(program);
addAgent(program);
addDisk(program);
addNvram(program);
addIgvm(program);
addSnapshot(program);

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? ExitCode.success : ExitCode.usage;
  else process.exitCode = report(error);
}
