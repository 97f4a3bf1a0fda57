// hv_sock, against the default guest's Linux. The tests share one machine, which each leaves running.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";
import { compileVsockTool } from "./support/vsock.ts";

const { folder } = scratch(afterAll);
const ECHO = 5000;
const PATIENT = { timeout: 60_000 };
const INPUT = createHash("shake256", { outputLength: 3_000_000 }).digest();
let vm: Machine;

beforeAll(async () => {
  vm = await Machine.start({ paravisor: true });
  await vm.exec("cat > /bin/vsock; chmod +x /bin/vsock", { stdin: readFileSync(compileVsockTool(folder)) });
  await output(vm, `vsock listen ${ECHO} cat`);
});
afterAll(() => vm.stop());

const bytesOf = async (stream) => Buffer.from(await new Response(stream).arrayBuffer());
const textOf = (stream) => new Response(stream).text();
const send = (data, { writable }) => new Blob([data]).stream().pipeTo(writable);
const userConnections = async () => Object.keys(await vm.inspect("vsock/connections")).length - 1;

async function echoed(data, machine = vm) {
  const socket = await machine.vsock.connect(ECHO);
  return (await Promise.all([bytesOf(socket.readable), send(data, socket)]))[0];
}

async function listen(port: number) {
  const listener = await vm.vsock.listen(port);
  onTestFinished(() => listener.close());
  return listener;
}

test("the host connects to the guest, many times at once, and each connection is freed at its end", async () => {
  expect((await echoed(INPUT)).equals(INPUT)).toBe(true);
  const words = Array.from({ length: 12 }, (_, index) => `word ${index}`);
  expect((await Promise.all(words.map((word) => echoed(word)))).map(String)).toEqual(words);
  expect(await userConnections()).toBe(0);
});

test("the guest connects to the host, and can read on after it has ended its own direction", async () => {
  const listener = await listen(6000);
  const command = vm.exec("vsock connect 6000 'echo question; vsock shutdown; sleep 0.3; cat >&2'");
  for await (const socket of listener) {
    expect([socket.hostPort, await textOf(socket.readable)]).toEqual([6000, "question\n"]);
    await send("answer", socket);
    break;
  }
  expect(await command).toEqual({ stdout: "", stderr: "answer", code: 0 });
});

test("a reader that does not read holds the guest back, and closing the connection ends its writer", async () => {
  const listener = await listen(6001);
  const command = vm.exec("vsock connect 6001 'cat /dev/zero'");
  const socket = await listener.accept();
  const received = () => vm.inspect(`vsock/connections/${socket.guestPort}-6001/bytesFromGuest`);
  await vi.waitUntil(async () => Number(await received()) >= 400_000, PATIENT);
  await output(vm, "sleep 0.2");
  expect(await received()).toBeLessThan(2 ** 20);
  socket.close();
  expect((await command).code).not.toBe(0);
  await expect(socket.writable.getWriter().write(INPUT)).rejects.toThrow("has been closed");
});

test("what is written just before a close arrives", async () => {
  await output(vm, "vsock listen 5001 'cat > /tmp/part; mv /tmp/part /tmp/whole'");
  const socket = await vm.vsock.connect(5001);
  await socket.writable.getWriter().write(Buffer.from("last words"));
  socket.close();
  expect(await output(vm, "until cat /tmp/whole 2> /dev/null; do sleep 0.1; done")).toBe("last words");
});

test("bad ports are refused, and so is a user who poses as the agent", async () => {
  await listen(6002);
  await expect(vm.vsock.listen(6002)).rejects.toThrow("vsock port 6002 is in use");
  await expect(vm.vsock.listen(0x7461_6276)).rejects.toThrow("is in use");
  await expect(vm.vsock.connect(-1)).rejects.toThrow("a whole number from 0 to 4294967294, not -1");
  expect((await vm.exec("vsock connect 0x74616276 true")).stderr).toBe("connect: Connection timed out\n");
});

test("the trace shows a connection's packets, without their data", async () => {
  await vm.trace.start();
  await echoed("secret");
  await vm.trace.stop();
  const events = await vm.trace.events({ categories: ["vsock"], search: `guest port ${ECHO}` });
  expect(events.map(({ name, detail }) => `${name} ${detail.replace(/host port \d+/, "host")}`)).toEqual(
    expect.arrayContaining([`DATA host to guest port ${ECHO}, 6 bytes`, `SHUTDOWN guest port ${ECHO} to host`]),
  );
});

test("a connection outlasts a servicing and a save, and ends in the copy, at a migration and at a crash", async () => {
  const listener = await listen(6003);
  await output(vm, "vsock connect 6003 'cat; echo ended > /tmp/ended' > /dev/null 2>&1 &");
  const socket = await listener.accept();
  const [reader, writer] = [socket.readable.getReader(), socket.writable.getWriter()];
  await vm.service();
  const copy = await Machine.restore(await vm.save());
  onTestFinished(() => copy.stop());
  await writer.write(Buffer.from("x"));
  expect([...(await reader.read()).value]).toEqual([0x78]);

  const [source, { port1, port2 }] = [vm, new MessageChannel()];
  [vm] = await Promise.all([Machine.receive(port2), source.migrate(port1)]);
  await expect(reader.read()).rejects.toThrow("has moved");
  await expect(listener.accept()).rejects.toThrow("has moved");
  for (const machine of [copy, vm]) {
    expect(await output(machine, "until cat /tmp/ended 2> /dev/null; do sleep 0.1; done")).toBe("ended");
    expect(String(await echoed("again", machine))).toBe("again");
  }

  // Linux leaves VMBus before it reports a panic.
  const unread = expect(send(INPUT, await copy.vsock.connect(ECHO))).rejects.toThrow("dropped the connection");
  await expect(copy.exec("sleep 0.2; echo c > /proc/sysrq-trigger")).rejects.toThrow("crashed");
  await unread;
});

test("a reset fails the connections and keeps the listeners, and what the guest sent before it powered off can be read", async () => {
  const listener = await listen(6004);
  await output(vm, "sync");
  const before = await vm.vsock.connect(ECHO);
  await vm.reset();
  await expect(textOf(before.readable)).rejects.toThrow("was reset");
  await expect(vm.exec("vsock connect 6004 'echo goodbye'; poweroff -f")).rejects.toThrow("powered off");
  expect(await textOf((await listener.accept()).readable)).toBe("goodbye\n");
  await expect(vm.vsock.connect(ECHO)).rejects.toThrow("powered off");
});
