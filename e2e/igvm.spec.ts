import { expect, test } from "tabvisor/playwright";
import { writeIgvm } from "../src/igvm.ts";
import { confidentialFile, relocatableGuest } from "../src/loader/igvm/testing/files.ts";
import { SPIN, tinyGuest } from "../test/support/tiny-guests.ts";
import { drop, screen } from "./support/page.ts";

const panel = (page) => page.locator(".panel-igvm");

test.use({ machine: { kernel: tinyGuest(SPIN), memory: "128M" } });

test("dropped IGVM files are explained, and one that can run is started", async ({ page, vm }) => {
  await vm.pause();
  const confidential = writeIgvm(confidentialFile());
  await drop(page.locator("body"), { "<b>snp.igvm": confidential });
  await expect(panel(page).getByRole("heading", { name: "<b>snp.igvm" })).toBeVisible();
  await expect(panel(page)).toContainText("it needs AMD SEV-SNP or Intel TDX");
  await expect(panel(page).getByRole("row", { name: /3–5 pageData 0x200000-0x203000/ })).toBeVisible();

  await drop(page.locator("body"), { "cut.igvm": confidential.subarray(0, -1) });
  await expect(panel(page).getByRole("alert")).toContainText("header 6 (vpContext)");

  await drop(page.locator("body"), { "guest.igvm": writeIgvm(relocatableGuest()) });
  await page.getByRole("dialog").getByRole("button", { name: "Start", exact: true }).click();
  await expect(screen(page)).toContainText("00000000");
  await expect(
    panel(page)
      .getByRole("img", { name: /As loaded/ })
      .locator('[title="page data, 0x200000-0x202000"]'),
  ).toBeVisible();
});

test("the URL of a file that cannot run says what it needs, and still shows it", async ({ page, vm }) => {
  await vm.pause();
  await page.context().route("**/snp.igvm", (route) => route.fulfill({ body: Buffer.from(writeIgvm(confidentialFile())) }));
  await page.getByRole("button", { name: "Machine", exact: true }).click();
  await page.getByRole("textbox", { name: "IGVM file" }).fill("snp.igvm");
  await page.getByRole("dialog").getByRole("button", { name: "Start", exact: true }).click();
  await expect(page.getByText("which this machine does not have")).toBeVisible();
  await page.keyboard.press("Escape");
  await page.getByRole("tab", { name: "IGVM" }).click();
  await expect(panel(page).getByRole("row", { name: /guestPolicy/ })).toBeVisible();
});
