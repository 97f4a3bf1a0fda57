// The page loses none of a user's work unasked.
import { truncateSync, writeFileSync } from "node:fs";
import { expect, test } from "tabvisor/playwright";
import { noise } from "../src/disk/testing/fakes.ts";
import { ECHO, print, tinyGuest } from "../test/support/tiny-guests.ts";
import { answer, drop, linkOf, openPanel, reload, replaceMachine, screen, state, tool, typeCommand, typeInto } from "./support/page.ts";

const dialogOf = (page) => page.getByRole("dialog");
const keepSwitch = (page, lun) => page.getByRole("listitem", { name: `LUN ${lun}` }).getByRole("switch");

async function addDisk(page, disk, layer = "") {
  await (await openPanel(page, "Storage")).getByRole("button", { name: "Add a disk…" }).click();
  await typeInto(dialogOf(page).getByLabel("Disk", { exact: true }), disk);
  await typeInto(dialogOf(page).getByLabel("Keep its changes"), layer);
  await page.keyboard.press("Enter");
}

async function saveSnapshot(page, name) {
  const panel = await openPanel(page, "Snapshots");
  await typeInto(panel.getByLabel("Snapshot name"), `${name}\n`);
  await expect(panel.getByRole("listitem", { name })).toBeVisible();
}

async function restoreSnapshot(page, name) {
  await (await openPanel(page, "Snapshots")).getByRole("listitem", { name }).getByRole("button", { name: "Restore" }).click();
}

/** The start of a disk, as the machine has it. */
function startOf(page, lun, length) {
  return page.evaluate(
    async ([at, end]) => (await window.tabvisor.disks.export(at, { format: "raw" })).slice(0, end).text(),
    [lun, length],
  );
}

test("a power cut keeps the machine, and an export while paused has the unsynced writes", async ({ vm, page }) => {
  await addDisk(page, "mem:1M");
  await typeCommand(page, "until [ -b /dev/sdb ]; do sleep 0.1; done; echo root > note; echo share > /mnt/share/note; sync");
  await vm.trace.start();

  await test.step("an export", async () => {
    // A block device's cache is written out when its last user closes it, so the shell holds this one open.
    await typeCommand(page, "exec 7<> /dev/sdb; echo unsynced >&7");
    await tool(page, "Pause").click();
    await page.getByRole("listitem", { name: "LUN 1" }).getByRole("button", { name: "Export…" }).click();
    await dialogOf(page).getByLabel("Format").selectOption("raw");
    await Promise.all([page.waitForEvent("download"), answer(page, "Download")]);
    expect(await startOf(page, 1, 8)).toBe("unsynced");
    await expect(state(page)).toHaveText("Paused");
    await tool(page, "Run").click();
  });

  await tool(page, "Power off").dblclick();
  await expect(state(page)).toHaveText("Off");
  await expect(page.getByRole("listitem", { name: "LUN 1" })).toBeVisible();
  expect(await vm.trace.events()).not.toEqual([]);
  await test.step("and once during a boot", async () => {
    await tool(page, "Power on").click();
    await tool(page, "Power off").click();
    await expect(page.locator(".banner")).toContainText("The power has been cut");
    await tool(page, "Power on").click();
    await expect(state(page)).toHaveText("Running");
  });
  await vm.exec("true");
  expect(await typeCommand(page, "cat note /mnt/share/note")).toBe("root\nshare");
  expect(await startOf(page, 1, 8)).toBe("unsynced");

  await page.getByRole("button", { name: "Only in memory" }).click();
  await expect(dialogOf(page).getByRole("listitem")).toHaveText([/root disk/, /LUN 1/, /\/mnt\/share: note/, /running programs/]);
  await page.keyboard.press("Escape");
  expect(await reload(page)).toBe(true);
});

