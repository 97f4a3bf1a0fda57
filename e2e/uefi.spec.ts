import { execFileSync } from "node:child_process";
import { expect, test } from "tabvisor/playwright";
import { secureBootDemo } from "../src/machine/secure-boot-demo.ts";
import { SPIN, tinyGuest } from "../test/support/tiny-guests.ts";
import { expectPrompt, openPanel, state, typeInto } from "./support/page.ts";

test.use({ machine: { kernel: tinyGuest(SPIN), memory: "256M" } });

/** The host's efibootmgr with its libraries, but for the C library, which the guest has. */
function efibootmgrArchive() {
  const program = execFileSync("sh", ["-c", "command -v efibootmgr"], { encoding: "utf8" }).trim();
  const libraries = execFileSync("ldd", [program], { encoding: "utf8" }).match(/\/\S+\/lib(efi|popt)\S+/g);
  return execFileSync("tar", ["-ch", "--transform", "s|.*/||", program, ...libraries], { stdio: "pipe" });
}

async function dropAndStart(page, names) {
  const dataTransfer = await page.evaluateHandle(async (wanted) => {
    const transfer = new DataTransfer();
    for (const name of wanted) transfer.items.add(new File([await (await fetch(`given/${name}`)).blob()], name));
    return transfer;
  }, names);
  await page.locator("body").dispatchEvent("drop", { dataTransfer });
  const dialog = page.getByRole("dialog");
  await expect(dialog.getByRole("combobox", { name: "Firmware" })).toHaveValue("secure");
  await expect(dialog.getByRole("textbox", { name: "Keep UEFI's variables as" })).toHaveValue(names[0]);
  await dialog.getByRole("button", { name: "Start", exact: true }).click();
  return openPanel(page, "UEFI");
}

