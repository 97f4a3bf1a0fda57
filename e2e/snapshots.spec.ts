import { expect, test } from "tabvisor/playwright";
import { serve, tabvisor } from "../test/support/command.ts";
import { output } from "../test/support/linux-checks.ts";
import { answer, drop, openPanel, screen, state } from "./support/page.ts";

test("snapshots are saved, restored, downloaded and deleted, and go between the page and Node", async ({ vm, page }, info) => {
  const panel = await openPanel(page, "Snapshots");
  const row = panel.getByRole("listitem", { name: "before <b>/1" });
  await output(vm, "echo first > note");
  await panel.getByLabel("Snapshot name").fill("before <b>/1");
  await panel.getByRole("button", { name: "Save" }).click();
  await expect(row).toContainText("MiB", { timeout: 60_000 });
  await output(vm, "echo second > note");

  await test.step("a damaged file is refused, and the machine runs on", async () => {
    await drop(page.locator("body"), { "cut.tabvisor": Buffer.from("\x1atabvisor\r\n\n\x01") });
    await expect(page.getByText(/cut.tabvisor is truncated/i)).toBeVisible();
    expect(await output(vm, "cat note")).toBe("second");
  });

  await row.getByRole("button", { name: "Restore" }).click();
  await answer(page, "Restore");
  await expect(page.getByText("Restored before")).toBeVisible({ timeout: 60_000 });
  expect(await output(vm, "cat note")).toBe("first");

  const [download] = await Promise.all([page.waitForEvent("download"), row.getByRole("button", { name: "Download" }).click()]);
  await row.getByRole("button", { name: "Delete" }).click();
  await row.getByRole("button", { name: "Delete for good" }).click();
  await expect(row).toHaveCount(0);

  const fromNode = info.outputPath("node.tabvisor");
  const run = await tabvisor([
    "run",
    "--restore",
    await download.path(),
    "--save",
    fromNode,
    "--",
    "sh",
    "-c",
    "cat note; echo third > note",
  ]);
  expect(run).toMatchObject({ code: 0, stdout: "first\n" });
  const server = await serve(["serve", "--port", "0", "--restore", fromNode, "--lazy"]);
  try {
    await page.goto(`${server.link}&offline=0`);
    await expect(state(page)).toHaveText("Running", { timeout: 60_000 });
    expect(await output(vm, "cat note")).toBe("third");
  } finally {
    await server.stop();
  }
});

test("a test's machine has none of an earlier test's changes, and moves to a new tab", async ({ vm, page, context }) => {
  expect(await output(vm, "ls")).toBe("");
  await vm.console.write("clear; answer=$((6 * 7)); echo left-behind-$answer\n");
  await vm.console.waitFor("left-behind-42");
  const panel = await openPanel(page, "Snapshots");
  const [tab] = await Promise.all([context.waitForEvent("page"), panel.getByRole("button", { name: "Move to a new tab" }).click()]);

  await expect(state(tab)).toHaveText("Running", { timeout: 60_000 });
  await expect(tab.getByText("Blackout")).toBeVisible();
  await expect(tab.locator("path.sent")).toHaveAttribute("d", /^M/);
  await expect(screen(tab)).toContainText("left-behind-42");
  await expect(page.locator(".banner")).toContainText("The machine has moved");
  await page.close();
  await tab.keyboard.type("echo still-$answer\n");
  await expect(screen(tab)).toContainText("still-42");
});

test.describe("with a kept root", () => {
  test.use({ machine: { keep: "root" } });

  test("a restore asks before it takes the disk back, and can run a copy instead", async ({ vm, page }) => {
    const panel = await openPanel(page, "Snapshots");
    const rootLevel = async () => (await vm.disks.list())[0].levels[0].format;
    const restore = async (choice: string) => {
      await panel.getByRole("button", { name: "Restore", exact: true }).click();
      await answer(page, "Restore");
      await page.getByRole("dialog", { name: "The snapshot's disk has moved on" }).getByRole("button", { name: choice }).click();
      await expect(panel.getByRole("button", { name: "Save" })).toBeEnabled();
    };
    await output(vm, "echo first > note; sync");
    await panel.getByRole("button", { name: "Save" }).click();
    await expect(panel.getByRole("listitem")).toContainText("MiB");
    await output(vm, "echo second > note; sync");

    await restore("Cancel");
    expect([await output(vm, "cat note"), await rootLevel()]).toEqual(["second", "diff"]);
    await restore("Take the disk back");
    expect([await output(vm, "echo 3 > /proc/sys/vm/drop_caches; cat note"), await rootLevel()]).toEqual(["first", "diff"]);
    await restore("Run a copy");
    expect([await output(vm, "cat note"), await rootLevel()]).toEqual(["first", "memdiff"]);
  });
});
