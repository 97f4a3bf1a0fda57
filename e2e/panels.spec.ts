// The Inspect, Trace, Memory and VMBus panels, with real keys and clicks on one booted machine.
import { expect, test } from "tabvisor/playwright";
import { output } from "../test/support/linux-checks.ts";
import { openPanel, typeInto } from "./support/page.ts";

test.use({ machine: { memory: "256M" } });

test("the panels show the machine as it is, and apply only what is entered", async ({ vm, page }) => {
  const { keyboard } = page;
  const findField = async (path) => {
    const panel = await openPanel(page, "Inspect");
    await typeInto(panel.getByRole("searchbox"), path);
    return panel.getByLabel(path);
  };

  await test.step("a number applies at Enter or Tab, and Escape drops it", async () => {
    await vm.update("rtc/offsetMs", 3_600_000);
    const field = await findField("rtc/offsetMs");
    await typeInto(field, "7200000");
    await expect(field).toHaveValue("7200000");
    expect(await vm.inspect("rtc/offsetMs")).toBe(3_600_000);
    await keyboard.press("Enter");
    await expect.poll(() => vm.inspect("rtc/offsetMs")).toBe(7_200_000);
    await typeInto(field, "99");
    await keyboard.press("Escape");
    await keyboard.press("Tab");
    await expect(field).toHaveValue("7200000");
    expect(await vm.inspect("rtc/offsetMs")).toBe(7_200_000);
    await typeInto(field, "0");
    await keyboard.press("Tab");
    await expect.poll(() => vm.inspect("rtc/offsetMs")).toBe(0);
  });

  await test.step("the arrow keys pass over choices without applying them", async () => {
    const field = await findField("log/level");
    const before = await vm.inspect("log/level");
    await field.focus();
    await keyboard.press("ArrowDown");
    await expect(field).not.toHaveValue(before);
    expect(await vm.inspect("log/level")).toBe(before);
    await keyboard.press("Enter");
    await expect.poll(() => vm.inspect("log/level")).toBe(await field.inputValue());
    await field.selectOption(before);
    await expect.poll(() => vm.inspect("log/level")).toBe(before);
  });

  await test.step("every match of a search can be reached", async () => {
    const panel = await openPanel(page, "Inspect");
    await typeInto(panel.getByRole("searchbox"), "e");
    await panel.getByRole("button", { name: "Last page" }).click();
    await expect(panel.getByLabel("log/level")).toBeVisible();
  });

  await test.step("every event of the trace can be reached, and a new capacity keeps those that fit", async () => {
    let panel = await openPanel(page, "Trace");
    await panel.getByRole("button", { name: "Record" }).click();
    await expect(panel.getByRole("button", { name: "Stop" })).toBeVisible();
    await output(vm, "dd if=/dev/sda of=/dev/null bs=512 skip=7000 count=700 iflag=direct");
    await panel.getByRole("button", { name: "Stop" }).click();
    await typeInto(panel.getByRole("searchbox"), "read 1 sector");
    await panel.getByRole("button", { name: "Show earlier events" }).click();
    await expect(panel.getByText("LBA 7699,")).toBeInViewport();
    await panel.getByRole("button", { name: "First page" }).click();
    await expect(panel.getByText("LBA 7000,")).toBeAttached();
    await panel.getByRole("button", { name: "Follow the latest" }).click();
    await expect(panel.getByRole("listitem")).toHaveCount(60);

    const events = await vm.trace.events();
    const field = await findField("trace/capacity");
    for (const capacity of [100_000, 250]) {
      await typeInto(field, `${capacity}\n`);
      await expect.poll(() => vm.inspect("trace/capacity")).toBe(capacity);
      expect(await vm.trace.events()).toEqual(events.slice(-capacity));
    }
    panel = await openPanel(page, "Trace");
    await expect(panel).toContainText("250 kept");
  });

  const written = () => vm.inspect("memory/usage/written/bytes");
  const memory = await openPanel(page, "Memory");
  const shownMiB = async () => Number(/Written ([\d.]+) MiB/.exec(await memory.textContent())?.[1]);

  await test.step("a snapshot does not change what Memory says was written", async () => {
    await output(
      vm,
      "mount -t tmpfs -o size=120m none /mnt; dd if=/dev/zero bs=1M count=1 | tr '\\0' x > /tmp/x; for i in $(seq 110); do cat /tmp/x; done > /mnt/fill",
    );
    await page.getByRole("button", { name: "Pause" }).click();
    await expect.poll(() => vm.inspect("partition/running")).toBe(false);
    const before = await written();
    await page.evaluate(async () => void (window.saved = await window.tabvisor.save()));
    expect(await written()).toBeGreaterThanOrEqual(before);
    await openPanel(page, "VMBus");
    await openPanel(page, "Memory");
    await expect.poll(shownMiB).toBeGreaterThan(130);
  });

  await test.step("a reset starts Memory afresh, and the bus's counts go on together", async () => {
    const before = await vm.inspect("vmbus/channels/1");
    await page.getByRole("button", { name: "Reset", exact: true }).click();
    await expect.poll(() => vm.inspect("memory/usage/written/bytes")).toBeLessThan(120 * 2 ** 20);
    await expect.poll(shownMiB).toBeLessThan(120);
    await output(vm, "true");
    const { accessed, code } = await vm.inspect("memory/usage");
    expect(accessed.bytes).toBeLessThan(120 * 2 ** 20);
    expect([...code.map].filter((level, block) => level !== "0" && accessed.map[block] === "0")).toEqual([]);
    const after = await vm.inspect("vmbus/channels/1");
    for (const count of ["received", "sent", "signalsReceived", "signalsSent"]) expect(after[count]).toBeGreaterThan(before[count]);
    expect(await vm.inspect("storage/requests")).toBeGreaterThan(await vm.inspect("storage/luns/0/reads"));
  });

  await test.step("what was loaded at boot is apart from the pages that are in use", async () => {
    const [now, atBoot] = [/hypervisor now/, /at boot/].map((name) => memory.getByRole("table", { name }));
    await expect(now).toContainText("hypercall page");
    await expect(atBoot).toContainText("kernel");
    await expect(now).not.toContainText("kernel");
  });

  await test.step("a restored machine has memory that is still in its snapshot, which is no part of its next boot", async () => {
    const [restored, afterReset] = await page.evaluate(async () => {
      const copy = await window.tabvisor.constructor.restore(window.saved);
      const first = await copy.inspect("memory/usage");
      await copy.reset();
      await copy.pause();
      // A save loads the rest of the snapshot.
      await copy.save();
      return [first, await copy.inspect("memory/usage").finally(() => copy.stop())];
    });
    expect(restored.inSnapshot.bytes + restored.written.bytes).toBeGreaterThan(130 * 2 ** 20);
    expect(afterReset.inSnapshot.bytes + afterReset.written.bytes).toBeLessThan(120 * 2 ** 20);
  });
});
