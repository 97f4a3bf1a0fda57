// The Files panel, with real clicks and drags, and with stand-ins for the browser's own pickers.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { unzipSync } from "fflate";
import { expect, test } from "tabvisor/playwright";
import { output } from "../test/support/linux-checks.ts";
import { downloaded, dragFromDesktop, pick } from "./support/files.ts";
import { answer, openPanel } from "./support/page.ts";

test.use({ machine: { memory: "256M", keep: "root", shares: ["mem:", "mem:1M,tag=small"] } });

test("files go to the guest and come back, and none is lost unasked", async ({ page, vm }, info) => {
  const local = (name, content) => {
    mkdirSync(dirname(info.outputPath(name)), { recursive: true });
    writeFileSync(info.outputPath(name), content);
    return info.outputPath(name);
  };
  const inShare = (command) => output(vm, `cd /mnt/share; ${command}`);
  const panel = await openPanel(page, "Files");
  const [files, dialog] = [panel.getByRole("list", { name: "Files" }), page.getByRole("dialog")];
  const copied = () => expect(panel.getByRole("progressbar")).toHaveCount(0);
  const dropAtBottom = async (paths) => {
    const { x, y, width, height } = await page.getByRole("tabpanel").boundingBox();
    await dragFromDesktop(page, paths, { x: x + width / 2, y: y + height - 5 });
  };
  const project = dirname(dirname(local("project/sub/run", "#!/bin/sh\necho ran\n")));

  await test.step("a drop below the box or on the title adds the file, and the pickers add theirs", async () => {
    await dropAtBottom([local("<b>größe", "x".repeat(5_000_000))]);
    await expect(files).toContainText("<b>größe4.77 MiB");
    const { x, y } = await panel.getByRole("heading", { name: "Files" }).boundingBox();
    await dragFromDesktop(page, [local("tour.json", "{}")], { x: x + 5, y: y + 5 });
    await pick(page, "Add a folder", project);
    await pick(page, "Add files", [local("Makefile", "all:\n"), local("notes.txt", "mine")]);
    await expect(files).toContainText("notes.txt");
    await expect(dialog).toHaveCount(0);
    expect(await inShare("project/sub/run | tee project/log; wc -c < '<b>größe'; cat tour.json")).toBe("ran\n5000000\n{}");
  });

  await test.step("a taken name is asked about", async () => {
    await inShare("printf guest > notes.txt");
    const both = [info.outputPath("notes.txt"), local("fresh", "new")];
    for (const [choice, expected] of [
      ["Cancel", "notes.txt:guest"],
      ["Skip", "fresh:new\nnotes.txt:guest"],
      ["Keep both", "fresh:new\nnotes (2).txt:mine\nnotes.txt:guest"],
      ["Replace", "fresh:new\nnotes (2).txt:mine\nnotes.txt:mine"],
    ]) {
      await inShare("rm -f fresh");
      await pick(page, "Add files", both);
      await expect(dialog.getByRole("listitem")).toHaveText([/^notes.txt 5 B/]);
      await answer(page, choice);
      await copied();
      expect(await inShare("grep -sH . fresh notes* | sort")).toBe(expected);
    }
  });

  await test.step("a dropped folder is merged, and neither writes through a link nor replaces a folder unasked", async () => {
    local("project/out", "file");
    await inShare("mv project/sub elsewhere; echo guest > elsewhere/run; ln -s ../elsewhere project/sub; mkdir -p project/out/deep");
    await dropAtBottom([project]);
    await expect(dialog.getByRole("listitem")).toHaveCount(2);
    await expect(dialog).toContainText("project/out a folder, with all that it holds");
    await expect(dialog).toContainText("project/sub a link");
    await answer(page, "Replace");
    await copied();
    expect(await inShare("cat elsewhere/run project/log project/out; project/sub/run")).toBe("guest\nran\nfileran");
  });

  await test.step("a download keeps its name, and each entry of a ZIP has its own", async () => {
    await inShare(String.raw`cp /bin/busybox .; mkdir 'a\b' a_b; echo 1 > 'a\b/f'; echo 2 > a_b/f
      echo 3 > "$(printf 'a_b/\376')"; echo 4 > "$(printf 'a_b/\377')"`);
    expect(await downloaded(page, "Download Makefile")).toEqual({ name: "Makefile", bytes: Buffer.from("all:\n") });
    expect((await downloaded(page, "Download busybox")).name).toBe("busybox");
    const folder = unzipSync((await downloaded(page, "Download project")).bytes);
    expect(Object.keys(folder)).toEqual(["project/", "project/log", "project/out", "project/sub/", "project/sub/run"]);
    const all = unzipSync((await downloaded(page, "Download all")).bytes);
    expect(["a_b (2)/f", "a_b/f", "a_b/_", "a_b/_ (2)"].map((name) => `${Buffer.from(all[name])}`).join("")).toBe("1\n2\n3\n4\n");
  });

  await test.step("every entry of a large folder can be reached", async () => {
    await inShare("mkdir many; cd many; touch $(seq 1000 1519)");
    await files.getByRole("button", { name: "many/" }).click();
    await expect(panel).toContainText("1 to 500 of 520");
    await panel.getByRole("button", { name: "Next page" }).click();
    await expect(files.getByRole("listitem")).toHaveCount(20);
    expect((await downloaded(page, "Download 1519")).name).toBe("1519");
    await panel.getByRole("button", { name: "/mnt/share/" }).click();
  });

  await test.step("Delete asks first", async () => {
    await panel.getByRole("button", { name: "Delete project" }).click();
    await expect(dialog).toContainText("project and all that it holds");
    await dialog.getByRole("button", { name: "Delete" }).click();
    await expect(files).not.toContainText("project");
  });

  await test.step("a full share says what to do, and keeps the file that was to be replaced", async () => {
    await output(vm, "echo old > /mnt/small/big");
    await panel.getByLabel("Share").selectOption("small");
    await pick(page, "Add files", local("big", "x".repeat(2_000_000)));
    await answer(page, "Replace");
    await expect(page.getByRole("alert")).toContainText('Copying "big" failed: the share is full. Delete files');
    expect(await output(vm, "cd /mnt/small; ls -A; cat big")).toBe("big\nold");
  });

  await test.step("another share is asked about, with what would be lost, and a cancelled picker asks nothing", async () => {
    await panel.getByRole("button", { name: "Share the browser's storage" }).click();
    await expect(dialog).toContainText("/mnt/small: big");
    await expect(dialog).toContainText("/mnt/share: ");
    await answer(page, "Cancel");
    await page.evaluate(() => (window.showDirectoryPicker = () => Promise.reject(new DOMException("closed", "AbortError"))));
    await panel.getByRole("button", { name: "Share a folder" }).click();
    await page.evaluate(() => (window.showDirectoryPicker = () => Promise.reject(new DOMException("not now", "SecurityError"))));
    await panel.getByRole("button", { name: "Share a folder" }).click();
    await expect(page.getByText("did not let the page have the folder: not now")).toBeVisible();
    await expect(page.getByText("the folder: closed").or(dialog)).toHaveCount(0);
    expect(await output(vm, "cat /mnt/small/big")).toBe("old");
  });

  await test.step("a picked folder takes the shown share's place, and a kept root gets the guest's unsynced writes first", async () => {
    // A folder of the private file system has the same kind of handle as one that the user picks.
    await page.evaluate(async () => {
      window.picked = await (await navigator.storage.getDirectory()).getDirectoryHandle("picked", { create: true });
      await new Blob(["theirs"]).stream().pipeTo(await (await window.picked.getFileHandle("notes.txt", { create: true })).createWritable());
      window.showDirectoryPicker = async () => window.picked;
      window.before = window.tabvisor;
    });
    await panel.getByRole("button", { name: "Share a folder" }).click();
    await expect(dialog).toContainText('finds the folder "picked" at /mnt/small');
    await output(vm, "echo unsynced > /root/note");
    await answer(page, "Restart");
    await page.waitForFunction(() => window.tabvisor && window.tabvisor !== window.before);
    await panel.getByLabel("Share").selectOption("small");
    await pick(page, "Add files", info.outputPath("notes.txt"));
    await answer(page, "Keep both");
    await expect(page.getByText("added as notes (2).txt")).toBeVisible();
    const inGuest = await page.evaluate(() =>
      window.tabvisor.exec("cat /mnt/small/*; echo hello > /mnt/small/new; sync; ls /mnt; cat /root/note"),
    );
    expect(inGuest.stdout).toBe("minetheirsshare\nsmall\nunsynced\n");
    expect(await page.evaluate(async () => (await (await window.picked.getFileHandle("new")).getFile()).text())).toBe("hello\n");
  });
});
