import { expect, test } from "tabvisor/playwright";
import { kernelPackage } from "../guest/testing/kernels.ts";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { answer, expectPrompt, replaceMachine, tool, typeCommand } from "./support/page.ts";

test.use({ machine: { kernel: tinyGuest(print("ready"), ECHO), memory: "256M" } });

test("the Machine dialog boots a kernel package, whose modules load", { tag: "@long" }, async ({ page, vm }) => {
  test.slow();
  await vm.console.waitFor("ready");
  await tool(page, "Machine").click();
  await page.getByRole("button", { name: "Remove: Kernel" }).click();
  const [chooser] = await Promise.all([
    page.waitForEvent("filechooser"),
    page.getByRole("button", { name: "Choose a file: Kernel" }).click(),
  ]);
  await chooser.setFiles(await kernelPackage("bookworm"));
  await expect(page.getByLabel("Modules", { exact: true })).toBeVisible();
  await replaceMachine(page, () => answer(page, "Start"));
  await expectPrompt(page);
  expect(await typeCommand(page, "modprobe loop && uname -r")).toMatch(/^6\.1\.\S+$/m);
});
