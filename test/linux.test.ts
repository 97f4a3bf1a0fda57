// The default guest in Node. The tests share one machine, and the last ones end it.
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { HaltError, Machine } from "../src/index.ts";
import { GUEST } from "./support/command.ts";
import { LINUX_CHECKS, output } from "./support/linux-checks.ts";

let vm;
beforeAll(async () => {
  vm = await Machine.start({ memory: "3G", trace: true });
  await vm.exec("true");
});
afterAll(() => vm?.stop());

test("the trace of the boot has hypercalls, VMBus messages and SCSI commands, each with its answer", async () => {
  await vm.trace.stop();
  const first = async (search) => (await vm.trace.events({ search }))[0];
  expect(await first("HvPostMessage")).toMatchObject({ category: "hypercall", detail: "connection 0x4", result: "ok" });
  expect(await first("INITIATE_CONTACT")).toMatchObject({ detail: "version 5.3", result: "VERSION_RESPONSE: ok" });
  expect(await first("READ(10)")).toMatchObject({ category: "scsi", detail: "LUN 0, LBA 0, 8 sectors", result: "ok, 4 KiB" });
  expect((await first("READ(10)")).packet).toMatch(/^storvsp channel 1, transaction 0x\w+, guest page 0x\w+000$/);
  expect(await first("HvSignalEvent")).toMatchObject({ detail: "connection 0x10001, storvsp" });

  const { traceEvents } = JSON.parse(await (await vm.trace.export({ search: "INQUIRY" })).text());
  const ids = (phase) => traceEvents.filter(({ ph }) => ph === phase).map(({ id }) => id);
  expect(ids("b").length).toBeGreaterThan(0);
  expect(ids("e")).toEqual(ids("b"));

  const recorded = await vm.inspect("trace/recorded");
  await output(vm, "dd if=/dev/sda of=/dev/null count=1 iflag=direct");
  expect(await vm.inspect("trace/recorded")).toBe(recorded);
});

for (const [name, check] of Object.entries(LINUX_CHECKS)) test(name, () => check(vm, expect));

test("the guest has all of 3 GiB", async () => {
  expect(Number(await output(vm, "awk '/MemTotal/ { print $2 }' /proc/meminfo"))).toBeGreaterThan(2.85 * 2 ** 20);
});

test("the guest reads its own UUID, has a PM timer, and is interrupted by its clock's alarm", async () => {
  expect(await output(vm, "cat /sys/class/dmi/id/product_uuid")).toBe(await vm.inspect("smbios/uuid"));
  expect(await output(vm, "cat /sys/devices/system/clocksource/*/available_clocksource")).toContain("acpi_pm");
  await output(vm, "cd /sys/class/rtc/rtc0; echo +2 > wakealarm; while grep -q . wakealarm; do sleep 0.2; done");
  expect(await output(vm, "grep rtc0 /proc/interrupts")).toMatch(/^\s*\d+: +1 /);
});

test("the console has a shell, which knows the terminal's size", async () => {
  await vm.console.waitFor(/# /);
  vm.console.resize(101, 33);
  await vm.exec("true");
  await vm.console.write("stty size; echo grüß$((6 * 7))\n");
  expect((await vm.console.waitFor(/^33 101\r\n(.*)\r\n/m))[1]).toBe("grüß42");
});

test("the prompt shows and edits any script, takes a long line, and ls shows any name", async () => {
  await output(vm, "mkdir /tmp/names && cd /tmp/names && touch αβγ жук 漢字");
  expect(await output(vm, "ls /tmp/names")).toBe("αβγ\nжук\n漢字");
  // The line is edited with Backspace and the left arrow, each over one character of several bytes.
  await vm.console.write("echo $((6 * 7))Ωж漢語\x7f\x1b[D字\x05; ls /tmp/names\n");
  await vm.console.waitFor(/echo \$\(\(6 \* 7\)\)Ωж漢[^]*^42Ωж字漢\r\nαβγ +жук +漢字\r\ntabvisor:~# /m);
  const line = "0123456!é漢".repeat(10_000);
  await vm.console.write(`echo "${line}" > /tmp/pasted; echo pasted$((6 * 7))\n`);
  await vm.console.waitFor("pasted42");
  expect(await output(vm, "cat /tmp/pasted")).toBe(line);
});

test("Hyper-V's sockets are loaded, and lsvmbus names the devices", async () => {
  expect(await output(vm, "lsmod")).toMatch(/^hv_sock .*\nvsock /m);
  expect(await output(vm, "lsvmbus")).toMatch(/^VMBUS ID  1: Synthetic SCSI Controller\n[^]*^VMBUS ID +\d+: \[Heartbeat\]$/m);
  expect(await output(vm, "lsvmbus -vv")).toMatch(
    /^VMBUS ID  1: Class_ID = \{ba6163d9-\S+ - Synthetic SCSI Controller\n\tDevice_ID = \S+\n\tSysfs path: \S+\n\tRel_ID=1, target_cpu=0\n\n/,
  );
});

test("a reboot keeps the disk, and fails the command that it cuts short", async () => {
  await output(vm, "echo kept > /root/note; sync");
  await expect(vm.exec("reboot -f")).rejects.toThrow("reset");
  expect(await output(vm, "cat /root/note")).toBe("kept");
});

test("a panic is reported with its cause", async () => {
  await expect(vm.exec("echo c > /proc/sysrq-trigger")).rejects.toThrow(HaltError);
  expect(vm.halt).toMatchObject({ reason: "crash", message: expect.stringContaining("sysrq triggered crash") });
});

test("so is one that comes before the guest has any driver", async () => {
  const bare = await Machine.start({ kernel: join(GUEST, "vmlinuz"), memory: "128M" });
  const halt = await bare.waitForHalt();
  await bare.stop();
  expect(halt).toMatchObject({ reason: "crash", message: expect.stringContaining("Unable to mount root fs") });
});
