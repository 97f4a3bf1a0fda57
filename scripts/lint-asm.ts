// Lints asm/. AssemblyScript puts decorators on functions and variables, which is a syntax error to a
// TypeScript parser. So the linter reads a copy in which they are blanked, with every position unchanged.
import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";

const DECORATOR = /@(inline|lazy|global|unsafe|unmanaged|final|external|operator)\b[.\w]*(\([^)\n]*\))?/g;

const root = join(import.meta.dirname, "..");
const copy = mkdtempSync(join(tmpdir(), "tabvisor-lint-"));
try {
  for (const name of readdirSync(join(root, "asm"), { recursive: true, encoding: "utf8" })) {
    if (!name.endsWith(".ts")) continue;
    const source = readFileSync(join(root, "asm", name), "utf8");
    const target = join(copy, "asm", name);
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(
      target,
      source.replace(DECORATOR, (decorator) => " ".repeat(decorator.length)),
    );
  }
  const config = readFileSync(join(root, ".oxlintrc.json"), "utf8");
  writeFileSync(join(copy, ".oxlintrc.json"), config.replace('"/asm",', ""));
  const linter = join(root, "node_modules/oxlint/bin/oxlint");
  const { status } = spawnSync(process.execPath, [linter, "--deny-warnings"], { cwd: copy, stdio: "inherit" });
  process.exitCode = status ?? 1;
} finally {
  rmSync(copy, { recursive: true });
}
