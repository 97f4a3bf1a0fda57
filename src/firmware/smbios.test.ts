import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { GiB } from "../base/size.ts";
import { machineLayout } from "../memory/layout.ts";
import { buildSmbios } from "./smbios.ts";

test("dmidecode finds a Microsoft virtual machine with its identity and its memory", () => {
  const directory = mkdtempSync(join(tmpdir(), "tabvisor-smbios-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const values = { uuid: "01234567-89ab-4def-8123-456789abcdef", serialNumber: "S 1", assetTag: "T-2", oemStrings: ["a=1", "b"] };
  const file = join(directory, "smbios");
  writeFileSync(file, buildSmbios(0, { layout: machineLayout(3 * GiB), smbios: () => values }));
  const text = execFileSync("dmidecode", ["--from-dump", file], { encoding: "utf8" });
  expect(text).toMatch(/System Information\s+Manufacturer: Microsoft Corporation\s+Product Name: Virtual Machine/);
  expect(text).toMatch(/System is a virtual machine.*Size: 3 Gi?B.*End Of Table/s);
  expect(text).toMatch(/Serial Number: S 1\s+UUID: 01234567-89ab-4def-8123-456789abcdef.*Serial Number: S 1\s+Asset Tag: T-2/s);
  expect(text).toMatch(/OEM Strings\s+String 1: a=1\n.*OEM Strings\s+String 1: b\n/s);
  expect(text).not.toMatch(/OUT OF SPEC|BAD INDEX|TRUNCATED|Invalid|Wrong/);
});
