// The manual names all that a user can reach, and its links lead somewhere.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Command } from "commander";
import { expect, test } from "vitest";
import { optionsPage } from "../scripts/options-page.ts";
import { addRun } from "../src/cli/run.ts";
import { addServe } from "../src/cli/serve.ts";
import { DEVICES } from "../src/config/devices.ts";
import { parseOptions } from "../src/config/options.ts";
import * as api from "../src/index.ts";
import { ROOT } from "./support/command.ts";

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const lacking = (page, names) => names.filter((name) => !new RegExp(`\`[^\`\n]*${name}\\b`).test(read(page)));
const PAGES = [".", "docs", "docs/guides"].flatMap((folder) =>
  readdirSync(join(ROOT, folder))
    .filter((name) => name.endsWith(".md"))
    .map((name) => join(folder, name)),
);

test("api.md has every export, module and member", () => {
  const { settings } = parseOptions({});
  const ofDevices = DEVICES.flatMap(({ api: make }) => Object.keys(make?.({}, {}, settings) ?? {}));
  const own = [api.Machine, api.Machine.prototype].flatMap(Object.getOwnPropertyNames);
  const internal = ["constructor", "writesToFiles", "onConfigChange", "hasInput", "makeWayFor"];
  const members = own.filter((name) => !Object.hasOwn(class {}, name) && !internal.includes(name));
  const modules = Object.keys(JSON.parse(read("package.json")).exports)
    .filter((path) => /^\.\/\w+$/.test(path))
    .map((path) => `tabvisor${path.slice(1)}`);
  expect(lacking("docs/api.md", [...Object.keys(api), ...members, ...ofDevices, ...modules])).toEqual([]);
});

test("options.md is what `npm run build:docs` makes of the table of options", () => {
  expect(read("docs/options.md")).toBe(optionsPage());
});

test("the manual has every flag of run and serve", () => {
  const program = new Command().enablePositionalOptions();
  for (const add of [addRun, addServe]) add(program);
  const flags = program.commands.flatMap(({ options }) => options.filter(({ hidden }) => !hidden).map(({ long }) => long));
  expect(lacking("docs/cli.md", lacking("docs/options.md", flags))).toEqual([]);
});

test("pci.md shows the example that the tests run", () => {
  expect(read("docs/pci.md")).toContain(read("docs/examples/pci/upper-case.ts"));
});

test("drivers.md names tests that exist", () => {
  const names = read("docs/drivers.md").match(/[\w.-]+\.test\.ts/g);
  expect(names.filter((name) => !existsSync(join(ROOT, "test", name)))).toEqual([]);
});

test.each(PAGES)("the links of %s lead somewhere", (page) => {
  const anchors = (path) =>
    (read(path).match(/^#+ .*/gm) ?? []).map((line) =>
      line
        .replace(/^#+ /, "")
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].filter(([, file, anchor]) => {
    const target = file ? join(dirname(page), file) : page;
    return !existsSync(join(ROOT, target)) || (anchor && !anchors(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