test("a dropped EFI disk boots with Secure Boot, and its variables outlast the page", async ({ vm, page }) => {
  const disks = (await secureBootDemo()).disks.map(({ files }) => files[0]);
  const names = disks.map(({ name }) => name);
  for (const disk of disks)
    await page.context().route(`**/given/${disk.name}`, async (route) => route.fulfill({ body: Buffer.from(await disk.arrayBuffer()) }));
  await vm.pause();
  await expect(await openPanel(page, "UEFI")).toContainText("This machine has no firmware");
  let panel = await dropAndStart(page, names);
  const chain = () => panel.getByRole("list", { name: "Chain of trust" });
  const entry = () => panel.getByRole("table", { name: "Boot entries" }).getByRole("row", { name: /<b>Mine/ });

  await test.step("the panel shows why shim may run", async () => {
    await expectPrompt(page);
    await expect(chain()).toContainText(/Allowed.*BOOTX64.EFI.*Microsoft Corporation UEFI CA 2011 · in db.*Debian Secure Boot CA/i);
  });

  await test.step("and an entry that efibootmgr adds", async () => {
    const script = [
      "mkdir /tmp/tools && cd /tmp/tools",
      "base64 -d | tar x",
      "(modprobe efivarfs; grep -q efivarfs /proc/mounts || mount -t efivarfs none /sys/firmware/efi/efivars)",
      String.raw`LD_LIBRARY_PATH=. ./efibootmgr -c -d /dev/sda -p 1 -L '<b>Mine' -l '\EFI\BOOT\BOOTX64.EFI'`,
    ].join(" && ");
    await expect.poll(() => vm.inspect("exec/connected")).toBe(true);
    expect(await vm.exec(script, { stdin: efibootmgrArchive().toString("base64") })).toMatchObject({ code: 0, stderr: "" });
    await expect(entry()).toContainText(/HD\(1,GPT,.*BOOTX64.EFI/);
  });

  await test.step("which is used after a reload", async () => {
    await page.reload();
    await expect(state(page)).toBeVisible();
    panel = await dropAndStart(page, names);
    await expect(entry()).toContainText("This boot");
    await expect(chain()).toContainText("Allowed");
  });

  await test.step("a hash that is enrolled in dbx stops the next boot", async () => {
    const hash = await chain().getByTitle("Authenticode SHA-256").first().textContent();
    await panel.getByRole("button", { name: "Enrol…" }).click();
    await page.getByRole("combobox", { name: "List" }).selectOption("dbx");
    await page.getByRole("textbox", { name: "Or an image's SHA-256" }).fill(hash);
    await page.getByRole("dialog").getByRole("button", { name: "Enrol", exact: true }).click();
    await expect(page.getByRole("dialog")).toBeHidden();
    await page.evaluate(() => window.tabvisor.reset());
    await expect(chain()).toContainText(/Refused.*Its hash is in dbx/);
    await expect.poll(() => page.evaluate(() => window.tabvisor.state)).toBe("crashed");
  });

  await test.step("until dbx is deleted", async () => {
    await panel.getByRole("button", { name: "Delete dbx" }).click();
    await page.getByRole("dialog").getByRole("button", { name: "Delete", exact: true }).click();
    await expect(panel.getByRole("button", { name: "Delete dbx" })).toBeHidden();
    await expect(chain()).toContainText("Refused");
    await page.evaluate(() => window.tabvisor.reset());
    await expect(chain()).toContainText("Allowed");
  });
});

test("a layer keeps the variables of its machine, until it is deleted", async ({ page, tabvisorServer }) => {
  const visit = async (query) => {
    await page.goto(`${tabvisorServer.url}?offline=0&memory=128M&uefi=1&${query}`);
    await page.waitForFunction("window.tabvisor?.state === 'crashed'", null, { timeout: 100_000 });
  };
  const stores = () =>
    page.evaluate(async () =>
      Array.fromAsync((await (await navigator.storage.getDirectory()).getDirectoryHandle("tabvisor-nvram")).keys()),
    );
  await visit("disk=diff:system:mem:1M");
  await page.evaluate(() => window.tabvisor.nvram.enrol("dbx", new TextEncoder().encode("ab".repeat(32))));
  for (const disk of ["diff:system:mem:1M", "memdiff:diff:system:mem:1M"]) {
    await visit(`disk=${disk}`);
    expect(await page.evaluate(async () => (await window.tabvisor.nvram.get("dbx"))?.at(-1))).toBe(0xab);
  }
  expect(await stores()).toHaveLength(1);

  await visit("disk=mem:1M");
  await (await openPanel(page, "Storage")).getByRole("button", { name: "Delete system" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Delete", exact: true }).click();
  await expect.poll(stores).toEqual([]);
});

test("each demo leads to the other, and a reload keeps the demo and its keys", async ({ vm, page }) => {
  await vm.pause();
  const panel = await openPanel(page, "UEFI");
  const chain = panel.getByRole("list", { name: "Chain of trust" });
  const demo = (name) => panel.getByRole("button", { name });
  await demo("Boot with Secure Boot").click();
  await expect(chain).toContainText("Allowed");
  const hash = await chain.getByTitle("Authenticode SHA-256").first().textContent();
  await panel.getByRole("button", { name: "Enrol…" }).click();
  await page.getByRole("combobox", { name: "List" }).selectOption("dbx");
  await typeInto(page.getByRole("textbox", { name: "Or an image's SHA-256" }), hash);
  await page.keyboard.press("Enter");
  await expect(page.getByRole("dialog")).toBeHidden();

  page.on("dialog", (dialog) => dialog.accept());
  await page.reload();
  await expect(chain).toContainText(/Refused.*Its hash is in dbx/);
  await expect(page).toHaveURL(/demo=secure-boot/);
  await expect(page).not.toHaveURL(/local=|disk=/);

  await demo("With one byte changed").click();
  await expect(chain).toContainText(/Refused.*changed after/);
  await expect(page).toHaveURL(/demo=tampered-loader/);
  await demo("Boot with Secure Boot").click();
  await expect(chain).toContainText("Its hash is in dbx");
});
