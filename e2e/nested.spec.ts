import { expect, test } from "tabvisor/playwright";
import { inChild, startChild } from "../test/support/nested.ts";
import { openPanel, screen, state } from "./support/page.ts";

test.use({ machine: { guest: "mshv", memory: "768M" } });

test("QEMU boots a child, the Partitions panel draws it, and it moves to another tab @long", async ({ vm, page, context }, info) => {
  test.setTimeout(600_000);
  const panel = await openPanel(page, "Partitions");
  await expect(panel).toContainText("The guest has no children now");
  await startChild(vm);
  expect(await inChild(vm, "nproc; cat /sys/class/scsi_host/host0/proc_name")).toBe("2\nvirtio_scsi");
  await inChild(vm, "head -c 8m /dev/urandom | tee on-disk > /dev/shm/in-ram; md5sum on-disk /dev/shm/in-ram > sums; sync");
  await inChild(vm, "(while md5sum -cs sums; do :; done &)");
  const child = panel.getByRole("region", { name: "Child 2" });
  await expect(child.getByRole("row")).toHaveCount(3);
  await expect(child).toContainText("Mapped 256 MiB");
  await page.screenshot({ path: info.outputPath("partitions.png") });

  const snapshots = await openPanel(page, "Snapshots");
  const [tab] = await Promise.all([context.waitForEvent("page"), snapshots.getByRole("button", { name: "Move to a new tab" }).click()]);
  await expect(state(tab)).toHaveText("Running", { timeout: 240_000 });
  await page.close();
  await tab.keyboard.type("clear; echo 3 > /proc/sys/vm/drop_caches; md5sum -cs sums && echo intact-on-$(nproc)-$(uname -r)\n");
  await expect(screen(tab)).toContainText(/intact-on-2-.*-cloud-amd64/);
  await expect((await openPanel(tab, "Partitions")).getByRole("region", { name: "Child 2" })).toContainText("active");
});
