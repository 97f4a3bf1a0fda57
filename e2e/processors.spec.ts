// Several processors, as a visitor meets them.
import { expect, test } from "tabvisor/playwright";
import { answer, linkOf, openPanel, reload, replaceMachine, state, tool, typeCommand, typeInto } from "./support/page.ts";

const ON_EACH = "for cpu in $(seq 0 $(($(nproc) - 1))); do taskset -c $cpu echo -n $cpu; done; echo";

test("the number of processors outlasts a reload, a restore and a power cut", { tag: "@long" }, async ({ vm, page }, info) => {
  const picture = (name) => page.screenshot({ path: info.outputPath(`${name}.png`) });
  await vm.exec("true");
  await tool(page, "Machine").click();
  await page.getByRole("combobox", { name: "CPUs" }).selectOption("4");
  await picture("dialog");
  await answer(page, "Start");
  await expect(page.getByRole("list", { name: "What would be lost" })).toBeVisible();
  await replaceMachine(page, () => answer(page, "Start"));
  expect([await typeCommand(page, ON_EACH), linkOf(page).get("cpus")]).toEqual(["0123", "4"]);

  await reload(page);
  await expect(page.locator(".summary")).toContainText("4 CPUs");
  await typeCommand(page, "echo saved > note; for job in 1 2 3; do (yes > /dev/null &); done; sleep 3");
  await openPanel(page, "Processor");
  await picture("busy");

  const panel = await openPanel(page, "Snapshots");
  await typeInto(panel.getByLabel("Snapshot name"), "busy\n");
  await expect(panel.getByRole("listitem", { name: "busy" })).toBeVisible();
  await typeCommand(page, "killall yes; echo later > note");
  await panel.getByRole("listitem", { name: "busy" }).getByRole("button", { name: "Restore" }).click();
  await replaceMachine(page, () => answer(page, "Restore"));
  expect(await typeCommand(page, `cat note; pidof yes | wc -w; sync; ${ON_EACH}`)).toBe("saved\n3\n0123");
  await picture("restored");

  await tool(page, "Power off").click();
  await expect(state(page)).toHaveText("Off");
  await tool(page, "Power on").click();
  await expect(state(page)).toHaveText("Running");
  await page.evaluate(() => window.tabvisor.exec("true"));
  expect(await typeCommand(page, `cat note; ${ON_EACH}`)).toBe("saved\n0123");
  for (const name of await page.getByRole("tab").allTextContents()) {
    await openPanel(page, name);
    await page.waitForTimeout(1500);
    await picture(name);
  }
  await expect(page.getByRole("alert")).toHaveCount(0);
});
