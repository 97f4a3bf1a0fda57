// What a real build of the first release saved must open whole with today's build, whose guest is another.
import { appendFileSync, cpSync, mkdirSync, readFileSync, rmSync, symlinkSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { chromium, expect as expectOnPage, type Page } from "@playwright/test";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { openPanel } from "../e2e/support/page.ts";
import { staticHost } from "../e2e/support/static-host.ts";
import { cacheFolder } from "../guest/cache.ts";
import { findChromium } from "../src/kits/chromium.ts";
import { GUEST, ROOT, run, scratch, serve } from "./support/command.ts";
import { install, type Installation, sha256, writeStandIn } from "./support/installation.ts";

const RELEASED_COMMIT = "ed29317";
const PATIENT = { timeout: 600_000 };
/** The first release's builder has left its guest here. */
const BUILDER_CACHE = cacheFolder();
/** It needs the root's file, its modules and a kernel that loads them. */
const CHECK = "cat /root/note && modprobe isofs && grep -c '^isofs ' /proc/modules && echo shared > /mnt/share/f && cat /mnt/share/f";
const checked = (note: string) => ({ code: 0, stdout: `${note}\n1\nshared\n` });

const { folder } = scratch(afterAll);
const path = (...names: string[]) => join(folder, ...names);
/** TABVISOR_RELEASED names a checkout of that commit which is built already. */
const checkout = process.env.TABVISOR_RELEASED ?? path("checkout");
let released: Installation;
let today: Installation;

async function succeed(program: string, args: string[], cwd: string) {
  const { code, stderr } = await run(program, args, { cwd, timeout: 1_800_000 });
  expect(code, stderr).toBe(0);
}

beforeAll(async () => {
  if (!process.env.TABVISOR_RELEASED) {
    mkdirSync(checkout);
    await succeed("git", ["archive", "--output", path("released.tar"), RELEASED_COMMIT], ROOT);
    await succeed("tar", ["-xf", path("released.tar")], checkout);
    await succeed(process.execPath, ["scripts/set-up.js", "guest", "lib", "site"], checkout);
  }
  [released, today] = [await install(path("released"), checkout), await install(path("today"))];
  cpSync(join(checkout, "build/guest/default"), released.guestFolder(), { recursive: true });
});

/** A user with no retained builds, and with no builder's cache unless one is given. */
function becomeUser(name: string, cache = path(name, "cache")) {
  const folders = { HOME: path(name), XDG_DATA_HOME: path(name, "data"), XDG_CACHE_HOME: path(name, "cache"), TABVISOR_CACHE: cache };
  for (const [variable, value] of Object.entries(folders)) vi.stubEnv(variable, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

const command = ({ folder: installed }: Installation, ...args: string[]) =>
  run(process.execPath, [join(installed, "bin/tabvisor.js"), "run", ...args]);

test("in Node, its snapshots and kept roots open with their own kernel and modules", async () => {
  becomeUser("builder", BUILDER_CACHE);
  const write = (note: string) => ["--share", "mem:", "--", "sh", "-c", `echo ${note} > /root/note`];
  mkdirSync(path("kept"));
  expect(await command(released, "--save", path("old.tabvisor"), ...write("saved"))).toMatchObject({ code: 0 });
  expect(await command(released, "--keep", path("kept/k"), ...write("kept"))).toMatchObject({ code: 0 });
  cpSync(path("kept"), path("packaged"), { recursive: true });
  const boot = (layer: string) => command(today, "--keep", path(layer), "--share", "mem:", "--", "sh", "-c", CHECK);

  // This guest cannot run Linux, so whatever works has come from the earlier build.
  writeStandIn(today.guestFolder(), { label: "today" });
  expect(await command(today, "--restore", path("old.tabvisor"), "--save", path("new.tabvisor"), "--", "sync")).toMatchObject({
    code: 0,
    stderr: "",
  });
  expect(await boot("kept/k")).toMatchObject({ ...checked("kept"), stderr: "" });

  becomeUser("elsewhere");
  expect(await boot("kept/k")).toMatchObject({ ...checked("kept"), stderr: "" });
  const vm = await today.Machine.restore(path("new.tabvisor"));
  onTestFinished(() => vm.stop());
  await vm.reset();
  expect(await vm.exec(CHECK)).toMatchObject({ stdout: checked("saved").stdout });

  // A user of the package has no builder's cache, and only the root beside the layer.
  becomeUser("packaged");
  rmSync(today.guestFolder(), { recursive: true });
  cpSync(released.guestFolder(), today.guestFolder(), { recursive: true });
  const [root, manifestFile] = ["root.qcow2", "manifest.json"].map((name) => join(today.guestFolder(), name)) as [string, string];
  appendFileSync(root, Buffer.alloc(65_536));
  const manifest = JSON.parse(readFileSync(manifestFile, "utf8"));
  Object.assign(manifest.root, { size: readFileSync(root).length, sha256: sha256(readFileSync(root)) });
  writeFileSync(manifestFile, JSON.stringify(manifest));
  expect(await boot("packaged/k")).toMatchObject({ ...checked("kept"), stderr: "" });
});

test("a machine migrates from it, and it refuses today's snapshots of another guest", async () => {
  becomeUser("migrating");
  const LARGE = { name: "debian", size: 257 * 2 ** 20 };
  const OPTIONS = { guest: "debian", memory: "128M" } as const;
  // Its builder installed a copy of what it had made in its cache.
  const entry = join(process.env.TABVISOR_CACHE!, "debian/entry");
  for (const place of [entry, released.guestFolder("debian")]) writeStandIn(place, { ...LARGE, label: "old", released: true });
  utimesSync(join(entry, "root.img"), 1000, 1000);
  writeStandIn(today.guestFolder("debian"), { ...LARGE, label: "new" });

  const source = await released.Machine.start(OPTIONS);
  onTestFinished(() => source.stop());
  await source.console.waitFor("kernel old;");
  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([source.migrate(port1), today.Machine.receive(port2)]);
  onTestFinished(() => moved.stop());
  await moved.reset();
  await expect.poll(() => moved.console.text, PATIENT).toBe("kernel old;kernel old;");
  await expect(released.Machine.restore(await moved.save())).rejects.toThrow("needs a newer version of tabvisor");

  writeStandIn(today.guestFolder(), { label: "today" });
  const vm = await today.Machine.start({ memory: "128M" });
  onTestFinished(() => vm.stop());
  await expect(released.Machine.restore(await vm.save())).rejects.toThrow(/has changed|needs a newer version/);
});

async function exec(page: Page, line: string) {
  await page.waitForFunction("globalThis.tabvisor", null, PATIENT);
  return ((await page.evaluate(`tabvisor.exec(${JSON.stringify(line)})`)) as { stdout: string }).stdout;
}

test("on its site, its snapshots and its kept root outlive the upgrade of the site and of the service worker", async () => {
  cpSync(join(ROOT, "dist"), path("upgraded"), { recursive: true });
  const { root } = writeStandIn(path("upgraded/guest/default"), { label: "today" });
  // The service worker keeps these with the site, and fails to install without them.
  for (const name of ["microsoft.nvram", "tabvisor-agent", "tabvisor-mount-shares"])
    cpSync(join(GUEST, name), path("upgraded/guest/default", name));
  symlinkSync(join(checkout, "dist"), path("site"));
  const host = await staticHost(path("site"));
  onTestFinished(host.close);
  const context = await chromium.launchPersistentContext(path("profile"), { executablePath: findChromium(chromium.executablePath()) });
  onTestFinished(() => context.close());
  context.setDefaultTimeout(PATIENT.timeout);
  const page = await context.newPage();
  const keptOffline = () => expectOnPage(page.getByText("works offline")).toBeVisible(PATIENT);

  await page.goto(host.url);
  await keptOffline();
  await exec(page, "echo saved > /root/note; sync");
  const panel = await openPanel(page, "Snapshots");
  const row = panel.getByRole("listitem", { name: "earlier" });
  await panel.getByLabel("Snapshot name").fill("earlier");
  await panel.getByRole("button", { name: "Save" }).click();
  await expectOnPage(row).toContainText("MiB", PATIENT);
  await (await openPanel(page, "Storage")).getByRole("switch").click();
  await page.getByRole("dialog").getByRole("button", { name: "Restart" }).click();
  await expectOnPage(page.getByRole("switch")).toBeChecked(PATIENT);
  await page.waitForURL(/keep=/);
  await exec(page, "echo kept > /root/note; sync");
  await page.evaluate("tabvisor.stop()");

  rmSync(path("site"));
  symlinkSync(path("upgraded"), path("site"));
  // This visit replaces the guest in the service worker's cache, while the first release's worker may still be the active one.
  await page.goto(`${host.url}?memory=128M`);
  await page.waitForFunction("globalThis.tabvisor?.console.text.includes('kernel today;')");
  await keptOffline();
  const cached = await page.evaluate(
    async (name) => (await (await caches.open(name)).keys()).map(({ url }) => url),
    `tabvisor ${host.url} guest`,
  );
  expect(cached.filter((url) => url.includes("/root."))).toEqual([expect.stringContaining(root.sha256)]);

  await page.goto(host.url);
  expect(await exec(page, CHECK)).toBe(checked("kept").stdout);
  await openPanel(page, "Snapshots");
  await row.getByRole("button", { name: "Restore" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Restore" }).click();
  await expectOnPage(page.getByText("Restored earlier")).toBeVisible(PATIENT);
  await page.evaluate("tabvisor.reset()");
  expect(await exec(page, CHECK)).toBe(checked("saved").stdout);

  // The kept root has its whole build beside it by now.
  await page.evaluate(async () =>
    Promise.all((await caches.keys()).filter((name) => name.includes("guest")).map((name) => caches.delete(name))),
  );
  await page.goto(host.url);
  expect(await exec(page, CHECK)).toBe(checked("kept").stdout);
});

test("a page retains a large build for its snapshot, and finds the first release's build through tabvisor serve", async () => {
  const browser = await chromium.launchPersistentContext(path("served"), { executablePath: findChromium(chromium.executablePath()) });
  onTestFinished(() => browser.close());
  becomeUser("serving");
  const LARGE = { name: "debian", size: 65 * 2 ** 20 };
  cpSync(join(ROOT, "dist"), join(today.folder, "dist"), { recursive: true, filter: (file) => file !== join(ROOT, "dist/guest") });
  writeStandIn(today.guestFolder(), { label: "today" });
  writeStandIn(today.guestFolder("debian"), { ...LARGE, label: "large" });
  writeStandIn(join(process.env.TABVISOR_CACHE!, "default/entry"), { label: "old", released: true });
  const server = await serve(["serve", "--port", "0"], join(today.folder, "bin/tabvisor.js"));
  onTestFinished(async () => void (await server.stop()));
  browser.setDefaultTimeout(PATIENT.timeout);
  const page = await browser.newPage();
  await page.goto(`${server.url}?offline=0&guest=debian&memory=128M`);
  await page.waitForFunction("globalThis.tabvisor?.console.text.includes('kernel large;')");
  await page.evaluate("tabvisor.save().then((blob) => void (globalThis.saved = blob))");
  const retained = () => page.evaluate(async () => (await (await caches.open("tabvisor retained guests")).keys()).length);
  await expect.poll(retained, PATIENT).toBe(4);

  writeStandIn(today.guestFolder("debian"), { ...LARGE, label: "new" });
  const reboot = (snapshot: string, text: string) =>
    page
      .evaluate(`tabvisor.constructor.restore(${snapshot}).then(async (vm) => {
      await vm.reset();
      while (!/;.*;/.test(vm.console.text)) await new Promise((resolve) => setTimeout(resolve, 100));
      await vm.stop();
      return vm.console.text;
    })`)
      .then((shown) => expect(shown).toBe(text + text));
  await reboot("saved", "kernel large;");
  await reboot(
    `Uint8Array.from(${JSON.stringify([...readFileSync(join(ROOT, "test/fixtures/guests/first-release.tabvisor"))])})`,
    "kernel old;",
  );
});
