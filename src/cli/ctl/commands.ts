// `tabvisor ctl NAME ...` and `tabvisor list`. Each command here makes a request for one of the actions in actions.ts.
import { basename } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import { parseDuration } from "../../base/duration.ts";
import { ConfigError, oneLine } from "../../base/errors.ts";
import { formatSize } from "../../base/size.ts";
import type { KvpPoolName } from "../../devices/integration/kvp.ts";
import { KvpPool } from "../../devices/integration/protocol.ts";
import type { ExportOptions } from "../../devices/storage/api.ts";
import { OUTPUT_FORMATS } from "../../disk/convert/formats.ts";
import type { CopyOptions } from "../../machine/copy-in.ts";
import { addCommandFlags, type CommandFlags, commandOptions } from "../command-flags.ts";
import { formatOfName } from "../disk.ts";
import { newSize, SHRINK_HELP, SIZE_HELP } from "../disk-size.ts";
import { ENDING_SIGNALS } from "../exit.ts";
import { diskFrom, pathFrom } from "../paths.ts";
import { print, printJson, printTable } from "../print.ts";
import { showWhile } from "../progress.ts";
import { runCommand } from "../run-command.ts";
import { listMachines, request, Target } from "./client.ts";
import { remoteProcess } from "./exec.ts";
import { addMemory } from "./memory.ts";
import { addNics } from "./net.ts";
import { joinSocket } from "./vsock.ts";

const DEFAULT_WAIT_SECONDS = 2;
const CONSISTENT_HELP = "have the guest freeze its file systems meanwhile, so that they are clean";

const EXAMPLES = `
Examples:
  tabvisor run --name lab > console.log &
  tabvisor ctl lab exec -- uname -r
  tabvisor ctl lab disk add data.vhdx
  tabvisor ctl lab shutdown`;

interface JsonFlag {
  json?: boolean;
}

function wholeNumber(text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError("It must be a whole number.");
}

/** The machine's process opens the files, and it has a working folder and descriptors of its own. */
function callersPath(path: string): string {
  if (/^\/(dev\/(std|fd\/)|proc\/self\/)/.test(path)) throw new ConfigError(`the machine cannot reach this command's ${path}: name a file`);
  return pathFrom(process.cwd(), path);
}

function addExec(ctl: Command, machine: Target): void {
  addCommandFlags(ctl.command("exec"))
    .description("run a command in the guest, with this terminal's input and output")
    .usage("[options] [--] CMD ARG...")
    .argument("<command...>", "a program in the guest, and its arguments")
    .passThroughOptions()
    .action(async (argv: string[], flags: CommandFlags) => {
      const spawnOptions = commandOptions(flags, argv);
      process.exitCode = await machine.withLink((link) => {
        const interrupt = new AbortController();
        for (const name of ENDING_SIGNALS) process.on(name, () => interrupt.abort(name));
        const remote: Parameters<typeof runCommand>[0] = {
          spawn: (command, options) => remoteProcess(link, request(link, "exec", { command, options })),
        };
        return runCommand(remote, argv, interrupt.signal, spawnOptions).finally(() => process.stdin.destroy());
      });
    });
}

