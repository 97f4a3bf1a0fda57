import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { GiB } from "../base/size.ts";
import { machineLayout } from "../memory/layout.ts";
import { buildSmbios } from "./smbios.ts";

test("dmidecode finds a Microsoft virtual machine and its memory", () => {
  const directory = mkdtempSync(join(tmpdir(), "tabvisor-smbios-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const file = join(directory, "smbios");
  writeFileSync(file, buildSmbios(0, { layout: machineLayout(3 * GiB) }));
  const text = execFileSync("dmidecode", ["--from-dump", file], { encoding: "utf8" });
  expect(text).toMatch(/System Information\s+Manufacturer: Microsoft Corporation\s+Product Name: Virtual Machine/);
  expect(text).toMatch(/System is a virtual machine.*Size: 3 Gi?B.*End Of Table/s);
  expect(text).not.toMatch(/OUT OF SPEC|BAD INDEX|TRUNCATED|Invalid|Wrong/);
});
