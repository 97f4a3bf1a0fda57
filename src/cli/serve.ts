import { type Command, InvalidArgumentError } from "commander";
import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { parseOptions } from "../config/options.ts";
import { addMachineFlags, type MachineFlags, machineOptions, restoreOptions } from "./machine-flags.ts";
import { openBrowser } from "./open-browser.ts";
import { type NamedFiles, serveFiles } from "./served-options.ts";
import { serveSnapshot } from "./served-snapshot.ts";
import { SiteServer } from "./server.ts";

/** A fixed port keeps the page's origin the same, and with it whatever the browser has stored for the page. */
const DEFAULT_PORT = 8086;
const LAST_PORT = 65_535;

interface ServeFlags extends MachineFlags {
  port?: number;
  open?: boolean;
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= LAST_PORT) return Number(text);
  throw new InvalidArgumentError(`A port is a number from 0 to ${LAST_PORT}.`);
}

/** It never falls back to another port, because the user's stored work would seem to be gone there. */
async function listenOnDefaultPort(server: SiteServer): Promise<string> {
  try {
    return await server.listen(DEFAULT_PORT);
  } catch (error) {
    const advice = "stop the program that has it, or give another --port, where the browser keeps separate disks and snapshots";
    throw new ConfigError(`${errorMessage(error)}; ${advice}`, { cause: error });
  }
}

async function serve({ port, open, ...flags }: ServeFlags): Promise<void> {
  const output = Object.entries({
    "console-log": flags.consoleLog,
    trace: flags.trace,
    dump: flags.dump,
    pcap: flags.pcap,
    screenshot: flags.screenshot,
  }).find(([, file]) => typeof file === "string");
  if (output) throw new ConfigError(`--${output[0]} is only for run, since a page cannot write to this computer's files`);
  if (flags.publish !== undefined) throw new ConfigError("--publish is only for run, since a page cannot listen on this computer's ports");
  const options = flags.restore === undefined ? machineOptions(flags) : {};
  const { boot } = parseOptions(options);
  if ("guest" in boot) await host.provideGuest?.(boot.guest, {});
  const server = new SiteServer();
  await server.addSite();
  const served =
    flags.restore === undefined
      ? serveFiles(server, options as NamedFiles, { keepWrites: true })
      : serveSnapshot(server, flags.restore, restoreOptions(flags));
  const needsToken = server.setMachine(await served);
  const url = await (port === undefined ? listenOnDefaultPort(server) : server.listen(port));
  const link = needsToken ? server.link : url;
  console.log(link);
  if (open && process.stdout.isTTY) openBrowser(link);
}

export function addServe(program: Command): void {
  addMachineFlags(program.command("serve"))
    .summary("serve the page on 127.0.0.1, and print its URL")
    .description(
      "Serves the page on 127.0.0.1, and prints its URL. The page boots the machine that the options describe, for whoever has the token in that URL.",
    )
    .option("--port <number>", `the port; 0 is any free one (default: ${DEFAULT_PORT})`, parsePort)
    .option("--open", "open the page in the default browser, when run from a terminal")
    .action(serve);
}