test("Keep carries the changes over, and its switch and the link follow each restore", { tag: "@firefox" }, async ({ vm, page }) => {
  await typeCommand(page, "echo first > note");
  await saveSnapshot(page, "unkept");
  await openPanel(page, "Storage");
  await keepSwitch(page, 0).click();
  await replaceMachine(page, () => answer(page, "Restart"));
  await expect(keepSwitch(page, 0)).toBeChecked();
  await expect(page.getByRole("region", { name: "Storage" })).toContainText(/storage (is )?persistent(:|,)/);
  expect(await typeCommand(page, "cat note; sync")).toBe("first");

  await test.step("a snapshot of the kept machine takes the layer over from it", async () => {
    await tool(page, "Pause").click();
    await saveSnapshot(page, "with a layer");
    await tool(page, "Run").click();
    await typeCommand(page, "echo second > note; sync");
    await restoreSnapshot(page, "with a layer");
    await answer(page, "Restore");
    await expect(dialogOf(page)).toContainText("has moved on");
    await answer(page, "Cancel");
    expect(await typeCommand(page, "echo third >> note; sync; cat note")).toBe("second\nthird");
    await restoreSnapshot(page, "with a layer");
    await answer(page, "Restore");
    await replaceMachine(page, () => answer(page, "Take the disk back"));
    expect(await typeCommand(page, "cat note; echo kept > note")).toBe("first");
    expect(linkOf(page).get("keep")).toBe("default root");
  });

  await restoreSnapshot(page, "unkept");
  await expect(dialogOf(page)).toContainText('does not keep its changes in "default root"');
  await replaceMachine(page, () => answer(page, "Restore"));
  await openPanel(page, "Storage");
  await expect(keepSwitch(page, 0)).not.toBeChecked();
  expect([linkOf(page).get("keep"), await vm.config]).toEqual([null, expect.not.objectContaining({ keep: "default root" })]);
  await replaceMachine(page, () => page.getByRole("button", { name: "Boot default root" }).click());
  expect(await typeCommand(page, "cat note")).toBe("kept");
});

test("a dropped image and a named layer keep their writes, and come back", async ({ vm, page }) => {
  const image = { "initramfs-test.img": noise(2 ** 16) };
  await addDisk(page, "mem:64M", "work");
  await expect(dialogOf(page)).toBeHidden();
  await page.getByRole("button", { name: "Add a disk…" }).click();
  await drop(dialogOf(page), image);
  await expect(dialogOf(page).getByLabel("Or files")).toHaveValue(/initramfs-test/);
  await answer(page, "Add");
  await expect(keepSwitch(page, 2)).toBeChecked();
  await typeCommand(page, "until [ -b /dev/sdb -a -b /dev/sdc ]; do sleep 0.1; done; echo named > /dev/sdb; echo dropped > /dev/sdc; sync");
  await expect(page.getByRole("alert")).toHaveCount(0);

  await reload(page);
  await expect(page.getByRole("alert")).toContainText("needs files that a link cannot carry (initramfs-test.img)");
  await expect(keepSwitch(page, 1)).toBeChecked();
  expect(await startOf(page, 1, 5)).toBe("named");
  await drop(page.locator(".plots"), image);
  await replaceMachine(page, () => answer(page, "Start"));
  expect(await startOf(page, 2, 7)).toBe("dropped");

  await test.step("a removed disk leaves the link, and one click attaches its layer again", async () => {
    for (const lun of [1, 2]) {
      await page
        .getByRole("listitem", { name: `LUN ${lun}` })
        .getByRole("button", { name: "Remove…" })
        .click();
      await answer(page, "Remove");
      await expect(dialogOf(page)).toBeHidden();
    }
    expect([linkOf(page).get("disk"), linkOf(page).get("local")]).toEqual([null, null]);
    await reload(page);
    await expect(page.getByRole("row", { name: /^work/ })).toContainText("on an empty disk of 64 MiB");
    await page.getByRole("button", { name: "Attach work" }).click();
    await expect.poll(() => linkOf(page).getAll("disk")).toEqual(["diff:work:mem:64M"]);
    await page.getByRole("button", { name: /Attach initramfs-test/ }).click();
    await drop(dialogOf(page), image);
    await answer(page, "Continue");
    await expect(keepSwitch(page, 2)).toBeChecked();
    expect([await startOf(page, 1, 5), await startOf(page, 2, 7)]).toEqual(["named", "dropped"]);
    expect((await vm.config).disks).toHaveLength(2);
  });
});

