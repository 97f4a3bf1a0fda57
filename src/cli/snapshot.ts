import type { Command } from "commander";
import { host } from "#host";
import { locate } from "#locate";
import { oneLine } from "../base/errors.ts";
import { formatSize } from "../base/size.ts";
import { SnapshotReader } from "../state/snapshot-reader.ts";
import { type SnapshotSummary, summarize } from "../vmm/snapshot/summary.ts";
import { printJson } from "./print.ts";
import { showWhile } from "./progress.ts";

function rows(summary: SnapshotSummary): [string, string][] {
  const { guest, build, kernel, disks, shares } = summary;
  return [
    ["created", summary.created],
    ["size", `${formatSize(summary.size)}, format version ${summary.version}`],
    guest === undefined ? ["kernel", kernel ?? "none"] : ["guest", kernel === undefined ? guest : `${guest}, with the kernel ${kernel}`],
    ...(build
      ? [["build", `Linux ${build.kernelRelease}, ${build.carried ? "in the snapshot" : "not in the snapshot"}`] as [string, string]]
      : []),
    ...(summary.uefi ? [["firmware", `UEFI, with Secure Boot ${summary.uefi.secureBoot ? "on" : "off"}`] as [string, string]] : []),
    ["cmdline", summary.cmdline],
    ["memory", `${formatSize(summary.memory)}, of which ${formatSize(summary.usedMemory)} is in use`],
    ["cpu", summary.cpu],
    ...disks.map(({ lun, disk, size, changedBytes }): [string, string] => [
      `LUN ${lun}`,
      `${disk}, ${formatSize(size)}, ${formatSize(changedBytes)} changed`,
    ]),
    ...shares.map(({ tag, source, readOnly }): [string, string] => ["share", `${source},tag=${tag}${readOnly ? ",ro" : ""}`]),
    ["devices", summary.devices.join(", ")],
  ];
}

async function info(file: string, { json }: { json?: boolean }): Promise<void> {
  const reader = await SnapshotReader.open(locate(file), host.openFile);
  const summary = await showWhile(() => "checking", summarize(reader)).finally(() => reader.close());
  if (json) await printJson(summary);
  else for (const [name, value] of rows(summary)) console.log(`${name}:`.padEnd(10) + oneLine(value));
}

export function addSnapshot(program: Command): void {
  program
    .command("snapshot")
    .description("look into a snapshot")
    .command("info")
    .description("check a snapshot, and describe the machine in it")
    .argument("<file>", "a path or a URL")
    .option("--json", "print JSON")
    .action(info);
}
