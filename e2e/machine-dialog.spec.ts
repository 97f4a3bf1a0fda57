// The toolbar, the Machine dialog and the link show the machine as it is, and files go where they belong.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { expect, test } from "tabvisor/playwright";
import { Machine } from "../src/index.ts";
import { writeIgvm } from "../src/igvm.ts";
import { relocatableGuest } from "../src/loader/igvm/testing/files.ts";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { answer, drop, linkOf, openPanel, replaceMachine, state, tool, typeInto } from "./support/page.ts";

const kernel = tinyGuest(print("ready\r\n"), ECHO);
const field = (page, name) => page.getByRole("dialog").getByRole("textbox", { name, exact: true });

test.use({ machine: { kernel, memory: "128M" }, viewport: { width: 1280, height: 600 } });

test("after a restore, all show the restored machine, and its disks can be edited one by one", async ({ vm, page }) => {
  await vm.console.waitFor("ready");
  const saved = await Machine.start({ kernel, memory: "256M", disks: ["mem:1M", "mem:2M"] });
  const snapshot = new Uint8Array(await (await saved.save().finally(() => saved.stop())).arrayBuffer());
  await replaceMachine(page, () => drop(page.locator("body"), { "saved.tabvisor": snapshot }));
  await expect(page.locator(".summary")).toContainText("256 MiB · 2 disks");
  expect([linkOf(page).get("memory"), linkOf(page).getAll("disk")]).toEqual(["256M", ["mem:1M", "mem:2M"]]);

  await tool(page, "Machine").click();
  await expect(page.getByRole("dialog").getByLabel("Memory")).toHaveValue("256M");
  await typeInto(field(page, "Disk 1"), "mem:3Q\n");
  await expect(field(page, "Disk 2")).toHaveValue("mem:2M");
  await page.getByRole("dialog").evaluate((dialog) => dialog.scrollTo(0, 0));
  await expect(page.getByRole("dialog").getByRole("alert")).toBeInViewport({ ratio: 1 });
  await replaceMachine(page, () => typeInto(field(page, "Disk 1"), "mem:3M\n"));
  expect((await vm.config).disks).toEqual(["mem:3M", "mem:2M"]);

  await test.step("a disk and then UEFI keep the guest", async () => {
    await tool(page, "Machine").click();
    await answer(page, "Defaults");
    await typeInto(field(page, "Disk 1"), "mem:1M");
    await page.getByRole("combobox", { name: "Firmware" }).selectOption("uefi");
    await replaceMachine(page, () => answer(page, "Start"));
    expect(await vm.config).toMatchObject({ guest: "default", uefi: true, disks: ["mem:1M"] });
  });
});

test("a drop goes by the file's content, and by where it lands", async ({ vm, page }, info) => {
  execFileSync("qemu-img", ["create", "-q", "-f", "qcow2", info.outputPath("disk"), "1M"]);
  const disk = { "initramfs-test.qcow2": readFileSync(info.outputPath("disk")) };
  await vm.console.waitFor("ready");
  await drop(page.locator(".plots"), { "firmware.bin": writeIgvm(relocatableGuest()), ...disk });
  await expect(field(page, "IGVM file")).toHaveValue(/^firmware.bin/);
  await expect(field(page, "Disk 1")).toHaveValue(/^initramfs-test.qcow2/);
  await expect(field(page, "Initrd")).toHaveValue("");
  await drop(page.locator("body"), { "root.img": gzipSync("070701"), "system.qcow2": kernel });
  await expect(field(page, "Initrd")).toHaveValue(/^root.img/);
  await expect(field(page, "Kernel")).toHaveValue(/^system.qcow2/);
  await page.keyboard.press("Escape");

  await drop(await openPanel(page, "Storage"), disk);
  await expect(page.getByRole("dialog", { name: "Add a disk" })).toBeVisible();
  await answer(page, "Add");
  await expect(page.getByRole("listitem", { name: "LUN 0" })).toContainText(/Kept changes.*qcow2/);
});

test("a link's switches mean what they say, and what is unknown is named", async ({ vm, page }) => {
  await page.goto(`${page.url()}&mem=1G&present=0&kernel=${(await vm.config).kernel}&paravisor=no`);
  await expect(page.getByRole("alert")).toContainText('"mem" (did you mean memory?)');
  await expect(state(page)).toHaveText("Running");
  await expect(tool(page, "Present")).toHaveAttribute("aria-pressed", "false");
  expect((await vm.config).paravisor).toBe(false);
});
