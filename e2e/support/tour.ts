import { expect } from "tabvisor/playwright";
import { drop, screen } from "./page.ts";

export const tourBar = (page) => page.getByRole("region", { name: "Tour" });

export function dropTour(page, tour) {
  return drop(page.locator(".plots"), { "talk.json": Buffer.from(JSON.stringify({ tour: 1, ...tour })) });
}

/** Asks the server as the page does, with the token that the page has stored. */
export function servedKernel(page) {
  return page.evaluate(
    async () => (await (await fetch(`machine.json?token=${await (await caches.match("/token")).text()}`)).json()).kernel,
  );
}

/** Waits for the scene with this number to end, and fails at once if it has failed. */
export async function expectScene(page, number, outcome = "Done") {
  await expect(page.getByRole("status", { name: "Scene" })).toHaveText(new RegExp(`^${number} of \\d+ · (?!Playing)`), {
    timeout: 300_000,
  });
  await expect(tourBar(page)).toContainText(outcome, { timeout: 1 });
}

/** Plays each scene of the built-in tour, and checks by other means than the scene's own that it did what it says. */
export async function playWholeTour(page) {
  let scene = 1;
  const next = async (key, title) => {
    await page.keyboard.press(key);
    await expect(tourBar(page).getByRole("heading")).toContainText(title);
    await expectScene(page, ++scene);
  };
  const inspect = (path) => page.evaluate((at) => window.tabvisor.inspect(at), path);

  await page.getByRole("button", { name: "Tour" }).click();
  await expectScene(page, 1);
  await expect(screen(page)).toContainText("Hypervisor detected: Microsoft Hyper-V");

  await next("ArrowRight", "One disk read");
  const events = page.getByRole("region", { name: "Trace" }).getByRole("listitem");
  await expect(events).toContainText([/HvSignalEvent.*storvsp/, /READ\(10\).*LBA 2, 1 sector.*guest page 0x.*completion: ok, 512/]);

  await next("PageDown", "Add a disk");
  expect(await inspect("storage/luns/1/bytesWritten")).toBeGreaterThan(0);
  await page.keyboard.press("Enter");
  await expect(page.getByRole("listitem", { name: "LUN 2" })).toBeVisible();
  await expectScene(page, scene);

  await next("ArrowRight", "paravisor");
  await expect(page.getByRole("figure", { name: "Disk" })).toContainText(/blackout/i);

  await next("ArrowRight", "rewind");
  expect(await page.evaluate(() => window.tabvisor.exec("cat /root/talk /etc/hostname"))).toMatchObject({
    stdout: "The only copy of my talk\ntabvisor\n",
  });

  /** Plays the next scene, or the present one in a new tab, which ends in a further tab. Gives the tab that it was played in. */
  const leave = async (key?) => {
    const source = page;
    const opened = page.context().waitForEvent("page", { timeout: 300_000 });
    if (key) await page.keyboard.press(key);
    // On a slow computer, the key was too long ago for the browser to open a tab.
    source
      .getByRole("button", { name: "Open the new tab" })
      .click({ timeout: 0 })
      .catch(() => undefined);
    page = await opened;
    await expectScene(source, ++scene, "Goes on in the other tab");
    return source;
  };
  const source = await leave("ArrowRight");
  await expectScene(page, scene);
  expect(await source.evaluate(() => window.tabvisor.state)).toBe("stopped");
  const count = async () => Number(/(\d+) $/.exec(await page.evaluate(() => window.tabvisor.console.text))?.[1]);
  await expect.poll(count).toBeGreaterThan(await count());

  const server = await leave("ArrowRight");
  const client = await leave();
  await expectScene(page, scene);
  expect(await Promise.all([server, client].map((tab) => tab.evaluate(() => window.tabvisor.state)))).toEqual(["running", "stopped"]);
  const lines = async () => Number(/(\d+) lines, all right\s*$/.exec(await page.evaluate(() => window.tabvisor.console.text))?.[1] ?? 0);
  const received = () => inspect("net/nics/0/bytesToGuest");
  await expect.poll(received, { timeout: 300_000 }).toBeGreaterThan(1_000_000);
  await expect.poll(lines).toBeGreaterThan(await lines());
  await expect(page.getByRole("list", { name: "Other machines" })).toHaveText(/^Machine10\.[\d.]+\.100$/);

  await next("ArrowRight", "A screen");
  await expect(page.locator(".monitor canvas")).toBeVisible();
  expect(await inspect("keyboard/sent")).toBeGreaterThan(100);

  await next("ArrowRight", "tampered");
  await expect(page.locator(".banner")).toContainText(/changed after .*Microsoft.* signed it/);
  await expect(page.getByRole("button", { name: "Next scene" })).toBeDisabled();
}
