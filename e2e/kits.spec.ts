// The element and the fixture, from the package's tarball, in a project of their own.
import { cpSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "tabvisor/playwright";
import { ROOT, run, scratch, serve } from "../test/support/command.ts";
import { pictureOf } from "../test/support/screen.ts";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { createProject } from "./support/project.ts";

const { folder, file } = scratch(test.afterAll);
const VITE = join(ROOT, "node_modules/vite/bin/vite.js");
const env = { PATH: process.env.PATH, HOME: process.env.HOME, TABVISOR_CHROMIUM: process.env.TABVISOR_CHROMIUM, NO_COLOR: "1" };
const node = (...args) => run(process.execPath, args, { cwd: folder, env });
const vite = (command) => serve([command, "--host", "127.0.0.1", "--port", "0"], VITE, { cwd: folder, env });
const playwright = (...args) => node("node_modules/@playwright/test/cli.js", "test", "--reporter=json", "--timeout=240000", ...args);

test.beforeAll(() => createProject(folder));

test("the element's example works when it is built", async ({ page }) => {
  const { code, stderr } = await node(VITE, "build");
  expect(code, stderr).toBe(0);
  const server = await vite("preview");
  await page.goto(server.url);
  await expect(page.locator("output")).toHaveText("Linux x86_64", { timeout: 240_000 });
  await expect(page.locator("tabvisor-vm")).toContainText("tabvisor:~#");
  await server.stop();
});

test("the element's example works under the dev server, which serves every file of the package unchanged", async ({ page }) => {
  const server = await vite("dev");
  const failures = [];
  page.on("response", (response) => response.status() >= 400 && !response.url().endsWith("favicon.ico") && failures.push(response.url()));
  await page.goto(server.url);
  const built = "node_modules/tabvisor/build";
  const guest = readdirSync(join(folder, built, "guest/default")).filter((name) => !name.startsWith("."));
  expect(guest).toContain("vmlinuz");
  for (const path of [`${built}/cpu.wasm`, ...guest.map((name) => `${built}/guest/default/${name}`)]) {
    const served = Buffer.from(await (await server.get(path)).arrayBuffer());
    expect(served.equals(readFileSync(join(folder, path))), path).toBe(true);
  }
  await expect(page.locator("output")).toHaveText("Linux x86_64", { timeout: 240_000 });
  expect(failures).toEqual([]);
  await server.stop();
});

test("in development, two elements do not interfere, and removing one frees its workers", async ({ page }) => {
  for (const name of ["left", "right"]) file(`${name}.bin`, tinyGuest(print(`${name}:`), ECHO));
  file(
    "two.html",
    `<script type="module">import "tabvisor/element"; addEventListener("keydown", () => (document.title = "turned"));</script>
     <tabvisor-vm id="left" kernel="left.bin" memory="128M"></tabvisor-vm>
     <tabvisor-vm id="right" kernel="right.bin" memory="128M" manual></tabvisor-vm>
     <tabvisor-vm id="broken" memory="<b>much</b>"></tabvisor-vm>`,
  );
  const server = await vite("dev");
  await page.goto(`${server.url}two.html`);
  const [left, right] = ["#left", "#right"].map((id) => page.locator(`${id} .xterm-rows`));
  await expect(page.locator("#broken").getByRole("status")).toContainText('"<b>much</b>" is not a size');
  await expect(left).toHaveText("left:");
  await page.locator("#right").getByRole("button", { name: "Start" }).click();
  await expect(right).toHaveText("right:");
  await page.keyboard.type("two");
  await page.locator("#left").click();
  await page.keyboard.type("one");
  await expect(left).toHaveText("left:one");
  await expect(right).toHaveText("right:two");
  await expect(page).toHaveTitle("");

  expect(page.workers()).toHaveLength(4);
  await page.locator("#left").evaluate((element) => element.remove());
  await page.locator("#right").evaluate((element) => document.body.prepend(element));
  await expect.poll(() => page.workers().length).toBe(2);
  await page.locator("#right").evaluate((element) => element.machine.console.write("!"));
  await expect(right).toHaveText("right:two!");

  await test.step("an element with the attribute video shows the screen, and takes keys there", async () => {
    const html = '<tabvisor-vm id="screen" kernel="left.bin" memory="128M" video="800x600"></tabvisor-vm>';
    await page.evaluate((text) => document.body.insertAdjacentHTML("afterbegin", text), html);
    const canvas = page.locator("#screen canvas");
    await expect.poll(() => canvas.evaluate(({ clientWidth, clientHeight }) => clientWidth / clientHeight)).toBeCloseTo(4 / 3, 1);
    await canvas.click();
    await page.keyboard.press("a");
    await expect.poll(() => page.locator("#screen").evaluate((element) => element.machine.inspect("keyboard/waiting"))).toBe(2);
    await expect(page).toHaveTitle("");
  });
  await server.stop();
});

test("the fixture's example passes with no configuration", async () => {
  const { stdout, stderr } = await playwright("disk.spec");
  expect(JSON.parse(stdout).stats, stdout + stderr).toMatchObject({ expected: 1, unexpected: 0 });
});

test("the fixture works in parallel and in shards, and attaches evidence to a failure", async () => {
  file("tiny.bin", tinyGuest(print("hello 42\n")));
  file(
    "many.spec.js",
    `import { expect, test } from "tabvisor/playwright";
     test.describe.configure({ mode: "parallel" });
     test.use({ machine: { kernel: "tiny.bin", memory: "128M", video: "640x480" } });
     test("calls", async ({ vm }) => {
       expect((await vm.console.waitFor(/hello (?<n>\\d+)/)).groups.n).toBe("42");
       await expect(vm.console.waitFor("never", { signal: AbortSignal.timeout(50) })).rejects.toThrow("timeout");
       await expect(vm.inspect("nothing")).rejects.toMatchObject({ name: "ConfigError" });
       expect(await (await vm.trace.export()).text()).toContain("traceEvents");
     });
     test("fails", async ({ vm, addMachine }) => {
       await addMachine({ kernel: "tiny.bin", memory: "128M", video: "800x600" });
       expect((await vm.console.waitFor(/\\d+/))[0]).toBe("43");
     });
     for (const name of ["third", "fourth"]) test(name, () => {});`,
  );
  const { stdout } = await playwright("many.spec", "--workers=2", "--shard=1/2");
  const { stats, suites } = JSON.parse(stdout);
  expect(stats, stdout).toMatchObject({ expected: 1, unexpected: 1 });
  const { attachments } = suites[0].specs.find(({ title }) => title === "fails").tests[0].results[0];
  const attached = (name) => readFileSync(attachments.find((each) => each.name === name).path);
  expect(["screen.png", "machine-2-screen.png"].map((name) => pictureOf(attached(name)).width)).toEqual([640, 800]);
  expect(String(attached("console.log"))).toBe("hello 42\n");
  expect(JSON.parse(String(attached("inspect.json"))).memory.ramSize).toBe(2 ** 27);
});

const TYPED_PROJECTS = {
  "Node without the DOM library": "--lib es2023 --types node --module nodenext common.ts node.ts",
  "a browser without Node's types": "--lib es2023,dom --module preserve common.ts browser.ts",
  // Playwright's own declarations need both.
  Playwright: "--lib es2023,dom --types node --module nodenext playwright.ts",
};

for (const [name, flags] of Object.entries(TYPED_PROJECTS)) {
  test(`the package's types are exact in a project for ${name}`, async () => {
    const cwd = join(folder, "types");
    cpSync(join(ROOT, "e2e/types"), cwd, { recursive: true });
    const args = [join(ROOT, "node_modules/typescript/bin/tsc"), ...`--noEmit --strict --target es2023 ${flags}`.split(" ")];
    expect(await run(process.execPath, args, { cwd, env })).toMatchObject({ code: 0, stdout: "" });
  });
}

test("the package's types need no other package than Playwright", () => {
  const types = join(folder, "node_modules/tabvisor/lib/types");
  const code = readdirSync(types)
    .map((name) => readFileSync(join(types, name), "utf8").replace(/\/\*[^]*?\*\//g, ""))
    .join("\n");
  expect([...code.matchAll(/(?:from |import\()"([^.].*?)"/g)].map(([, name]) => name)).toEqual(["@playwright/test"]);
  expect(code).not.toMatch(/\bany\b/);
});
