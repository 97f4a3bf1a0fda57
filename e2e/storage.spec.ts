import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import { expect, test } from "tabvisor/playwright";
import { noise } from "../src/disk/testing/fakes.ts";
import { RangeServer } from "../src/disk/testing/range-server.ts";
import { output } from "../test/support/linux-checks.ts";
import { deviceOf, until } from "../test/support/storage.ts";
import { SPIN, tinyGuest } from "../test/support/tiny-guests.ts";
import { openPanel } from "./support/page.ts";

const CONTENT = noise(2 ** 20);
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");

/** Presses a button of the panel, fills in its dialog, and waits for that to succeed. */
async function useDialog(scope, button, action, fields = {}) {
  await scope.getByRole("button", { name: button }).click();
  const dialog = scope.page().getByRole("dialog");
  for (const [label, value] of Object.entries(fields)) {
    const field = dialog.getByLabel(label, { exact: label === "Disk" });
    if (Array.isArray(value)) await field.setInputFiles(value);
    else await (label === "Format" ? field.selectOption(value) : field.fill(value));
  }
  await dialog.getByRole("button", { name: action, exact: true }).click();
  await expect(dialog).toBeHidden({ timeout: 60_000 });
}

test("the panel adds, maps, breaks, resizes and exports a disk, and a full quota is told", async ({ page, vm, browserName }, info) => {
  test.slow();
  const [base, child] = [info.outputPath("base.raw"), info.outputPath("child.qcow2")];
  writeFileSync(base, CONTENT);
  execFileSync("qemu-img", ["create", "-f", "qcow2", "-b", base, "-F", "raw", child]);
  const panel = await openPanel(page, "Storage");
  await useDialog(panel, "Add a disk…", "Add", { "Or files": [base, child], "Keep its changes": "my/layer" });
  const card = panel.getByRole("listitem", { name: "LUN 1" });
  await expect(card.getByRole("list").getByRole("listitem")).toHaveText([/Kept changes/, /qcow2.*child.qcow2/, /raw.*base.raw/]);
  const device = await deviceOf(vm, 1);
  expect(await output(vm, `md5sum < ${device}`)).toContain(md5(CONTENT));
  await expect(card.locator("[data-format=diff]")).toHaveCount(0);
  await output(vm, `printf hello | dd of=${device} conv=fsync,notrunc`);
  await expect(card.locator("[data-format=diff]")).not.toHaveCount(0);

  await useDialog(card, "Faults…", "Apply", { "fail to read": "100-199" });
  expect((await vm.exec(`dd if=${device} of=/dev/null skip=150 count=1 iflag=direct`)).code).toBe(1);

  const download = page.waitForEvent("download");
  await useDialog(card, "Export…", "Download", { Format: "vhdx" });
  writeFileSync(base, Buffer.from(CONTENT).fill("hello", 0, 5));
  execFileSync("qemu-img", ["compare", "-F", "vhdx", base, await (await download).path()]);

  await useDialog(card, "Resize…", "Resize", { "New size": "64M" });
  await until(vm, `[ $(blockdev --getsize64 ${device}) = ${64 * 2 ** 20} ]`);
  // Only Chromium lets a test lower the quota of a page that is open.
  if (browserName !== "chromium") return;
  const session = await page.context().newCDPSession(page);
  await session.send("Storage.overrideQuotaForOrigin", { origin: new URL(page.url()).origin, quotaSize: 4 * 2 ** 20 });
  expect((await vm.exec(`dd if=/dev/zero of=${device} bs=1M seek=8 count=32 oflag=direct`)).stderr).toContain("Input/output error");
  await expect(page.getByText(/cannot write the layer my\/layer: the browser's storage (quota )?is full/)).toBeVisible();
  expect(await output(vm, `dd if=${device} count=1 iflag=direct | head -c 5`)).toBe("hello");

  await useDialog(card, "Remove…", "Remove");
  await expect(page.getByText(/The disk at LUN 1 has lost writes/)).toBeVisible();
  await useDialog(panel, "Delete my/layer", "Delete");
  await expect(panel.getByRole("row")).toHaveCount(0);
});

test.describe("with a guest that does nothing", () => {
  test.use({ machine: { kernel: tinyGuest(SPIN), memory: "128M" } });

  test("a cache of another origin's image is filled once, and has one user", async ({ page, vm, context }) => {
    const server = await RangeServer.start({ image: noise(8 * 2 ** 20) });
    // Without this header, the page learns the size by asking for the whole file and cancelling, and the server would count those bytes.
    server.intercept = (_, response) => {
      response.setHeader("Access-Control-Expose-Headers", "Content-Range");
      return false;
    };
    const read = (target) =>
      target.evaluate(
        async (disk) => {
          const image = await window.tabvisor.disks.export(await window.tabvisor.disks.add(disk), { format: "raw" });
          return [...new Uint8Array(await crypto.subtle.digest("SHA-1", await image.arrayBuffer()))];
        },
        `cache:kept:${server.url("image")}`,
      );
    try {
      const expected = [
        ...createHash("sha1")
          .update(noise(8 * 2 ** 20))
          .digest(),
      ];
      const home = page.url();
      expect(await read(page)).toEqual(expected);
      const other = await context.newPage();
      await other.goto(home);
      await other.waitForFunction("window.tabvisor");
      await expect(read(other)).rejects.toThrow(/in use by another disk, machine or tab/);
      await vm.stop();
      server.bytesSent = 0;
      expect(await read(other)).toEqual(expected);
      expect(server.bytesSent).toBeLessThan(2 ** 20);
    } finally {
      server.close();
    }
  });
});

test("the switch keeps the guest's changes for the next visit, until a reset", { tag: "@long" }, async ({ page, tabvisorServer }) => {
  test.slow();
  const exec = async (command) => {
    await page.waitForFunction("window.tabvisor?.state === 'running'", null, { timeout: 60_000 });
    return page.evaluate(async (line) => (await window.tabvisor.exec(line)).stdout, command);
  };
  const restartBy = async (control, action) => {
    await page.evaluate("window.before = window.tabvisor; undefined");
    await control.click();
    await page.getByRole("dialog").getByRole("button", { name: action }).click();
    await page.waitForFunction("window.tabvisor && window.tabvisor !== window.before", null, { timeout: 60_000 });
  };
  const url = `${tabvisorServer.url}?offline=0&panel=storage`;
  await page.goto(url);
  await page.getByRole("switch").waitFor();
  await restartBy(page.getByRole("switch"), "Restart");
  await exec("echo kept > /root/note; sync");
  await page.goto(url);
  expect(await exec("cat /root/note")).toBe("kept\n");
  await restartBy(page.getByRole("button", { name: "Reset…" }), "Reset");
  expect(await exec("ls /root/note || echo gone")).toBe("gone\n");
  await expect(page.getByRole("switch")).toBeChecked();
});

test("a disk on another origin works behind a redirect, with a signature, a busy server and no exposed headers", async ({ page, vm }) => {
  const [front, store] = await Promise.all([RangeServer.start({}), RangeServer.start({ disk: CONTENT })]);
  try {
    let [signature, refusals] = ["SECRET1", 5];
    front.intercept = (_, response) => response.writeHead(302, { Location: store.url(`disk?sig=${signature}`) }).end();
    store.intercept = ({ url }, response) =>
      (refusals-- > 0 || !url.endsWith(signature)) && response.writeHead(refusals < 0 ? 403 : 429).end();
    const lun = await vm.disks.add(`diff:signed:${front.url("disk?key=SECRET,a:b")}`);
    signature = "SECRET2";
    expect(await output(vm, `md5sum < ${await deviceOf(vm, lun)}`)).toContain(md5(CONTENT));
    await expect((await openPanel(page, "Storage")).getByRole("listitem", { name: `LUN ${lun}` })).toContainText(/raw.*disk/);
    expect((await page.content()) + JSON.stringify(await vm.inspect())).not.toContain("SECRET");
  } finally {
    front.close();
    store.close();
  }
});

test.describe("with a DVD drive", () => {
  test.use({ machine: { disks: ["mem:1M,dvd"] } });

  test("the disk plot shows what the guest reads", async ({ page, vm }) => {
    const plot = page.getByRole("figure", { name: "Disk a second" }).getByRole("img");
    await expect(async () => {
      await output(vm, "dd if=/dev/sda of=/dev/null bs=64k count=32 iflag=direct");
      await expect(plot).toHaveAttribute("aria-label", /: [1-9]/, { timeout: 2000 });
    }).toPass({ timeout: 60_000 });
  });
});
