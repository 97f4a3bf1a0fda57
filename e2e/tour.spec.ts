// A speaker's own tour, with a guest of a few instructions. hosting.spec.ts plays the built-in one.
import { expect, test } from "tabvisor/playwright";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { drop, screen, state } from "./support/page.ts";
import { expectScene, tourBar } from "./support/tour.ts";

const MARKUP = "<img src=x onerror=alert(1)>";

test.use({ machine: { kernel: tinyGuest(print("ready\r\n"), ECHO), memory: "128M" } });

/** Asks the server as the page does, with the token that the page has stored. */
function servedKernel(page) {
  return page.evaluate(
    async () => (await (await fetch(`machine.json?token=${await (await caches.match("/token")).text()}`)).json()).kernel,
  );
}

test("a dropped tour plays, repeats and skips, and the user's machine comes back as it was", async ({ vm, page }) => {
  await page.keyboard.type("my work");
  await vm.console.waitFor("my work");
  const kernel = await servedKernel(page);
  const scenes = [
    { title: MARKUP, text: MARKUP, panel: "memory", steps: [{ waitFor: "ready" }, { type: "one." }, { waitFor: "one." }] },
    { title: "Two", text: "It goes on.", steps: [{ type: "two." }, { waitFor: "two." }] },
    { title: "Stuck", text: "It never ends.", steps: [{ type: "stuck." }, { waitFor: "never" }] },
    { title: "Broken", text: "It fails.", steps: [{ restore: "nothing" }] },
  ];
  const file = (changes) => ({
    "talk.json": Buffer.from(JSON.stringify({ tour: 1, machine: `kernel=${kernel}&memory=160M`, scenes, ...changes })),
  });

  await drop(page.locator(".plots"), file({ scenes: [scenes[0], { ...scenes[1], steps: [{ sleep: "long" }] }] }));
  await expect(page.getByRole("alert")).toContainText('talk.json: scene 2: step 1: "sleep" must be a number of seconds');
  await page.getByRole("button", { name: "Dismiss" }).click();
  await expect(state(page)).toHaveText("Running");

  await drop(page.locator(".plots"), file());
  await expectScene(page, 1);
  await expect(tourBar(page).getByRole("heading")).toHaveText(MARKUP);
  await expect(page.getByRole("region", { name: "Memory" })).toContainText("160 MiB");
  await page.keyboard.press("ArrowRight");
  await expectScene(page, 2);
  await page.keyboard.press("Enter");
  await expect(screen(page)).toContainText("one.two.two.");

  await page.keyboard.press("PageDown");
  await expect(screen(page)).toContainText("stuck.");
  await page.keyboard.press("PageUp");
  await expectScene(page, 2);
  expect(await vm.console.text).toBe("ready\r\ntwo.");

  await page.getByRole("button", { name: "Scene 4" }).click();
  await expectScene(page, 4, "Failed");
  await expect(tourBar(page).getByRole("alert")).toContainText('No scene has saved "nothing"');

  await page.keyboard.press("Escape");
  await expect(screen(page)).toContainText("my work");
  await expect(state(page)).toHaveText("Running");
  await expect(page).not.toHaveURL(/tour|scene/);
  await expect.poll(() => page.workers().length).toBe(2);

  await page.goto(`${page.url()}&tour=local&scene=2`);
  await expectScene(page, 2);
});

test("a link's tour must be on the site", async ({ vm, page }) => {
  const other = new URL(page.url());
  other.hostname = "localhost";
  await page.goto(`${page.url()}&tour=${other.origin}/talk.json`);
  await expect(page.getByRole("alert")).toContainText("only on this site");
  await expect(screen(page)).toContainText("ready");
  expect(await vm.state).toBe("running");
});

test("a move takes a dropped tour along, and it goes on there", async ({ vm, page, context }) => {
  await vm.console.waitFor("ready");
  const kernel = await servedKernel(page);
  const scenes = [
    { title: "Move", text: "It leaves.", steps: [{ type: "here." }, { waitFor: "here." }, { move: true }] },
    { title: "After", text: "It has arrived.", steps: [{ type: "there." }, { waitFor: "there." }] },
    { title: "Refused", text: "It is changed.", machine: "tampered-loader", panel: "UEFI", steps: [{ waitFor: "changed after" }] },
  ];
  const opened = context.waitForEvent("page");
  await drop(page.locator(".plots"), {
    "talk.json": Buffer.from(JSON.stringify({ tour: 1, machine: `kernel=${kernel}&memory=128M`, scenes })),
  });
  page
    .getByRole("button", { name: "Open the new tab" })
    .click()
    .catch(() => undefined);
  const tab = await opened;
  await expectScene(tab, 1);
  await page.close();
  await tab.keyboard.press("ArrowRight");
  await expect(screen(tab)).toContainText("here.there.");
  await tab.keyboard.press("ArrowRight");
  await expectScene(tab, 3);
  await expect(tab.locator(".banner")).toContainText(/changed after .*Microsoft.* signed it/);
});
