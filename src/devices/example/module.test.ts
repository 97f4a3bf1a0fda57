// Adds the example's line to the registry of a copy of the source, and uses the device from there as a user would.
import { appendFileSync, cpSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { ROOT, run, scratch } from "../../../test/support/command.ts";
import { Machine } from "../../index.ts";

const LINE = 'export { adder } from "./example/module.ts";\n';
const { folder } = scratch(afterAll);

const PROGRAM = `
import { Command } from "commander";
import { addMachineFlags, machineOptions } from "./src/cli/machine-flags.ts";
import { Machine } from "./src/index.ts";
import { readLink } from "./web/link.ts";

const flags = addMachineFlags(new Command()).parse(["--adder"], { from: "user" }).opts();
const vm = await Machine.start(machineOptions(flags));
const classes = (await vm.exec("cat /sys/bus/vmbus/devices/*/class_id")).stdout;
await vm.saveTo("adder.tabvisor");
const copy = await Machine.restore("adder.tabvisor");
const found = { link: readLink(new URLSearchParams("adder=1")), classes, requests: await copy.adder.requests(), node: await copy.inspect("adder") };
await Promise.all([vm.stop(), copy.stop()]);
console.log(JSON.stringify(found));
`;

test(
  "one line in the registry gives a device its flag, its link, its API, its node and its place in snapshots",
  { timeout: 600_000 },
  async () => {
    for (const path of ["src", "scripts", "web", "package.json"]) cpSync(join(ROOT, path), join(folder, path), { recursive: true });
    for (const path of ["node_modules", "build"]) symlinkSync(join(ROOT, path), join(folder, path));
    appendFileSync(join(folder, "src/devices/registry.ts"), LINE);
    writeFileSync(join(folder, "program.ts"), PROGRAM);

    const { code, stdout, stderr } = await run(process.execPath, ["--import", "tsx", "program.ts"], { cwd: folder });
    expect([code, stderr]).toEqual([0, ""]);
    expect(JSON.parse(stdout)).toEqual({
      link: { adder: true },
      classes: expect.stringContaining("3c1f6a52-8e0d-4b7a-9f44-6d2b0c9e5a17"),
      requests: 0,
      node: { requests: 0, badRequests: 0 },
    });
    await expect(Machine.restore(join(folder, "adder.tabvisor"))).rejects.toThrow("lacks: adder");
  },
);