function addDisks(ctl: Command, machine: Target): void {
  const disk = ctl.command("disk").description("list, add, remove, resize and export disks");
  disk
    .command("list")
    .description("list the drives")
    .option("--json", "print JSON")
    .action(async ({ json }: JsonFlag) => {
      const drives = await machine.call("listDisks");
      if (json) return printJson(drives);
      const rows = drives.map(({ lun, type, size, readOnly, levels }) => {
        const content = levels.map(({ format, name }) => name ?? format).join(" on ");
        return [lun, readOnly && type === "disk" ? "disk, read-only" : type, formatSize(size), content];
      });
      await printTable(["LUN", "TYPE", "SIZE", "CONTENT"], rows);
    });
  disk
    .command("add")
    .description("add a disk, and print its LUN")
    .argument("<disk>", "a path or a URL, or any other form that `run --disk` takes")
    .action(async (text: string) => print(`${await machine.call("addDisk", diskFrom(text, callersPath))}\n`));
  disk
    .command("remove")
    .description("flush and remove a disk, which the guest should have unmounted")
    .argument("<lun>", "the disk's LUN", wholeNumber)
    .action((lun: number) => machine.call("removeDisk", lun));
  disk
    .command("resize")
    .description("change a disk's size")
    .argument("<lun>", "the disk's LUN", wholeNumber)
    .argument("<size>", SIZE_HELP)
    .option("--shrink", SHRINK_HELP)
    .action(async (lun: number, text: string, { shrink }: { shrink?: boolean }) => {
      const drive = (await machine.call("listDisks")).find((each) => each.lun === lun);
      if (!drive) throw new ConfigError(`LUN ${lun} has no disk`);
      await machine.call("resizeDisk", { lun, size: newSize(text, drive.size, shrink), shrink });
    });
  disk
    .command("export")
    .description("write a disk as one image, with its layers merged, and let the guest go on")
    .argument("<lun>", "the disk's LUN", wholeNumber)
    .argument("<file>", "the new image, whose name gives its format")
    .addOption(new Option("--format <format>", "the format, whatever the name").choices(OUTPUT_FORMATS))
    .option("--consistent", CONSISTENT_HELP)
    .action((lun: number, file: string, { format = formatOfName(file), consistent }: ExportOptions) =>
      showWhile(() => "exporting", machine.call("exportDisk", { lun, file: callersPath(file), format, consistent })),
    );
}

function addPairs(ctl: Command, machine: Target): void {
  const kvp = ctl.command("kvp").description("exchange key-value pairs with the guest");
  const pools = Object.keys(KvpPool) as KvpPoolName[];
  const poolHelp = "guest has what the guest's programs wrote, system what its daemon reports, and host what was set here";
  kvp
    .command("list", { isDefault: true })
    .description("print a pool's pairs")
    .addArgument(kvp.createArgument("[pool]", poolHelp).choices(pools).default("guest"))
    .option("--json", "print JSON")
    .action(async (pool: KvpPoolName, { json }: JsonFlag) => {
      const pairs = await machine.call("listPairs", pool);
      const lines = Object.entries(pairs).map(([key, value]) => `${oneLine(key)}=${oneLine(value)}\n`);
      await (json ? printJson(pairs) : print(lines.join("")));
    });
  kvp
    .command("get")
    .description("print a key's value, from the first pool that has it")
    .argument("<key>")
    .addOption(new Option("--pool <pool>", `look only in this pool: ${poolHelp}`).choices(pools))
    .action(async (key: string, { pool }: { pool?: KvpPoolName }) => {
      for (const each of pool ? [pool] : (["guest", "system", "host"] as const)) {
        const pairs = await machine.call("listPairs", each);
        if (Object.hasOwn(pairs, key)) return print(`${pairs[key]}\n`);
      }
      throw new ConfigError(`there is no key ${key}`);
    });
  kvp
    .command("set")
    .description("give the guest a pair")
    .argument("<key>")
    .argument("<value>")
    .passThroughOptions()
    .action((key: string, value: string) => machine.call("setPair", { key, value }));
  kvp
    .command("delete")
    .description("take back a pair that was set here")
    .argument("<key>")
    .action(async (key: string) => {
      if (!(await machine.call("deletePair", key))) throw new ConfigError(`the key ${key} has not been set`);
    });
}

const PLAIN_COMMANDS = {
  pause: "stop the processor and the guest's clocks",
  resume: "let a paused guest go on",
  nmi: "send the guest a non-maskable interrupt",
  restart: "ask the guest to reboot cleanly",
  reset: "boot again at once, as a reset button does",
  shutdown: "ask the guest to power off, and wait until the run has ended",
  stop: "give the guest a moment to sync, and end the run",
} as const;

