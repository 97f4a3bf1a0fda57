// `tabvisor ctl NAME net ...`.
import { type Command, InvalidArgumentError } from "commander";
import { parseDuration } from "../../base/duration.ts";
import { parseSize } from "../../base/size.ts";
import { print, printJson, printTable } from "../print.ts";
import type { Target } from "./client.ts";

interface FaultFlags {
  loss?: number;
  reorder?: number;
  delay?: number;
  rate?: number;
  dead?: boolean;
}

const NUMBER_HELP = "the NIC's number";

/** A bare number would be taken for a percentage by some and for a share by others. */
function share(text: string): number {
  const percent = Number(/^([\d.]+) ?%$|^0$/.exec(text.trim())?.[0].replace("%", "") ?? NaN);
  if (percent <= 100) return percent / 100;
  throw new InvalidArgumentError("It must be a percentage, such as 2%.");
}

function milliseconds(text: string): number {
  if (/^[\d.]*[1-9][\d.]*$/.test(text.trim())) throw new InvalidArgumentError("It needs a unit, as in 50ms.");
  return parseDuration(text) * 1000;
}

export function addNics(ctl: Command, machine: Target, wholeNumber: (text: string) => number): void {
  const net = ctl.command("net").description("list, add and remove NICs, and break their links");
  net
    .command("list", { isDefault: true })
    .description("list the NICs")
    .option("--json", "print JSON")
    .action(async ({ json }: { json?: boolean }) => {
      const nics = await machine.call("listNics");
      if (json) return printJson(nics);
      const rows = nics.map(({ nic, mac, address = "", isUp, net: behind }) => [nic, mac, address, isUp ? "up" : "down", behind]);
      await printTable(["NIC", "MAC", "ADDRESS", "LINK", "NETWORK"], rows);
    });
  net
    .command("add")
    .description("add a NIC, and print its number")
    .argument("<network>", "anything that `run --net` takes")
    .action(async (text: string) => print(`${await machine.call("addNic", text)}\n`));
  net
    .command("remove")
    .description("remove a NIC")
    .argument("<nic>", NUMBER_HELP, wholeNumber)
    .action((nic: number) => machine.call("removeNic", nic));
  for (const [name, help] of Object.entries({ down: "pull a NIC's cable", up: "plug its cable in again" })) {
    net
      .command(name)
      .description(help)
      .argument("<nic>", NUMBER_HELP, wholeNumber)
      .action((nic: number) => machine.call("setLink", { nic, isUp: name === "up" }));
  }
  net
    .command("faults")
    .description("replace a NIC's faults; without a flag, end them")
    .argument("<nic>", NUMBER_HELP, wholeNumber)
    .option("--loss <percent>", "lose this share of the frames, such as 2%", share)
    .option("--reorder <percent>", "let later frames overtake this share of them", share)
    .option("--delay <time>", "delay each frame by this long, such as 50ms", milliseconds)
    .option("--rate <size>", "carry at most this many bytes a second each way, such as 128K", (text) => parseSize(text))
    .option("--dead", "lose every frame, while the guest sees its link as up")
    .action((nic: number, { delay, rate, ...faults }: FaultFlags) =>
      machine.call("setNicFaults", { nic, faults: { ...faults, delayMs: delay, bytesPerSecond: rate } }),
    );
}
