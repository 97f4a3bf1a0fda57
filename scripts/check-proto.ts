// Fails if a generated _pb.ts file is not what its .proto file gives today.
import { execFileSync } from "node:child_process";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const root = join(import.meta.dirname, "..");
const fresh = mkdtempSync(join(tmpdir(), "tabvisor-proto-"));
try {
  execFileSync("buf", ["generate", "--output", fresh], { cwd: root, stdio: "inherit" });
  for (const name of readdirSync(fresh, { recursive: true, encoding: "utf8" }).filter((path) => path.endsWith("_pb.ts"))) {
    if (existsSync(join(root, name)) && readFileSync(join(root, name)).equals(readFileSync(join(fresh, name)))) continue;
    console.error(`${name} is out of date: run "npm run build:proto"`);
    process.exitCode = 1;
  }
} finally {
  rmSync(fresh, { recursive: true });
}
