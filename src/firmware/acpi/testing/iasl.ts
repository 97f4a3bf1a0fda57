import { spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";

/** Has iasl disassemble a table, and fails on any complaint. White space in the result is collapsed. */
export function disassemble(table: Uint8Array): string {
  const directory = mkdtempSync(join(tmpdir(), "tabvisor-acpi-"));
  try {
    writeFileSync(join(directory, "table.dat"), table);
    const { status, stdout, stderr } = spawnSync("iasl", ["-d", "table.dat"], { cwd: directory, encoding: "utf8" });
    expect(status, `iasl: ${stderr}`).toBe(0);
    const source = readFileSync(join(directory, "table.dsl"), "utf8");
    expect(stdout + stderr + source).not.toMatch(/warning|error|incorrect|invalid|\*\*\*\*/i);
    return source.replace(/\/\/.*|\/\*.*?\*\//g, "").replace(/\s+/g, " ");
  } finally {
    rmSync(directory, { recursive: true });
  }
}
