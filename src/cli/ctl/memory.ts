// `tabvisor ctl NAME memory`.
import type { Command } from "commander";
import { formatSize, PAGE_SIZE, parseMemorySize } from "../../base/size.ts";
import { warn } from "../exit.ts";
import { print, printJson, printTable } from "../print.ts";
import type { Target } from "./client.ts";

const SIZES = ["size", "maximum", "ballooned", "added", "available", "demand"] as const;

type Figures = Partial<Record<(typeof SIZES)[number] | "target" | "pressure", number>>;

async function show(machine: Target, json: boolean): Promise<void> {
  const { size, target, maximum, ballooned, added, available, demand, pressure } = (await machine.call("inspect", {
    path: "balloon",
    depth: 1,
  })) as Figures;
  const figures = { size, target, maximum, ballooned, added, available, demand, pressure };
  if (json) return printJson(figures);
  const sizes = SIZES.map((name) => (figures[name] === undefined ? "" : formatSize(figures[name])));
  await printTable([...SIZES.map((name) => name.toUpperCase()), "PRESSURE"], [[...sizes, pressure === undefined ? "" : `${pressure}%`]]);
}

async function change(machine: Target, target: number): Promise<void> {
  const size = await machine.call("setMemory", target);
  await print(`${formatSize(size)}\n`);
  if (Math.abs(size - target) >= PAGE_SIZE) warn(`the guest would not ${size > target ? "give up" : "take"} more memory`);
}

export function addMemory(ctl: Command, machine: Target): void {
  ctl
    .command("memory")
    .description("show the guest's memory, or shrink or grow it to a size")
    .argument("[size]", "a size such as 256M, up to that of `run --max-memory`")
    .option("--json", "print JSON")
    .action((size: string | undefined, { json = false }: { json?: boolean }) =>
      size === undefined ? show(machine, json) : change(machine, parseMemorySize(size)),
    );
}
