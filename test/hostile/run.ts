// Runs a target in a worker, so that a host that spins or grows without bound fails a test and does not hang it.

import { readdirSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { Worker } from "node:worker_threads";
import { build, type Plugin } from "esbuild";

export const QUICK_SHARE = 1 / 50;
/** A round takes milliseconds. This allows for a machine that is very busy. */
const STALL_MS = 90_000;
const MAX_HEAP_MB = 512;

export interface Options {
  /** How much of the target's cases to play. With 0, one round is played. */
  readonly share: number;
  readonly seed?: number;
  readonly firstRound?: number;
}

export interface Job extends Required<Options> {
  readonly name: string;
  /** The round that is being played. */
  readonly progress: Int32Array;
}

export interface Report {
  cases: number;
  outcomes: Record<string, number>;
  /** The outcomes that the target expects and that no case had. */
  unreached: string[];
}

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));

export const TARGETS = readdirSync(pathOf("targets")).map((file) => file.replace(/\.ts$/, ""));

/** Lets each module find the files beside its source. */
const keepPlaces: Plugin = {
  name: "keep places",
  setup: ({ onLoad }) =>
    onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const meta = JSON.stringify({ url: pathToFileURL(path), dirname: dirname(path) });
      return { contents: readFileSync(path, "utf8").replaceAll("import.meta", `(${meta})`), loader: "ts" };
    }),
};

/** A bundle runs several times as fast as modules do under the test runner. */
async function bundle(name: string): Promise<string> {
  const outfile = pathOf(`../../build/hostile/${name}.js`);
  await build({
    stdin: {
      contents: `import target from "./targets/${name}.ts"; import { play } from "./worker.ts"; await play(target);`,
      resolveDir: pathOf("."),
    },
    outfile,
    bundle: true,
    packages: "external",
    plugins: [keepPlaces],
    platform: "node",
    format: "esm",
    target: "es2023",
    sourcemap: "linked",
  });
  return outfile;
}

export async function runTarget(name: string, { share, seed = 0, firstRound = 0 }: Options): Promise<Report> {
  const job: Job = { name, share, seed, firstRound, progress: new Int32Array(new SharedArrayBuffer(4)).fill(-1) };
  const worker = new Worker(await bundle(name), {
    workerData: job,
    execArgv: ["--enable-source-maps"],
    resourceLimits: { maxOldGenerationSizeMb: MAX_HEAP_MB },
  });
  let watchdog: ReturnType<typeof setInterval> | undefined;
  try {
    return await new Promise<Report>((resolve, reject) => {
      let last = -2;
      watchdog = setInterval(() => {
        if (job.progress[0] === last) reject(new Error("the host spins"));
        last = job.progress[0]!;
      }, STALL_MS);
      worker.once("message", resolve).once("error", reject);
      worker.once("exit", () => reject(new Error("the round waits for something that never comes")));
    });
  } catch (error) {
    const replay = `npm run fuzz -- ${name} --seed ${seed} --round ${job.progress[0]}`;
    throw new Error(`${name} failed. Play the round again with \`${replay}\`.\n${(error as Error).stack}`, { cause: error });
  } finally {
    clearInterval(watchdog);
    await worker.terminate();
  }
}
