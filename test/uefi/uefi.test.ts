// The firmware in a real machine: a small application of our own, and Debian's shim, GRUB and kernel.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, expect, test } from "vitest";
import { authenticodeHash } from "../../src/firmware/nvram/verify-image.ts";
import { buildPe, fatImage, withTools } from "../../src/firmware/uefi/testing/images.ts";
import { Machine, secureBootDemo } from "../../src/index.ts";
import { GUEST, scratch, tabvisor } from "../support/command.ts";

const { folder, file } = scratch(afterAll);
const PATIENT = { timeout: 100_000 };
const machines: Machine[] = [];
afterEach(() => Promise.all(machines.splice(0).map((vm) => vm.stop())));

async function kept(starting: Promise<Machine>) {
  machines.push(await starting);
  return machines.at(-1)!;
}

const COMPILE = `
gcc -O2 -fpie -ffreestanding -fno-stack-protector -fcf-protection=none -mno-red-zone -c probe.c
echo 'SECTIONS { .text 0 : { *(.text.entry) *(.text*) *(.rodata*) } /DISCARD/ : { *(*) } }' > script
ld -T script --oformat binary -o image probe.o`;
const PROBE = buildPe(withTools(COMPILE, { "probe.c": readFileSync(join(import.meta.dirname, "probe.c")) }).image);
const PROBE_DISK = file("probe.img", fatImage({ "EFI/BOOT/BOOTX64.EFI": PROBE }));

test("timers, priorities, Stall and Exit work for a real application", async () => {
  const vm = await kept(Machine.start({ uefi: true, cmdline: "all", disks: [PROBE_DISK], memory: "3G" }));
  expect((await vm.waitForHalt()).message).toBe(
    "nothing could be booted: \\EFI\\BOOT\\BOOTX64.EFI on LUN 0: it ran, and returned EFI_SUCCESS",
  );
  expect(vm.console.text.split("\r\n").slice(0, 5)).toEqual([
    "a timer interrupts a halt",
    "a high priority holds it back",
    "a stall lasts",
    "the pool gives each block to one owner",
    "Exit returns to the parent",
  ]);
});

test("a loader that faults is named, and run exits with 125", async () => {
  const { code, stderr } = await tabvisor(["run", "--uefi", "--cmdline", "fault", "--disk", PROBE_DISK]);
  expect(stderr).toMatch(
    /a boot loader caused a page fault for 0x123456789000 at 0x\w+, 0x1\w{3} bytes into \\EFI\\BOOT\\BOOTX64.EFI on LUN 0/,
  );
  expect(code).toBe(125);
});

test("Secure Boot refuses an unsigned loader, a changed byte and a hash in dbx, and says which", async () => {
  const diskOf = async (options) => Buffer.from(await (await secureBootDemo(options)).disks[0].files[0].arrayBuffer());
  const [intact, tampered] = [await diskOf({}), await diskOf({ tampered: true })];
  const shim = withTools("mv image disk; mcopy -i disk@@1M ::EFI/BOOT/BOOTX64.EFI image", { image: intact }).image;
  const value = [Buffer.from(await authenticodeHash(shim)).toString("base64")];
  const custom = { properties: { uefiSettings: { signatureMode: "Append", signatures: { dbx: [{ type: "sha256", value }] } } } };
  const nvram = join(folder, "revoked.nvram");
  expect(
    await tabvisor(["nvram", "init", nvram, "--template", "microsoft", "--custom", file("dbx.json", JSON.stringify(custom))]),
  ).toMatchObject({ code: 0, stderr: "" });

  const vm = await kept(
    Machine.start({ secureBoot: true, nvram, disks: [PROBE_DISK, file("tampered.img", tampered), file("intact.img", intact)] }),
  );
  expect((await vm.waitForHalt()).reason).toBe("crash");
  expect(vm.console.text.split("\r\n")).toEqual([
    "UEFI: \\EFI\\BOOT\\BOOTX64.EFI on LUN 0: Secure Boot refused it: it is not signed, and its hash is not in db",
    expect.stringMatching(/LUN 1, partition 1: Secure Boot refused it: it was changed after "Microsoft.*" signed it/),
    expect.stringMatching(/LUN 2, partition 1: Secure Boot refused it: its hash is in dbx$/),
    "UEFI: nothing could be booted",
    "",
  ]);
  expect(await vm.inspect("uefi/nvram/images", PATIENT)).toMatchObject([{ allowed: false }, { allowed: false }, { allowed: false }]);
});

test("Secure Boot trusts a built guest's kernel, says why, and refuses the same file from the user", async () => {
  const vm = await kept(Machine.start({ secureBoot: true, guest: "default" }));
  await vm.console.waitFor(/Secure ?Boot (is )?enabled/i);
  expect(await vm.inspect("uefi/nvram/images", PATIENT)).toMatchObject([
    { allowed: true, reason: expect.stringContaining("built guest's own kernel") },
  ]);
  await vm.stop({ sync: false });
  const refused = await kept(Machine.start({ secureBoot: true, kernel: join(GUEST, "vmlinuz") }));
  expect((await refused.waitForHalt()).message).toMatch(/Secure Boot refused it: .*is not in db/);
});

test("a machine that is saved and then moved in GRUB's menu takes keys, and boots with Secure Boot on", { timeout: 900_000 }, async () => {
  const nvram = join(folder, "moved.nvram");
  const original = await kept(Machine.start(await secureBootDemo().then((options) => ({ ...options, nvram }))));
  // The key waits in the UART until GRUB asks for one.
  await original.console.write("c");
  await original.console.waitFor("grub> ");
  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([original.migrate(port1), kept(Machine.receive(port2))]);
  expect(await moved.inspect("uefi/nvram/storage", PATIENT)).toBe(nvram);
  await moved.console.write("echo $grub_platform-$lockdown\r");
  await moved.console.waitFor("efi-y");

  const snapshot = await moved.save();
  await moved.stop();
  const vm = await kept(Machine.restore(snapshot));
  await vm.console.write("\x1b");
  await vm.console.waitFor("Linux, signed by Debian");
  await vm.console.write("\r");
  await vm.console.waitFor("secureboot: Secure boot enabled");
  await vm.console.waitFor("# ");
  await vm.console.write("mount -t efivarfs none /mnt && od -An -tu1 /mnt/SecureBoot-* && poweroff -f\n");
  await vm.console.waitFor(/6 +0 +0 +0 +1\s/);
  expect((await vm.waitForHalt()).reason).toBe("power-off");
  expect(await vm.inspect("uefi", PATIENT)).toMatchObject({
    phase: "runtime",
    calls: { ResetSystem: 1 },
    nvram: { storage: nvram, images: [{ allowed: true }] },
  });
});