test.describe("with a guest that echoes", () => {
  test.use({ machine: { kernel: tinyGuest(print("ready\r\n"), ECHO), memory: "128M" } });

  test("a snapshot asks for the large disk that it only names", async ({ vm, page }, info) => {
    const path = info.outputPath("large.img");
    writeFileSync(path, "large");
    truncateSync(path, 300 * 2 ** 20);
    await (await openPanel(page, "Storage")).getByRole("button", { name: "Add a disk…" }).click();
    await dialogOf(page).getByLabel("Or files").setInputFiles(path);
    await answer(page, "Add");
    await saveSnapshot(page, "large");
    await replaceMachine(page, () => restoreSnapshot(page, "large"));

    await reload(page);
    await restoreSnapshot(page, "large");
    await answer(page, "Continue");
    await expect(dialogOf(page).getByRole("alert")).toHaveText("large.img is still missing.");
    const [chooser] = await Promise.all([
      page.waitForEvent("filechooser"),
      dialogOf(page)
        .getByRole("button", { name: /Choose/ })
        .click(),
    ]);
    await chooser.setFiles(path);
    await replaceMachine(page, () => answer(page, "Continue"));
    expect((await vm.disks.list())[0].levels.map(({ format }) => format)).toEqual(["diff", "raw"]);

    await test.step("the switch of a dropped disk works both ways, and the picker of a large export can be cancelled", async () => {
      await openPanel(page, "Storage");
      for (const checked of [false, true]) {
        await keepSwitch(page, 0).click();
        await replaceMachine(page, () => answer(page, "Restart"));
        await expect(keepSwitch(page, 0)).toBeChecked({ checked });
      }
      await vm.disks.resize(0, "3G");
      await page.evaluate(() => {
        const picks = [
          () => Promise.reject(new DOMException("cancelled", "AbortError")),
          async (name) => (await navigator.storage.getDirectory()).getFileHandle(name, { create: true }),
        ];
        window.showSaveFilePicker = ({ suggestedName }) => picks.shift()(suggestedName);
      });
      await expect(page.getByRole("listitem", { name: "LUN 0" })).toContainText("3 GiB");
      await page.getByRole("button", { name: "Export…" }).click();
      await dialogOf(page).getByLabel("Format").selectOption("raw");
      await answer(page, "Download");
      await expect(dialogOf(page)).toBeHidden();
      await page.getByRole("button", { name: "Export…" }).click();
      await dialogOf(page).getByLabel("Format").selectOption("raw");
      await answer(page, "Download");
      await expect(dialogOf(page)).toContainText("may have unsynced writes");
      await answer(page, "Cancel");
      await expect(page.getByRole("alert")).toHaveCount(0);
    });
  });

  test("no mistake ends the running machine, and a good machine asks first", async ({ vm, page }) => {
    const snapshot = new Uint8Array(await (await vm.save()).arrayBuffer());
    await page.keyboard.type("my work\n");
    await page.evaluate(() => void (window.mine = window.tabvisor));
    await tool(page, "Machine").click();
    const disk = dialogOf(page).getByRole("textbox", { name: "Disk 1" });
    for (const [typed, message] of [
      ["1G", "For an empty disk of that size, write mem:1G"],
      ["typo.vhdx", /404.*Check the address/],
      ["http://127.0.0.1:1/disk", "cannot be reached"],
    ]) {
      await typeInto(disk, `${typed}\n`);
      await expect(dialogOf(page).getByRole("alert")).toContainText(message);
    }
    await typeInto(disk, "");
    await drop(page.locator("body"), { "disk.vmdk": Buffer.concat([Buffer.from("KDMV"), Buffer.alloc(1020)]) });
    await expect(
      dialogOf(page)
        .getByRole("textbox", { name: /Disk \d/ })
        .nth(1),
    ).toHaveValue(/disk.vmdk/);
    await answer(page, "Start");
    await expect(dialogOf(page).getByRole("alert")).toContainText("VMDK format");

    await test.step("a machine that fails only as it starts", async () => {
      await dialogOf(page).getByRole("button", { name: "Remove: Disk 2" }).click();
      await typeInto(dialogOf(page).getByRole("textbox", { name: "Kernel" }), "icon.svg\n");
      await expect(dialogOf(page)).toContainText("running programs");
      await answer(page, "Start");
      await expect(dialogOf(page).getByRole("alert")).toContainText("icon.svg");
      await page.keyboard.press("Escape");
    });

    await drop(page.locator("body"), { "no extension": snapshot });
    await expect(dialogOf(page)).toContainText("running programs");
    await page.keyboard.press("Escape");
    await page.locator(".console .screen").click();
    await page.keyboard.type("goes on");
    await expect(screen(page)).toContainText("goes on");
    expect(await page.evaluate(() => window.mine === window.tabvisor)).toBe(true);
  });

  test("a link whose disk another tab holds stays in the address bar", async ({ vm, page, context }) => {
    await vm.disks.add("diff:held:mem:1M");
    const other = await context.newPage();
    await other.goto(page.url());
    await expect(dialogOf(other)).toContainText("in use by another tab");
    await answer(other, "Cancel");
    await expect(state(other)).toHaveText("Not started");
    expect(linkOf(other).get("disk")).toBe("diff:held:mem:1M");
    await tool(page, "Power off").click();
    await expect(state(page)).toHaveText("Off");
    await other.getByRole("button", { name: "Try again" }).click();
    await expect(state(other)).toHaveText("Running");
    expect(await reload(other)).toBe(false);
  });
});
