// The page on a phone, with a guest that sends back whatever it receives.
import { expect, test } from "tabvisor/playwright";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { screen } from "./support/page.ts";
import { dropTour, expectScene, servedKernel, tourBar } from "./support/tour.ts";

const UPRIGHT = { width: 390, height: 844 };
const SIDEWAYS = { width: 844, height: 390 };

test.use({ machine: { kernel: tinyGuest(print("ready\r\n"), ECHO), memory: "128M" }, viewport: UPRIGHT, hasTouch: true, isMobile: true });

/** Moves a finger down the screen by `distance`, and rests it before lifting it. */
async function swipe(page, x, y, distance) {
  const browser = await page.context().newCDPSession(page);
  const touch = (type, touchPoints) => browser.send("Input.dispatchTouchEvent", { type, touchPoints });
  await touch("touchStart", [{ x, y }]);
  for (let step = 1; step <= 10; step++) await touch("touchMove", [{ x, y: y + (distance * step) / 10 }]);
  await page.waitForTimeout(150);
  await touch("touchEnd", []);
}

/** The names of the controls that are too small for a finger. */
function smallControls(page) {
  return page
    .locator("button, select, summary, .check, input:not([type=checkbox])")
    .evaluateAll((controls) =>
      controls
        .filter((control) => control.checkVisibility() && Math.min(control.offsetWidth, control.offsetHeight) < 44)
        .map((control) => control.ariaLabel ?? control.textContent),
    );
}

test("a phone can use the whole page, held either way", async ({ vm, page }) => {
  await test.step("there are keys that its keyboard lacks", async () => {
    await page.getByRole("button", { name: "Ctrl" }).tap();
    await page.keyboard.insertText("c");
    await page.getByRole("button", { name: "Escape" }).tap();
    await page.keyboard.insertText("c");
    await vm.console.waitFor("ready\r\n\x03\x1bc");
  });

  await test.step("a swipe scrolls the console, and the page once the console is at its end", async () => {
    const firstRow = async () => Number(await screen(page).locator("> div").first().textContent());
    await vm.console.write(Array.from({ length: 200 }, (_, line) => `${line}\r\n`).join(""));
    await expect(screen(page)).toContainText("199");
    const atEnd = await firstRow();
    await swipe(page, 150, 150, 200);
    await expect.poll(firstRow).toBeLessThan(atEnd - 8);
    await swipe(page, 150, 400, -280);
    await expect.poll(firstRow).toBe(atEnd);
    expect(await page.evaluate(() => scrollY)).toBe(0);
    await swipe(page, 150, 400, -200);
    await expect.poll(() => page.evaluate(() => scrollY)).toBeGreaterThan(0);
  });

  const scenes = Array.from({ length: 9 }, () => ({ title: "A scene's title", text: "Its text is long. ".repeat(12), panel: "vmbus" }));
  await dropTour(page, { machine: `kernel=${await servedKernel(page)}&memory=128M`, scenes });
  await expectScene(page, 1);
  await page.getByRole("tab", { name: "All" }).tap();
  for (const size of [UPRIGHT, SIDEWAYS]) {
    await test.step(`at ${size.width} by ${size.height}, everything fits and can be touched`, async () => {
      await page.setViewportSize(size);
      await page.getByRole("button", { name: "Keys and help" }).tap();
      await expect(page.getByRole("dialog").getByRole("heading")).toBeInViewport();
      expect(await smallControls(page)).toEqual([]);
      await page.getByRole("button", { name: "Close", exact: true }).tap();
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(size.width);
      await expect(tourBar(page).getByRole("button", { name: "Next scene" })).toBeInViewport({ ratio: 1 });
      await expect(screen(page).locator("> div").nth(14)).toBeInViewport();
    });
  }
});
