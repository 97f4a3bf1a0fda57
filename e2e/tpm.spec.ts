import { expect, test } from "tabvisor/playwright";
import { Handle } from "../src/devices/tpm/protocol/constants.ts";
import { creating, encodeCommand, RSA_PARENT } from "../src/devices/tpm/testing/driver.ts";
import { expectPrompt, openPanel } from "./support/page.ts";

test.use({ machine: { guest: "default", secureBoot: true, nvram: "with-tpm", tpm: true } });

/** A shell command that sends the commands to the TPM in turn, and prints each response code. */
function sending(...commands: Uint8Array[]) {
  const steps = commands.map(
    (bytes) => `echo ${Buffer.from(bytes).toString("base64")} | base64 -d >&3; dd bs=4096 count=1 <&3 | od -An -tx1 -j6 -N4`,
  );
  return `exec 3<> /dev/tpmrm0; ${steps.join("; ")}`;
}

test("the TPM panel shows the measured boot, and a stored key outlasts the page until it is cleared @long", async ({ vm, page }) => {
  const { stdout } = await vm.exec(
    sending(
      encodeCommand("CreatePrimary", { primaryHandle: Handle.OWNER, ...creating(RSA_PARENT) }),
      encodeCommand("Create", { parentHandle: 0x80ff_ffff, ...creating(RSA_PARENT) }),
      encodeCommand("EvictControl", { auth: Handle.OWNER, objectHandle: 0x80ff_ffff, persistentHandle: 0x8100_0001 }),
    ),
  );
  expect(stdout).toBe(" 00 00 00 00\n".repeat(3));
  let panel = await openPanel(page, "TPM");
  await panel.getByText("PCR 7").click();
  await expect(panel.getByRole("list", { name: "Events of PCR 7" })).toContainText(/SecureBoot.*PK.*KEK.*db.*dbx.*separator/);

  await page.reload();
  await expectPrompt(page);
  panel = await openPanel(page, "TPM");
  await expect(panel.getByRole("table", { name: "Stored in the TPM" })).toContainText("0x81000001RSA 2048 storage key, owner hierarchy");
  await panel.getByRole("button", { name: "Clear…" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Clear", exact: true }).click();
  await expect(panel).toContainText("The guest has stored no keys");
});
