// Runs a worker from its TypeScript source, in a checkout. Bundling it first takes a fraction of the time
// that a loader needs for its hundreds of files.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { fileURLToPath } from "node:url";
import { build, stop } from "esbuild";

const WORKERS = JSON.parse(readFileSync(new URL("workers.json", import.meta.url), "utf8"));

export async function runFromSource(entry) {
  const bundle = new URL(`../build/workers/${entry}-${randomUUID()}.js`, import.meta.url);
  await build({
    entryPoints: [fileURLToPath(new URL(`../${WORKERS[entry]}`, import.meta.url))],
    outfile: fileURLToPath(bundle),
    bundle: true,
    platform: "node",
    format: "esm",
    target: "es2023",
    // Some packages are CommonJS.
    banner: { js: 'const require = (await import("node:module")).createRequire(import.meta.url);' },
    logLevel: "silent",
  }).finally(stop);
  await import(bundle).finally(() => rm(bundle));
}
