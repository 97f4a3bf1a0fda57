// Where the keys go, with a guest that sends back whatever it receives.
import { expect, test } from "tabvisor/playwright";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { screen, state } from "./support/page.ts";

test.use({ machine: { kernel: tinyGuest(print("ready\r\n"), ECHO), memory: "128M" } });

test("what is typed goes to the guest, whatever was used before", async ({ vm, page }) => {
  const button = (name) => page.getByRole("button", { name, exact: true });
  const theme = () => page.locator("html").getAttribute("data-theme");
  const usualTheme = await theme();
  const expectGuestGetsKeys = async (keys = "ls -al 1\n") => {
    const before = await vm.console.text;
    await page.keyboard.type(keys);
    await expect.poll(async () => vm.console.text).toBe(before + keys.replace("\n", "\r"));
    expect(await theme()).toBe(usualTheme);
  };
  await vm.console.waitFor("ready\r\n");

  await test.step("after a click on a button, a tab or the page", async () => {
    await button("Reset").click();
    await vm.console.waitFor("ready\r\n");
    await expectGuestGetsKeys("\nls");
    await button("Pause").click();
    await button("Run").click();
    await expect(state(page)).toHaveText("Running");
    await expectGuestGetsKeys();
    await page.getByRole("tab", { name: "Memory" }).click();
    await expectGuestGetsKeys();
    await page.getByRole("heading", { name: "Memory", exact: true }).click();
    await expectGuestGetsKeys("Ls\n");
    await page.getByRole("heading", { name: "tabvisor" }).click();
    await page.keyboard.press("Control+c");
    await vm.console.waitFor("\x03");
  });

  await test.step("after a dialog, however it closes", async () => {
    await button("Keys and help").click();
    await page.getByRole("dialog").waitFor();
    await page.keyboard.press("Escape");
    await expectGuestGetsKeys("\nls");
    await button("Machine").click();
    await button("Close").click();
    await expectGuestGetsKeys("\nls");
  });

  await test.step("after a button was pressed by keyboard, which keeps the focus until then", async () => {
    await page.keyboard.press("Shift+Tab");
    await page.keyboard.press("Enter");
    await page.getByRole("dialog").waitFor();
    await page.keyboard.press("Tab");
    await page.keyboard.press("Escape");
    await expect(button("Keys and help")).toBeFocused();
    await expectGuestGetsKeys();
  });

  await test.step("but not from a field", async () => {
    await page.getByRole("tab", { name: "Inspect" }).click();
    await page.getByRole("searchbox").click();
    await page.keyboard.type("ls");
    await expect(page.getByRole("searchbox")).toHaveValue("ls");
  });

  await test.step("in presenter mode, where a clicker's arrows still step through the panels", async () => {
    await page.getByRole("tab", { name: "VMBus" }).click();
    await button("Present").click();
    await page.keyboard.press("ArrowRight");
    await expect(page.getByRole("region", { name: "Trace" })).toBeVisible();
    await button("Reset").click();
    await vm.console.waitFor("ready\r\n");
    await expectGuestGetsKeys("\nls");
    await button("Present").click();
  });

  await test.step("with a screen reader, whose clicks leave the focus on the button", async () => {
    await button("Keys and help").click();
    await page.getByRole("checkbox", { name: "screen reader" }).click();
    await page.keyboard.press("Escape");
    await button("Reset").click();
    await vm.console.waitFor("ready\r\n");
    await expect(button("Reset")).toBeFocused();
    await expectGuestGetsKeys();
    await expect(screen(page)).toContainText("ls -al 1");
  });
});
