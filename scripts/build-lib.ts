// Bundles the package's code into lib/node and lib/browser.
import { readFile, rm, writeFile } from "node:fs/promises";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { build, type BuildOptions, type Plugin } from "esbuild";
import type PACKAGE from "../package.json";
import { fileSchema } from "../src/config/file-schema.ts";
import WORKERS from "./workers.json" with { type: "json" };

const ROOT = join(import.meta.dirname, "..");

const NODE_ENTRIES = {
  index: "src/index.ts",
  partition: "src/partition.ts",
  storvsc: "src/storvsc.ts",
  volume: "src/volume.ts",
  igvm: "src/igvm.ts",
  nvram: "src/nvram.ts",
  cli: "src/cli/main.ts",
  playwright: "src/kits/playwright.ts",
  vite: "src/kits/vite.ts",
};
const BROWSER_ENTRIES = {
  element: "web/element.ts",
  index: "src/index.ts",
  partition: "src/partition.ts",
  storvsc: "src/storvsc.ts",
  volume: "src/volume.ts",
  igvm: "src/igvm.ts",
  nvram: "src/nvram.ts",
};

/** These call `require`, which a bundled module lacks. So they are installed with the package. */
const COMMONJS = ["commander", "pkijs", "asn1js", "send", "ws", "xz-decompress"] satisfies (keyof typeof PACKAGE.dependencies)[];

const COMMON = {
  absWorkingDir: ROOT,
  bundle: true,
  format: "esm",
  target: "es2023",
  logLevel: "warning",
  metafile: true,
} satisfies BuildOptions;
const BROWSER = { ...COMMON, platform: "browser", outdir: "lib/browser", loader: { ".css": "text" } } satisfies BuildOptions;

/** The user's bundler follows these URLs, so they must name the built workers. */
const builtWorkers: Plugin = {
  name: "built-workers",
  setup: (bundler) =>
    bundler.onLoad({ filter: /host[\\/]browser\.ts$/ }, async ({ path }) => ({
      contents: (await readFile(path, "utf8")).replace(/"\.\.\/\w+\/([\w-]+-worker)\.ts"/g, '"./$1.js"'),
      loader: "ts",
    })),
};

/** The licences of the packages whose code is among `inputs`. */
function licenses(inputs: string[]): string {
  const folders = new Set(inputs.flatMap((path) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  const sections = [...folders].sort().map((folder) => {
    const read = (file: string): string => readFileSync(join(ROOT, folder, file), "utf8");
    const { name, version, license } = JSON.parse(read("package.json")) as Record<string, string>;
    const texts = readdirSync(join(ROOT, folder)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [`## ${name} ${version} (${license})`, ...texts.map(read)].join("\n\n");
  });
  return `# The packages that are bundled here\n\n${sections.join("\n\n")}`;
}

for (const folder of ["lib/node", "lib/browser"]) await rm(join(ROOT, folder), { recursive: true, force: true });

// Browser code takes its dependencies along and each worker is one file, so that it suits any bundler, or none.
const browser = await Promise.all([
  build({ ...BROWSER, entryPoints: BROWSER_ENTRIES, splitting: true, plugins: [builtWorkers] }),
  build({ ...BROWSER, entryPoints: WORKERS }),
]);
// That host names the workers and the guest, which the user's bundler would then follow in a circle.
if ("src/host/browser.ts" in browser[1].metafile.inputs) throw new Error('a worker imports "#host", where it must use "#worker-host"');

const NODE = { ...COMMON, platform: "node", outdir: "lib/node", external: ["@playwright/test", ...COMMONJS] } satisfies BuildOptions;
const node = await Promise.all([
  build({ ...NODE, entryPoints: NODE_ENTRIES, splitting: true }),
  // Node takes longer to find and load many files than to run them, so each worker is one file. As CommonJS, it loads a package or one
  // of Node's modules only when the code that needs it first runs.
  build({
    ...NODE,
    entryPoints: WORKERS,
    format: "cjs",
    outExtension: { ".js": ".cjs" },
    minifyWhitespace: true,
    lineLimit: 200,
  }),
  // A paravisor can also be loaded by its path, from another version of tabvisor.
  build({ ...NODE, entryPoints: { "paravisor-worker": WORKERS["paravisor-worker"] } }),
]);

// The guests' builder is a program of its own. openpgp is under the LGPL, so it stays a package that the user can replace.
const builder = await build({
  ...COMMON,
  platform: "node",
  outfile: "lib/node/guest-builder.js",
  entryPoints: ["guest/build.ts"],
  external: ["openpgp", ...COMMONJS],
  banner: { js: 'const require = (await import("node:module")).createRequire(import.meta.url);' },
});
await writeFile(
  join(ROOT, "lib/licenses.md"),
  licenses([...browser, ...node, builder].flatMap(({ metafile }) => Object.keys(metafile.inputs))),
);
await writeFile(join(ROOT, "lib/config.schema.json"), `${JSON.stringify(fileSchema(), null, 2)}\n`);
