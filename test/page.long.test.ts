// The page in a browser that behaves as a user's does. One that Playwright launches never hides or throttles a tab.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "@playwright/test";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { findChromium } from "../src/kits/chromium.ts";
import { pageMachine } from "../src/kits/page-machine.ts";
import { ROOT, scratch, start } from "./support/command.ts";
import { LINUX_CHECKS, output } from "./support/linux-checks.ts";
import { staticHost } from "../e2e/support/static-host.ts";

const PATIENCE = { timeout: 300_000, interval: 500 };
const SLEEP_SECONDS = 30;
const TICKS_A_SECOND = 250;

const { folder } = scratch(afterAll);
let host, launched, browser, page, vm;

beforeAll(async () => {
  host = await staticHost(join(ROOT, "dist"));
  const program = findChromium(chromium.executablePath()) ?? chromium.executablePath();
  const flags = ["--headless", "--disable-background-networking", "--disable-component-update", "--remote-debugging-port=0"];
  if (process.getuid?.() === 0) flags.push("--no-sandbox");
  launched = start(program, [...flags, `--user-data-dir=${folder}`, "about:blank"], { timeout: 1_500_000 });
  const portFile = join(folder, "DevToolsActivePort");
  await vi.waitUntil(() => existsSync(portFile), PATIENCE);
  browser = await chromium.connectOverCDP(`http://127.0.0.1:${Number.parseInt(readFileSync(portFile, "utf8"))}`, { ...PATIENCE, noDefaults: true });
  [page] = browser.contexts()[0].pages();
  page.setDefaultTimeout(PATIENCE.timeout);
  await page.goto(host.url);
  await page.waitForFunction("window.tabvisor");
  vm = pageMachine(page);
  await vm.console.waitFor("tabvisor:~# ");
});

afterAll(async () => {
  launched?.child.kill();
  await launched?.ended;
  host?.close();
});

test("the guest runs, prints and keeps time in a background tab", async () => {
  const front = await page.context().newPage();
  await expect.poll(() => page.evaluate(() => document.hidden), PATIENCE).toBe(true);
  await vm.console.write("seq 5000; echo printed $((6 * 7))\n");
  await vm.console.waitFor("printed 42");
  await LINUX_CHECKS["sleep 5 takes five seconds on the host"](vm, expect);
  await front.close();
  await page.locator(".xterm-rows", { hasText: "printed 42" }).waitFor();
});

test("after the computer sleeps, no timers pile up, and the date is right", async () => {
  const { processInfo } = await (await browser.newBrowserCDPSession()).send("SystemInfo.getProcessInfo");
  const signal = (name) => processInfo.filter(({ type }) => type === "renderer").forEach(({ id }) => process.kill(id, name));
  const read = async () => (await output(vm, "awk '/HVS:/ { print $2 }' /proc/interrupts; cut -d' ' -f1 /proc/uptime")).split("\n").map(Number);

  const [ticksBefore, uptimeBefore] = await read();
  signal("SIGSTOP");
  await sleep(SLEEP_SECONDS * 1000);
  signal("SIGCONT");
  const [ticks, uptime] = await read();
  expect(ticks).toBeGreaterThan(ticksBefore);
  expect(ticks - ticksBefore).toBeLessThan((TICKS_A_SECOND * SLEEP_SECONDS) / 4);
  expect(uptime - uptimeBefore).toBeLessThan(SLEEP_SECONDS);
  const behind = async () => Math.floor(Date.now() / 1000) - Number(await output(vm, "date +%s"));
  await expect.poll(behind, PATIENCE).toBeLessThanOrEqual(1);
  expect(await output(vm, "dmesg")).not.toMatch(/lockup|stall|unstable/);
});
