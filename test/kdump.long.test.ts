// A real Linux's panics, as `tabvisor run` treats them.
import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Machine } from "tabvisor";
import { afterAll, expect, test } from "vitest";
import { FileTree } from "../guest/image/tree.ts";
import { writeCpio } from "../src/guests/image/cpio.ts";
import { GUEST, ROOT, scratch, tabvisor } from "./support/command.ts";

const { folder, file } = scratch(afterAll);
const PANIC = "echo c > /proc/sysrq-trigger";

test("a crash kernel reads all of /proc/vmcore, and the command that panicked still fails", async () => {
  execFileSync("gcc", ["-static", "-o", join(folder, "load"), join(ROOT, "test/support/kdump.c")]);
  const initramfs = new FileTree();
  initramfs.add("init", { data: readFileSync(join(folder, "load")), permissions: 0o755 });
  file("initrd", writeCpio(initramfs));
  copyFileSync(join(GUEST, "vmlinuz"), join(folder, "vmlinuz"));
  const options = ["-m", "512", "--append", "crashkernel=192M", "--share", ".", "--console-log", "console.log"];
  const script = `cd /mnt/share && ./load && ${PANIC}`;
  const { code, stderr } = await tabvisor(["run", ...options, "--", "sh", "-c", script], { cwd: folder });
  expect(readFileSync(join(folder, "console.log"), "utf8")).toMatch(/vmcore: elf=1 panic=1 MiB=3\d\d/);
  expect({ code, stderr }).toEqual({ code: 125, stderr: expect.stringMatching(/sysrq_handle_crash.*the machine goes on/s) });
});

test("with panic=1 the guest reboots, and without it the machine ends", async ({ onTestFinished }) => {
  const vm = await Machine.start({ append: "panic=1", memory: "256M", onWarning: () => undefined });
  onTestFinished(() => vm.stop());
  await expect(vm.exec(PANIC)).rejects.toThrow("reset");
  expect(vm.lastPanic.message).toContain("sysrq triggered crash");
  // kexec-tools gives a crash kernel only the first range of low memory.
  expect((await vm.exec("grep '^000.*System RAM' /proc/iomem")).stdout).toBe("00001000-0009ffff : System RAM\n");
  await expect(vm.exec(`echo 0 > /proc/sys/kernel/panic; ${PANIC}`)).rejects.toThrow("sysrq triggered crash");
  expect(vm.state).toBe("crashed");
});
