// The Memory panel's slider, frozen snapshots and exports, and copying a file in, with real keys and clicks on one booted machine.
import { expect, test } from "tabvisor/playwright";
import { output } from "../test/support/linux-checks.ts";
import { answer, openPanel, replaceMachine, typeCommand, typeInto } from "./support/page.ts";

test.use({ machine: { memory: "256M", maxMemory: "512M" } });

test("the page changes the guest's memory, copies a file in, and freezes the guest @long", async ({ vm, page }) => {
  const total = async () => Number(await typeCommand(page, "awk '/MemTotal/ { print $2 }' /proc/meminfo")) / 1024;
  const first = await total();
  const dialog = page.getByRole("dialog");

  await test.step("the slider follows keys and clicks, and says when the guest refuses", async () => {
    const panel = await openPanel(page, "Memory");
    const slider = panel.getByRole("slider");
    await expect(slider).toBeEnabled();
    for (let press = 0; press < 4; press++) await slider.press("ArrowLeft");
    await expect(panel).toContainText("The guest has192 MiB");
    expect(await total()).toBe(first - 64);
    await slider.press("Home");
    await expect(panel).toContainText("The guest would not give up more");
    const { width, height } = await slider.boundingBox();
    await slider.click({ position: { x: width - 2, y: height / 2 } });
    await expect(panel).toContainText("The guest has512 MiB");
    expect(await total()).toBe(first + 256);
  });

  await test.step("a file goes to the guest's own disk, and is not replaced unasked", async () => {
    const panel = await openPanel(page, "Files");
    for (const text of ["first", "second"]) {
      await panel.getByRole("button", { name: "Copy to the guest's own disk" }).click();
      await dialog.getByLabel("Files on this computer").setInputFiles({ name: "note", mimeType: "text/plain", buffer: Buffer.from(text) });
      await typeInto(dialog.getByLabel("Folder in the guest"), "/srv/new\n");
      if (text === "first") await expect(dialog).toBeHidden();
    }
    await expect(dialog).toContainText("the file exists");
    await dialog.getByRole("button", { name: "Cancel" }).click();
    expect(await output(vm, "cat /srv/new/note")).toBe("first");
  });

  await test.step("an export and a snapshot freeze the guest, which can write again after a restore", async () => {
    await (await openPanel(page, "Storage")).getByRole("button", { name: "Export" }).click();
    await dialog.getByLabel("Freeze").check();
    await Promise.all([page.waitForEvent("download"), dialog.getByRole("button", { name: "Download" }).click()]);
    const panel = await openPanel(page, "Snapshots");
    await panel.getByLabel("Freeze").check();
    await panel.getByRole("button", { name: "Save" }).click();
    await expect.poll(() => vm.inspect("backup")).toMatchObject({ freezes: 2, frozen: false });
    await panel.getByRole("button", { name: "Restore", exact: true }).click();
    await replaceMachine(page, () => answer(page, "Restore"));
    expect(await typeCommand(page, "echo thawed > note; cat note")).toBe("thawed");
    expect(await total()).toBe(first + 256);
  });
});
