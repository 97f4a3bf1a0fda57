// A speaker's own tour, with a guest of a few instructions. hosting.spec.ts plays the built-in one.
import { expect, test } from "tabvisor/playwright";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { answer, screen, state, typeInto } from "./support/page.ts";
import { dropTour, expectScene, servedKernel, tourBar } from "./support/tour.ts";

const MARKUP = "<img src=x onerror=alert(1)>";

test.use({ machine: { kernel: tinyGuest(print("ready\r\n"), ECHO), memory: "128M" } });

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
  const machine = `kernel=${kernel}&memory=160M`;

  await dropTour(page, { machine, scenes: [scenes[0], { ...scenes[1], steps: [{ sleep: "long" }] }] });
  await expect(page.getByRole("alert")).toContainText('talk.json: scene 2: step 1: "sleep" must be a number of seconds');
  await expect(state(page)).toHaveText("Running");

  await dropTour(page, { machine, scenes });
  await expectScene(page, 1);
  const [bar, notice] = [await tourBar(page).boundingBox(), await page.getByRole("alert").boundingBox()];
  expect(notice.y, "a notice leaves the tour's text free").toBeGreaterThan(bar.y + bar.height);
  await page.getByRole("button", { name: "Dismiss" }).click();
  await expect(tourBar(page).getByRole("heading")).toHaveText(MARKUP);
  await expect(page.getByRole("region", { name: "Memory" })).toContainText("160 MiB");
  await page.keyboard.press("ArrowRight");
  await expectScene(page, 2);
  await page.keyboard.press("Enter");
  await expect(screen(page)).toContainText("one.two.two.");
  await expectScene(page, 2);

  // In the console, Enter repeats the scene until the speaker types, and Escape is the guest's in the middle of a line.
  await page.locator(".screen").click();
  await page.keyboard.press("Enter");
  await expect(screen(page)).toContainText("one.two.two.two.");
  await expectScene(page, 2);
  await page.keyboard.type("ls");
  await page.keyboard.press("Escape");
  await page.keyboard.press("Enter");
  await vm.console.waitFor("two.ls\x1b\r");

  await page.keyboard.press("PageDown");
  await expect(tourBar(page)).toContainText('The scene is waiting for the guest to print "never".');
  await page.keyboard.press("PageUp");
  await expectScene(page, 2);
  expect(await vm.console.text).toBe("ready\r\ntwo.");

  await page.getByRole("button", { name: "Scene 4" }).click();
  await expectScene(page, 4, "Failed");
  await expect(tourBar(page).getByRole("alert")).toContainText('No scene has saved "nothing"');

  await page.locator(".screen").click();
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
  await dropTour(page, { machine: `kernel=${kernel}&memory=128M`, scenes });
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

test("scenes go on at a real shell, whatever the speaker has left running", async ({ vm, page }) => {
  await vm.console.waitFor("ready");
  const scene = (...steps) => ({ title: "A scene", text: "Its text.", steps });
  const scenes = [
    scene({ run: "echo привет 日本語 > note; cat note", expect: "привет 日本語" }, { run: "printf 'C# is\\nno line'", expect: "no line" }),
    scene({ run: "mkdir 'a b'; cd 'a b'; cat ../note", expect: "привет" }, { run: "cd" }),
    scene({ run: "true", expect: "tabvisor" }),
  ];
  await dropTour(page, { machine: "memory=256M", scenes });
  await expectScene(page, 1);

  await page.keyboard.type("vi note\n");
  await expect(screen(page)).toContainText("note 1/1");
  await page.keyboard.type("ione");
  await page.keyboard.press("Escape");
  // vi would take a key that follows at once for the rest of an escape sequence.
  await expect(screen(page)).toContainText("- note [Modified]");
  await page.keyboard.type("otwo");
  await expect(screen(page)).toContainText("I note [Modified]");
  await page.keyboard.press("PageDown");
  await expectScene(page, 2);

  await page.keyboard.press("PageDown");
  await expectScene(page, 3, "Failed");
  await expect(tourBar(page).getByRole("alert")).toContainText('did not print "tabvisor"');
});

test("a tour gives way to the link's machine, and never ends a machine of the user's unasked", async ({ vm, page }) => {
  const button = (name) => page.getByRole("button", { name, exact: true });
  const expectMemory = (size) => expect.poll(() => page.evaluate(() => window.tabvisor?.config.memory)).toBe(size);
  const work = async (text) => {
    await expect(screen(page)).toHaveText("ready");
    await page.keyboard.type(`${text}\n`);
    await vm.console.waitFor(text);
  };
  const startOwn = async (memory) => {
    await button("Machine").click();
    await typeInto(page.getByRole("dialog").getByLabel("Memory"), memory);
    await button("Start").click();
    await expectMemory(memory);
  };
  const scene = { title: "A scene", text: "Its text.", steps: [{ waitFor: "ready" }] };
  const tour = { machine: `kernel=${await servedKernel(page)}&memory=160M`, scenes: [scene, { ...scene, steps: [] }] };
  await dropTour(page, tour);
  await expectScene(page, 1);

  await test.step("a link's tour ends with the site's machine", async () => {
    await page.reload();
    await expectScene(page, 1);
    await page.keyboard.press("Escape");
    await expectMemory("128M");
  });

  await test.step("the machine that waits is work that a reload would lose", async () => {
    await work("earlier");
    await dropTour(page, tour);
    await expectScene(page, 1);
    expect(await page.evaluate(() => dispatchEvent(new Event("beforeunload", { cancelable: true })))).toBe(false);
  });

  await test.step("the next scene and the tour's end both ask which machine to keep", async () => {
    await startOwn("192M");
    await work("later");
    await button("End the tour").click();
    await expect(page.getByRole("dialog").getByRole("list", { name: "What would be lost" })).toHaveCount(2);
    await answer(page, "Cancel");
    await button("Next scene").click();
    await answer(page, "Keep the new one");
    await expectScene(page, 2);
    await startOwn("224M");
    await button("End the tour").click();
    await answer(page, "Keep the earlier one");
    await expect(screen(page)).toContainText("later");
    await expect(state(page)).toHaveText("Running");
    await expect(page).toHaveURL(/memory=192M/);
    await expect.poll(() => page.workers().length).toBe(2);
  });
});