/** The commands that follow the machine's name. They are a program of their own, because commander puts no argument before a command. */
function machineCommands(parent: Command, machine: Target): Command {
  const ctl = new Command("tabvisor ctl NAME").copyInheritedSettings(parent).enablePositionalOptions();
  addExec(ctl, machine);
  ctl
    .command("vsock")
    .description("join standard input and output to a vsock port of the guest, as a ProxyCommand of ssh does")
    .argument("<port>", "a port on which the guest listens", wholeNumber)
    .action((port: number) =>
      machine.withLink((link) => joinSocket(link, request(link, "vsock", port))).finally(() => process.stdin.destroy()),
    );
  ctl
    .command("inspect")
    .description("print the inspect tree as JSON")
    .argument("[path]", "a part of the tree, such as vmbus/channels")
    .option("--depth <levels>", "expand only this many levels", wholeNumber)
    .action(async (path: string | undefined, { depth }: { depth?: number }) => printJson(await machine.call("inspect", { path, depth })));
  ctl
    .command("save")
    .description("save a snapshot, and let the guest go on")
    .argument("<file>")
    .option("--consistent", CONSISTENT_HELP)
    .action((file: string, { consistent }: { consistent?: boolean }) =>
      showWhile(() => "saving", machine.call("save", { file: callersPath(file), consistent })),
    );
  ctl
    .command("copy")
    .description("copy a file into the guest")
    .argument("<file>", "a file of this computer")
    .argument("<path>", "an absolute path in the guest, which names a folder if it ends with /")
    .option("--no-overwrite", "fail if the guest has that file already")
    .addOption(
      new Option("--via <way>", "what takes the file in the guest (default: the agent, if there is one)").choices(["agent", "service"]),
    )
    .action((file: string, path: string, options: CopyOptions) => {
      const copy = { file: callersPath(file), path: path.endsWith("/") ? path + basename(file) : path, ...options };
      return showWhile(() => "copying", machine.call("copyIn", copy));
    });
  ctl
    .command("dump")
    .description("write the guest's memory and registers as an ELF core, and let the guest go on")
    .argument("<file>")
    .action((file: string) => showWhile(() => "dumping", machine.call("dump", callersPath(file))));
  ctl
    .command("screenshot")
    .description("write the screen as a PNG file")
    .argument("<file>")
    .action((file: string) => machine.call("screenshot", callersPath(file)));
  addMemory(ctl, machine);
  addDisks(ctl, machine);
  addNics(ctl, machine, wholeNumber);
  addPairs(ctl, machine);
  for (const name of Object.keys(PLAIN_COMMANDS) as (keyof typeof PLAIN_COMMANDS)[]) {
    ctl
      .command(name)
      .description(PLAIN_COMMANDS[name])
      .action(async () => void (await machine.call(name)));
  }
  return ctl;
}

async function list({ json }: JsonFlag): Promise<void> {
  const machines = await listMachines();
  if (json) return printJson(machines);
  const rows = machines.map(({ name, state, pid = "", started = "", folder = "" }) => [
    name,
    state,
    pid,
    started.replace(/\.\d+/, ""),
    folder,
  ]);
  await printTable(["NAME", "STATE", "PID", "STARTED", "FOLDER"], rows);
}

export function addCtl(program: Command): void {
  const commandsHelp = (): string => /\nCommands:.*/s.exec(machineCommands(program, new Target("", 0)).helpInformation())![0];
  program
    .command("ctl")
    .summary("control a machine that was started with --name")
    .description("Controls a machine that `tabvisor run --name NAME` is running. Without a name, lists those machines.")
    .usage("[options] NAME COMMAND [ARG...]")
    .argument("[name]")
    .argument("[command...]")
    .option("--wait <time>", `wait this long for the name to appear (default: ${DEFAULT_WAIT_SECONDS}s)`, parseDuration)
    .addHelpText("after", () => commandsHelp() + EXAMPLES)
    .passThroughOptions()
    .action(async (name: string | undefined, command: string[], { wait = DEFAULT_WAIT_SECONDS }: { wait?: number }) => {
      if (name === undefined) return list({});
      if (command.length === 0) throw new ConfigError(`say what to do with the machine ${name}: see tabvisor ctl --help`);
      await machineCommands(program, new Target(name, wait)).parseAsync(command, { from: "user" });
    });
  program
    .command("list")
    .alias("ps")
    .description("list the machines that were started with --name")
    .option("--json", "print JSON")
    .action(list);
}
