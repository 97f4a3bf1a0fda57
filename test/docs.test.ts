// The manual names all that a user can reach, and its links lead somewhere.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Command } from "commander";
import { expect, test } from "vitest";
import { addRun } from "../src/cli/run.ts";
import { addServe } from "../src/cli/serve.ts";
import * as api from "../src/index.ts";
import { ROOT } from "./support/command.ts";

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const lacking = (page, names) => names.filter((name) => !new RegExp(`\`[^\`\n]*${name}\\b`).test(read(page)));
const PAGES = [".", "docs"].flatMap((folder) => readdirSync(join(ROOT, folder)).filter((name) => name.endsWith(".md")).map((name) => join(folder, name)));

test("api.md has every export, module, member and option", () => {
  const members = [api.Machine, api.Machine.prototype].flatMap(Object.getOwnPropertyNames).filter((name) => !Object.hasOwn(class {}, name) && name !== "constructor");
  const options = /^export interface MachineOptions \{$(.*?)^\}/ms.exec(read("src/config/options.ts"))![1].match(/(?<=^ {2})\w+(?=\?:)/gm)!;
  const modules = Object.keys(JSON.parse(read("package.json")).exports).filter((path) => /^\.\/\w+$/.test(path)).map((path) => `tabvisor${path.slice(1)}`);
  expect(lacking("docs/api.md", [...Object.keys(api), ...members, ...options, ...modules])).toEqual([]);
});

test("cli.md has every flag of run and serve", () => {
  const program = new Command().enablePositionalOptions();
  for (const add of [addRun, addServe]) add(program);
  expect(lacking("docs/cli.md", program.commands.flatMap(({ options }) => options.map(({ long }) => long)))).toEqual([]);
});

test.each(PAGES)("the links of %s lead somewhere", (page) => {
  const anchors = (path) => (read(path).match(/^#+ .*/gm) ?? []).map((line) => line.replace(/^#+ /, "").toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"));
  const broken = [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].filter(([, file, anchor]) => {
    const target = file ? join(dirname(page), file) : page;
    return !existsSync(join(ROOT, target)) || (anchor && !anchors(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
