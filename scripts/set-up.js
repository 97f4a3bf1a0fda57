// Brings the named steps of the build up to date: `node scripts/set-up.js site guest`. A step may also be a group of Debian packages.
// It is plain JavaScript with no dependencies, because it also runs before they are installed.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { ensureSystemPackages, SYSTEM_PACKAGES } from "./system-packages.js";

const ROOT = join(dirname(fileURLToPath(import.meta.url)), "..");
const STAMPS = join(ROOT, "build/stamps");
const TSX = "node_modules/tsx/dist/cli.mjs";
const SOURCES = ["src", "web", "package.json", "package-lock.json"];

/** A step runs again when its output is missing, or the content of its inputs has changed. */
const STEPS = {
  cpu: {
    title: "the processor",
    inputs: ["asm", "src/abi", "src/hv/worker/link.ts", "package-lock.json"],
    output: "build/cpu.wasm",
    command: [TSX, "asm/build.ts"],
  },
  guest: {
    title: "the default guest",
    // The builder compiles the guest's programs in the emulator.
    needs: ["cpu"],
    inputs: ["guest"],
    output: "build/guest/default/manifest.json",
    command: [TSX, "guest/build.ts"],
  },
  lib: {
    title: "the library",
    inputs: [...SOURCES, "guest", "scripts/build-lib.ts", "scripts/workers.json"],
    output: "lib/node/cli.js",
    command: [TSX, "scripts/build-lib.ts"],
  },
  types: {
    title: "the type declarations",
    inputs: [...SOURCES, "scripts/tsconfig.types.json", "scripts/build-types.ts"],
    output: "lib/types/index.d.ts",
    command: [TSX, "scripts/build-types.ts"],
  },
  site: {
    title: "the page",
    needs: ["guest"],
    inputs: [...SOURCES, "index.html", "vite.config.ts", "scripts/site-plugin.ts", "build/cpu.wasm", "build/guest/default/manifest.json"],
    output: "dist/index.html",
    command: ["node_modules/vite/bin/vite.js", "build", "--logLevel", "warn"],
  },
};

function filesIn(path) {
  const stats = statSync(join(ROOT, path), { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats && !path.endsWith(".test.ts") ? [path] : [];
  return readdirSync(join(ROOT, path)).flatMap((name) => filesIn(`${path}/${name}`));
}

function hashOf(inputs) {
  const hash = createHash("sha256");
  for (const path of inputs.flatMap(filesIn).sort()) hash.update(`${path}\0`).update(readFileSync(join(ROOT, path)));
  return hash.digest("hex");
}

/** Standard output is kept clear, since it may belong to a guest's command or to `npm pack`. */
function run(title, program, args, shell = false) {
  console.error(`${title}…`);
  const { status } = spawnSync(program, args, { cwd: ROOT, stdio: ["ignore", 2, 2], shell });
  if (status === 0) return;
  console.error(`${title} failed.`);
  process.exit(1);
}

function ensurePackages() {
  const { dependencies, devDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const names = Object.keys({ ...dependencies, ...devDependencies });
  if (names.every((name) => existsSync(join(ROOT, "node_modules", name)))) return;
  const flags = "--include=dev --ignore-scripts --no-audit --no-fund --global=false --dry-run=false";
  run("Installing packages", `npm ci ${flags}`, [], true);
}

export function ensure(names) {
  ensurePackages();
  for (const name of names) {
    if (name in SYSTEM_PACKAGES) {
      ensureSystemPackages(SYSTEM_PACKAGES[name]);
      continue;
    }
    const { title, needs = [], inputs, output, command } = STEPS[name];
    ensure(needs);
    const stamp = join(STAMPS, name);
    const hash = hashOf(inputs);
    if (existsSync(join(ROOT, output)) && existsSync(stamp) && readFileSync(stamp, "utf8") === hash) continue;
    rmSync(stamp, { force: true });
    run(`Building ${title}`, process.execPath, command);
    mkdirSync(STAMPS, { recursive: true });
    writeFileSync(stamp, hash);
  }
}

/** npm runs "prepare" to make a package, and also for any install or `npx` in a checkout, which needs no build yet. */
function isPlainInstall() {
  const { npm_lifecycle_event: event, npm_command: command, npm_config_global: global, INIT_CWD = "" } = process.env;
  return event === "prepare" && ["install", "ci", "exec"].includes(command) && !global && join(INIT_CWD, "/").startsWith(join(ROOT, "/"));
}

if (realpathSync(process.argv[1]) === fileURLToPath(import.meta.url) && !isPlainInstall()) ensure(process.argv.slice(2));
