// A user's own Linux, with no agent and no generation ID driver, which is how Debian 12's cloud kernel, Linux 6.1, boots to a bare shell.
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { bootFiles, kernelPackage } from "../guest/testing/kernels.ts";
import { Machine } from "../src/index.ts";
import { GUEST } from "./support/command.ts";

async function shell(vm: Machine, command: string) {
  const from = vm.console.text.length;
  await vm.console.write(`echo "<""<"$(${command})">"">"; echo end$((${from}))\n`);
  await vm.console.waitFor(`end${from}`);
  return /<<(.*)>>/.exec(vm.console.text.slice(from))[1];
}

test("a busy kernel is at a random address, and its restored copies have their own random numbers", { timeout: 900_000 }, async () => {
  const { kernel, initrd } = await bootFiles(await kernelPackage("bookworm"));
  const root = join(GUEST, "root.qcow2");
  const cmdline = "console=ttyS0 root=/dev/sda rw init=/bin/sh";
  const vm = await Machine.start({ kernel, initrd, cmdline, disks: [`memdiff:${root}`], memory: "128M" });
  onTestFinished(() => vm.stop());
  await vm.console.waitFor("# ");
  await shell(vm, "mount -t proc none /proc");
  expect(await shell(vm, "uname -r")).toMatch(/^6\.1\./);

  const { physical, virtual } = await vm.inspect("boot/kaslr", { timeout: 100_000 });
  expect(BigInt(`0x${await shell(vm, "grep -m1 ' _text$' /proc/kallsyms | cut -c1-16")}`)).toBe(0xffff_ffff_8100_0000n + BigInt(virtual));
  expect(Number.parseInt(await shell(vm, "grep 'Kernel code' /proc/iomem"), 16)).toBe(0x100_0000 + Number(physical));

  await vm.console.write("while :; do :; done &\n");
  await shell(vm, "true");
  await vm.pause();
  const savedAt = await vm.inspect("partition/timeNs", { timeout: 100_000 });
  const snapshot = await vm.save();
  await vm.stop();
  const draws = [];
  for (let copy = 0; copy < 2; copy++) {
    const restored = await Machine.restore(snapshot);
    onTestFinished(() => restored.stop());
    // Linux reseeds once its seed is older than half its uptime, so this holds however fast the host is.
    const [saved, now] = [Number(savedAt), Number(await restored.inspect("partition/timeNs", { timeout: 100_000 }))];
    expect(now - saved).toBeGreaterThan(Math.min(saved, 60e9));
    draws.push(await shell(restored, "od -An -tx1 -N16 /dev/urandom"));
    expect(await shell(restored, "dmesg | grep -ciE 'lockup|stall on|unstable'")).toBe("0");
    await restored.stop();
  }
  expect(draws[0]).toMatch(/^( ?[\da-f]{2}){16}$/);
  expect(draws[0]).not.toBe(draws[1]);

  const start = performance.now();
  const exact = await Machine.restore(snapshot, { keepClock: true });
  onTestFinished(() => exact.stop());
  const gained = Number(await exact.inspect("partition/timeNs", { timeout: 100_000 })) - Number(savedAt);
  expect(gained / 1e6).toBeLessThan(performance.now() - start);
});
