// Snapshots and migration of the default guest. The tests share one machine, which each leaves running.
import { createReadStream, statSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Machine, type MigrationProgress } from "tabvisor";
import { scratch, tabvisor } from "./support/command.ts";
import { cycle, cycleThroughBoot, LOADED_MACHINE, loadFailures, migrated, restored, startLoad } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";

const file = join(scratch(afterAll).folder, "booted.tabvisor");
const holder = {} as { vm: Machine };

beforeAll(async () => {
  holder.vm = await Machine.start(LOADED_MACHINE);
});
afterAll(() => holder.vm.stop());

async function copy(source: string, options = {}) {
  const vm = await Machine.restore(source, options);
  onTestFinished(() => vm.stop());
  return vm;
}

test("a guest boots although it is saved, restored and moved all the while", async () => {
  expect(await cycleThroughBoot(holder, 25)).toBeGreaterThanOrEqual(2);
  expect(await output(holder.vm, "uname -m")).toBe("x86_64");
  expect(holder.vm.console.text).toMatch(/Linux version.*Hypervisor detected.*Attached SCSI disk/s);
  await output(holder.vm, "echo before > /root/note; sync; echo 3 > /proc/sys/vm/drop_caches");
  await holder.vm.saveTo(file);
}, 300_000);

test("copies go on from the same clocks and disks, and with different random numbers", async () => {
  const uptime = Number.parseFloat(await output(holder.vm, "echo after > /root/note; cat /proc/uptime"));
  const copies = [await copy(file), await copy(file)];
  const randoms = await Promise.all(copies.map((vm) => output(vm, "head -c 16 /dev/urandom | md5sum")));
  expect(randoms[0]).not.toBe(randoms[1]);
  expect(await copies[0]!.inspect("generationId/id")).not.toBe(await copies[1]!.inspect("generationId/id"));
  const notifications = async (vm: Machine) => Number(await output(vm, "awk '/ACPI:Ged/ { print $2 }' /proc/interrupts"));
  expect(await notifications(copies[0]!)).toBe((await notifications(holder.vm)) + 1);
  expect(await output(copies[0]!, "cat /root/note")).toBe("before");
  expect(Number.parseFloat(await output(copies[1]!, "cat /proc/uptime"))).toBeGreaterThan(uptime - 30);
});

test("a snapshot on a server is read as the guest needs it", async () => {
  const { size } = statSync(file);
  let sent = 0;
  const server = createServer((request, response) => {
    const [start = 0, last = size] = request.headers.range?.match(/\d+/g)?.map(Number) ?? [];
    const end = Math.min(last, size - 1);
    sent += end - start + 1;
    createReadStream(file, { start, end }).pipe(response.writeHead(206, { "Content-Range": `bytes ${start}-${end}/${size}`, ETag: '"1"' }));
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await new Promise((resolve) => server.once("listening", resolve));
  const vm = await copy(`http://127.0.0.1:${(server.address() as AddressInfo).port}/booted`);
  expect(sent).toBeLessThan(size);
  expect(await output(vm, "cat /root/note")).toBe("before");
});

test("the command line restores, runs a command and saves", async () => {
  const saved = await tabvisor(["run", "--restore", file, "--save", `${file}2`, "--", "sh", "-c", "cat note; echo again > note"]);
  expect(saved).toMatchObject({ code: 0, stdout: "before\n", stderr: "" });
  expect((await tabvisor(["run", "--restore", `${file}2`, "--", "cat", "note"])).stdout).toBe("again\n");
});

test("a command that was running goes on in the copy", async () => {
  const command = holder.vm.spawn("echo started; read line; seq 30000; echo finished > /tmp/inherited");
  await command.stdout.getReader().read();
  holder.vm = await restored(holder.vm);
  await expect(command.exited).rejects.toThrow("stopped");
  expect(await output(holder.vm, "until cat /tmp/inherited 2> /dev/null; do sleep 0.1; done")).toBe("finished");
});

test("a guest that hashes memory and writes its disks finds nothing wrong", async () => {
  await startLoad(holder.vm);
  await loadFailures(holder.vm);
  await cycle(holder, 4, 200, (vm, turn) => (turn % 2 ? migrated(vm) : restored(vm, turn > 0)));
  expect(await loadFailures(holder.vm)).toBe("");
}, 300_000);

test("a guest that dirties memory faster than the link carries it is throttled", async () => {
  const dirtier = await output(holder.vm, "dd if=/dev/zero of=/dev/null bs=16M > /dev/null 2>&1 & sleep 0.5; echo $!");
  const [near, far] = [new MessageChannel(), new MessageChannel()];
  near.port2.onmessage = ({ data }) => far.port1.postMessage(data);
  far.port1.onmessage = ({ data }) => setTimeout(() => near.port2.postMessage(data), 20);
  const progress: MigrationProgress[] = [];
  const moving = holder.vm.migrate(near.port1, { onProgress: (step) => progress.push(step) });
  holder.vm = await Machine.receive(far.port2);
  expect((await moving).rounds).toBeGreaterThan(2);
  expect(Math.max(...progress.map(({ throttle }) => throttle))).toBeGreaterThan(0);
  for (const port of [near.port2, far.port1]) port.close();
  await output(holder.vm, `kill ${dirtier}`);
  expect(await loadFailures(holder.vm)).toBe("");
}, 300_000);

test("a restored guest can reboot", async () => {
  await holder.vm.reset();
  await holder.vm.console.waitFor("Linux version");
});
