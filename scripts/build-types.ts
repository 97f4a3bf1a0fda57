// Writes the package's type declarations into lib/types. They hold only what the entry points reach.
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { build, type Plugin } from "rolldown";
import { dts } from "rolldown-plugin-dts";
import { parseSync, Visitor } from "rolldown/utils";
import manifest from "../package.json" with { type: "json" };

const ROOT = join(import.meta.dirname, "..");
const UNBUNDLED = join(ROOT, "build/types");
const OUTPUT = join(ROOT, "lib/types");

const ENTRIES: Readonly<Record<string, string>> = { element: "web/element", playwright: "src/kits/playwright", vite: "src/kits/vite" };

/**
 * A device's module and an option are declared with types that lead to the device itself, to zod and to comlink. A user needs only
 * the options and the API of a module, and the input of an option. Each function gives that from the original's type arguments.
 */
const PUBLIC_PARTS: Readonly<Record<string, (typeArguments: string[]) => string>> = {
  DeviceModule: ([, options = "{}", , api = "unknown"]) => `{ options?: ${options}; api?: () => ${api} }`,
  Option: ([input = "unknown"]) => `{ readonly input: ${input} }`,
};

/** A project for Node has no DOM library. There, each of these names stands for Node's class of that name, or for `never`. */
const WEB_CLASSES = ["FileSystemFileHandle", "FileSystemDirectoryHandle", "MessagePort"];

/** The compiler strips internal members, but not internal parameters. */
const INTERNAL_PARAMETER = /,\s*\/\*\* @internal \*\/\s*\w+\?: \w+/g;

interface TypeUse {
  start: number;
  end: number;
  typeArguments: { params: { start: number; end: number }[] } | null;
}

/** Replaces each use of a type in `PUBLIC_PARTS`. The uses nest, so the text is parsed again after each. */
function narrow(file: string, code: string): string {
  let last: { start: number; end: number; text: string } | undefined;
  const consider = (name: string | undefined, { start, end, typeArguments }: TypeUse): void => {
    if (name === undefined || !Object.hasOwn(PUBLIC_PARTS, name)) return;
    last = { start, end, text: PUBLIC_PARTS[name]!(typeArguments?.params.map((each) => code.slice(each.start, each.end)) ?? []) };
  };
  new Visitor({
    TSTypeReference: (node) => consider(node.typeName.type === "Identifier" ? node.typeName.name : undefined, node),
    TSImportType: (node) => consider(node.qualifier?.type === "Identifier" ? node.qualifier.name : undefined, node),
  }).visit(parseSync(file, code).program);
  return last ? narrow(file, code.slice(0, last.start) + last.text + code.slice(last.end)) : code;
}

const publicParts: Plugin = {
  name: "public-parts",
  load: (file) => (file.endsWith(".d.ts") ? narrow(file, readFileSync(file, "utf8").replace(INTERNAL_PARAMETER, "")) : undefined),
  resolveId: (source, importer) =>
    importer && source.startsWith(".") ? join(importer, "..", source.replace(/\.ts$/, ".d.ts")) : undefined,
};

function withoutDom(code: string): string {
  const aliases = WEB_CLASSES.filter((name) => code.includes(name)).map(
    (name) => `type ${name} = typeof globalThis extends { ${name}: { prototype: infer Instance } } ? Instance : never;\n`,
  );
  return `/// <reference lib="esnext.disposable" />\n${code}\n${aliases.join("")}export {};\n`;
}

for (const folder of [UNBUNDLED, OUTPUT]) rmSync(folder, { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "scripts/tsconfig.types.json"], { cwd: ROOT, stdio: "inherit" });

const names = Object.values(manifest.exports).flatMap((entry) => (typeof entry === "string" ? [] : basename(entry.types, ".d.ts")));
await build({
  input: Object.fromEntries(names.map((name) => [name, join(UNBUNDLED, `${ENTRIES[name] ?? `src/${name}`}.d.ts`)])),
  external: /^[@#\w](?!:)/,
  treeshake: { moduleSideEffects: false },
  plugins: [publicParts, dts({ dtsInput: true, tsconfig: false })],
  experimental: { attachDebugInfo: "none" },
  output: { dir: OUTPUT, format: "esm" },
});
for (const file of readdirSync(OUTPUT).map((name) => join(OUTPUT, name))) {
  // The bundler also writes its own helpers as JavaScript, which no declaration uses.
  if (file.endsWith(".d.ts")) writeFileSync(file, withoutDom(readFileSync(file, "utf8")));
  else rmSync(file);
}
