import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "tabvisor/playwright";
import { ROOT } from "../test/support/command.ts";
import { endLoad, progress, startLoad } from "../test/support/disk-load.ts";
import { openPanel } from "./support/page.ts";

const PATIENT = { timeout: 60_000 };

test.use({ machine: { paravisor: true, memory: "128M", disks: ["mem:8M"] } });

test("the paravisor is drawn, serviced and recovered under verified load", async ({ vm, page }) => {
  const panel = await openPanel(page, "Paravisor");
  const [relay, plot] = [panel.getByRole("group", { name: "The relay" }), page.getByRole("figure", { name: "Disk a second" })];
  const service = panel.getByRole("button", { name: "Service" });
  await startLoad(vm);
  await panel.getByRole("switch", { name: "Read the disk" }).check();
  await expect(relay.locator(".requests i").first()).toBeVisible(PATIENT);

  await test.step("a servicing brings a new worker, and its blackout shows on the plot", async () => {
    await service.click();
    await expect(relay).toContainText("worker 2", PATIENT);
    await expect(plot).toContainText(/Blackout.*s/);
    await expect(panel.getByRole("group", { name: "Log", exact: true })).toContainText("it has restored");
  });

  await test.step("an injected hang shows at once and ends in a recovery, and no count goes back", async () => {
    const counts = async () =>
      Array.from((await relay.textContent()).matchAll(/([\d,]+) (?:requests|reads|writes|direct)/g), ([, count]) =>
        Number(count.replaceAll(",", "")),
      );
    await progress(vm, 10);
    const before = await counts();
    await panel.getByRole("button", { name: "Inject a hang" }).click();
    await expect(panel.getByRole("status")).toContainText("Worker 2 does not answer");
    await expect(relay).toContainText("not answering");
    await expect(relay).toContainText("worker 3running");
    await expect(panel.getByRole("region", { name: "Dump" })).toContainText("has not answered");
    const after = await counts();
    expect(after).toHaveLength(5);
    after.forEach((count, index) => expect(count).toBeGreaterThanOrEqual(before[index]));
    // The host gets every request of the guest's but those of its negotiation, and more that are the paravisor's own.
    const guest = await vm.inspect("vmbus/channels/1/received");
    expect(await vm.inspect("paravisor/hostBus/channels/1/received")).toBeGreaterThan(guest - 100);
  });

  await test.step("a hang in a servicing ends in a dump, and the disks work again", async () => {
    await panel.getByRole("switch", { name: "Make servicing hang" }).check();
    const dump = panel.getByRole("region", { name: "Dump" });
    // On a busy host the watchdog may fire before the new worker has started.
    await expect(async () => {
      await service.click();
      await expect(panel.getByRole("alert")).toContainText(/watchdog fired.*saving/, { timeout: 10_000 });
    }).toPass(PATIENT);
    await expect(dump).toContainText("saving");
    const [download] = await Promise.all([page.waitForEvent("download"), dump.getByRole("button", { name: "Download" }).click()]);
    expect(JSON.parse(readFileSync(await download.path(), "utf8")).log.join()).toContain("it hangs");
    await expect(plot).toContainText("Recovery");
    await panel.getByRole("switch", { name: "Make servicing hang" }).uncheck();
    await progress(vm, 10);
  });

  await test.step("another build takes over, one that is missing does not, and a crash is survived", async () => {
    const source = readFileSync(join(ROOT, "lib/browser/paravisor-worker.js"), "utf8");
    const build = await page.evaluate((text) => URL.createObjectURL(new Blob([text], { type: "text/javascript" })), source);
    await vm.service({ build, deadlineMs: 60_000 });
    await expect(vm.service({ build: "missing.js" })).rejects.toThrow("did not load");
    const recoveries = await vm.inspect("paravisor/recoveries");
    await vm.update("paravisor/fault", "crash");
    await expect.poll(() => vm.inspect("paravisor/recoveries"), PATIENT).toBe(recoveries + 1);
    expect(await vm.inspect("paravisor/build")).toBe(build);
  });

  await panel.getByRole("switch", { name: "Read the disk" }).uncheck();
  expect(await endLoad(vm)).toBe("");
});
