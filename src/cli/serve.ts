import { type Command, InvalidArgumentError } from "commander";
import { host } from "#host";
import { ConfigError } from "../base/errors.ts";
import { parseOptions } from "../config/options.ts";
import { warn } from "./exit.ts";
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

async function serve({ port, open, ...flags }: ServeFlags): Promise<void> {
  const output = Object.entries({ "console-log": flags.consoleLog, trace: flags.trace, dump: flags.dump }).find(
    ([, file]) => typeof file === "string",
  );
  if (output) throw new ConfigError(`--${output[0]} is only for run, since a page cannot write to this computer's files`);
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
  const url = await server.listen(port ?? DEFAULT_PORT).catch((error: unknown) => {
    if (port !== undefined || !(error instanceof ConfigError)) throw error;
    warn(`port ${DEFAULT_PORT} is taken, so this page will not have the layers and snapshots that the browser keeps for that port`);
    return server.listen(0);
  });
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
    .option("--port <number>", `the port; 0 is any free one (default: ${DEFAULT_PORT}, if it is free)`, parsePort)
    .option("--open", "open the page in the default browser, when run from a terminal")
    .action(serve);
}
