// The firmware on a machine with several processors. Linux starts the others, and calls the run-time services on any of them.
import { expect, onTestFinished, test } from "vitest";
import { Machine } from "../../src/index.ts";
import { output } from "../support/linux-checks.ts";

const VENDOR = "11111111-2222-3333-4444-555555555555";
const PATIENT = { timeout: 100_000 };

async function kept(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop({ sync: false }));
  return vm;
}

/** Linux makes its calls from a worker thread, which this keeps on the processors of `mask`. */
const callOn = (mask: number) => `echo ${mask} > /sys/devices/virtual/workqueue/cpumask`;
const write = (name: string) => `printf '\\7\\0\\0\\0${name}' > /sys/firmware/efi/efivars/${name}-${VENDOR}`;
const read = (name: string) => `tail -c +5 /sys/firmware/efi/efivars/${name}-${VENDOR}`;

test("each processor can use the variables, also after a restore, and the second can reset the machine", async () => {
  const original = await kept(Machine.start({ uefi: true, guest: "default", cpus: 2, append: "reboot=efi,s1" }));
  expect(await output(original, "nproc")).toBe("2");
  await output(original, "grep -q efivarfs /proc/mounts || mount -t efivarfs none /sys/firmware/efi/efivars");
  await output(original, `${callOn(1)} && ${write("First")} && ${callOn(2)} && ${write("Second")}`);
  const snapshot = await original.save();
  await original.stop({ sync: false });

  const vm = await kept(Machine.restore(snapshot));
  expect(await output(vm, `${read("First")} && ${write("Third")} && ${callOn(1)} && ${read("Second")}`)).toBe("FirstSecond");
  expect(Buffer.from(await vm.nvram.get("Third", VENDOR)).toString()).toBe("Third");
  vm.exec("reboot -f").catch(() => undefined);
  await expect.poll(() => vm.inspect("boot/count", PATIENT), PATIENT).toBe(1);
});
