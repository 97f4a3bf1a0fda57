// The page in a browser that behaves as a user's does. One that Playwright launches never hides or throttles a tab.
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Chromium } from "../bench/browsers/chromium.ts";
import { ROOT } from "./support/command.ts";
import { LINUX_CHECKS, output } from "./support/linux-checks.ts";
import { staticHost } from "../e2e/support/static-host.ts";

const PATIENCE = { timeout: 300_000, interval: 500 };
const SLEEP_SECONDS = 30;
const TICKS_A_SECOND = 250;

let host, browser, tab;
const vm = { exec: (command) => tab.evaluate(`tabvisor.exec(${JSON.stringify(command)})`) };

beforeAll(async () => {
  host = await staticHost(join(ROOT, "dist"));
  browser = new Chromium();
  tab = await browser.openTab(host.url);
  await tab.until("tabvisor.console.text.includes('tabvisor:~# ')");
});

afterAll(async () => {
  await browser?.close();
  host?.close();
});

test("the guest runs, prints and keeps time in a background tab", async () => {
  await browser.openTab();
  await expect.poll(() => tab.evaluate("document.hidden"), PATIENCE).toBe(true);
  await tab.evaluate(String.raw`tabvisor.console.write("seq 5000; echo printed $((6 * 7))\n"); tabvisor.console.waitFor("printed 42")`);
  await LINUX_CHECKS["sleep 5 takes five seconds on the host"](vm, expect);
  await tab.show();
  await expect.poll(() => tab.evaluate("document.querySelector('.xterm-rows').textContent"), PATIENCE).toContain("printed 42");
});

test("after the computer sleeps, no timers pile up, and the date is right", async () => {
  const { processInfo } = await browser.send("SystemInfo.getProcessInfo");
  const signal = (name) => processInfo.filter(({ type }) => type === "renderer").forEach(({ id }) => process.kill(id, name));
  const read = async () =>
    (await output(vm, "awk '/HVS:/ { print $2 }' /proc/interrupts; cut -d' ' -f1 /proc/uptime")).split("\n").map(Number);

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
