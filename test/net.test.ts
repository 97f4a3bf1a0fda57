// NICs against the default guest's Linux. The tests share one machine, and every server that they reach is on loopback.
import { createHash } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { copyFileSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { buffer, text } from "node:stream/consumers";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Machine } from "tabvisor";
import { describeFrame } from "../src/net/describe.ts";
import { isSound } from "../src/net/testing/frames.ts";
import { scratch } from "./support/command.ts";
import { migrated } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";
import { framesOf, listen } from "./support/network.ts";

const { folder } = scratch(afterAll);
const PATIENT = { timeout: 60_000 };
const DATA = createHash("shake256", { outputLength: 2_000_000 }).digest();
const SUM = `${createHash("md5").update(DATA).digest("hex")}  -`;
const warnings: string[] = [];
let vm: Machine;

beforeAll(async () => {
  const publish = ["0:7", "0:7/udp"];
  vm = await Machine.start({
    memory: "256M",
    net: ["nat,host"],
    publish,
    pcap: join(folder, "all.pcap"),
    onWarning: (text) => warnings.push(text),
  });
  await output(vm, "mkdir /www; echo hello > /www/index.html; httpd -h /www; nc -ll -p 7 -e cat > /dev/null 2>&1 &");
});
afterAll(() => vm.stop());

const serve = (handle) => listen(createServer({ allowHalfOpen: true }, (socket) => handle(socket.on("error", () => {}))));
const echoed = (data) => buffer(connect(Number(vm.config.publish[0].split(":")[1]), "127.0.0.1").end(data));

async function restored(snapshot, options = {}) {
  const copy = await Machine.restore(snapshot, options);
  onTestFinished(() => copy.stop());
  return copy;
}

test("the guest has its address by the first command, pings, looks names up, and uses UDP", async () => {
  expect(await vm.net.list()).toMatchObject([
    { nic: 0, net: "nat,host", address: "10.0.2.15", mac: await output(vm, "cat /sys/class/net/eth0/address") },
  ]);
  expect(await output(vm, "ping -c 1 -s 4000 10.0.2.2 && nslookup -type=a localhost")).toMatch(/4008 bytes from.*Address: 10\.0\.2\.2$/s);
  // TFTP's server answers from a port other than the one that was asked.
  const [asked, answering] = [0, 1].map(() => createSocket("udp4"));
  for (const socket of [asked, answering]) {
    await once(socket.bind(0, "127.0.0.1"), "listening");
    onTestFinished(() => void socket.close());
  }
  asked.on("message", (_, { port }) => answering.send("\0\x03\0\x01content", port, "127.0.0.1"));
  expect(await output(vm, `tftp -g -r file -l - 10.0.2.2 ${asked.address().port}`)).toBe("content");
});

test("TCP carries data out and in, also with faults, and the capture has only sound frames", async () => {
  const port = await serve((socket) => socket.end(DATA));
  for (const faults of [{ loss: 0.02, reorder: 0.05 }, {}]) {
    await vm.net.setFaults(0, faults);
    expect(await output(vm, `nc 10.0.2.2 ${port} < /dev/null | md5sum`)).toBe(SUM);
    expect((await echoed(DATA.subarray(0, 300_000))).equals(DATA.subarray(0, 300_000))).toBe(true);
  }
  expect(await vm.inspect("net/nics/0/framesLostToFaults")).toBeGreaterThan(0);
  const frames = framesOf(readFileSync(join(folder, "all.pcap")));
  expect(frames.length).toBeGreaterThan(3000);
  expect(
    frames.filter((frame) => frame.length > 1514 || (frame[23] !== 0 && frame[14] === 0x45 && !isSound(frame))).map(describeFrame),
  ).toEqual([]);
});

test("vm.net reaches the guest, and says when a port is closed", async () => {
  await vm.net.startCapture();
  const [response, missing] = await Promise.all([vm.net.fetch("http://guest/"), vm.net.fetch("/missing")]);
  expect([await response.text(), missing.status]).toEqual(["hello\n", 404]);
  expect(Buffer.from(await (await vm.net.stopCapture()).arrayBuffer()).includes("GET /missing")).toBe(true);
  const { readable, writable } = await vm.net.connect(7);
  expect((await Promise.all([text(readable), new Blob(["there and back"]).stream().pipeTo(writable)]))[0]).toBe("there and back");
  await expect(vm.net.connect(8)).rejects.toThrow("nothing in the guest accepts connections on port 8");
  await expect(vm.net.setFaults(0, { loss: 2 })).rejects.toThrow("loss must be a number from 0 to 1");
  await expect(vm.net.add("fetch")).rejects.toThrow("in Node, use nat");
});

test("the guest sees its link go and come, and may change its MTU and its MAC address", async () => {
  for (const isUp of [false, true]) {
    await vm.net.setLink(0, isUp);
    await output(vm, `until [ $(cat /sys/class/net/eth0/carrier) = ${Number(isUp)} ]; do sleep 0.1; done`);
  }
  const [{ mac }] = await vm.net.list();
  const withMac = (address) => `ip link set eth0 down && ip link set eth0 address ${address} && ip link set eth0 up`;
  await output(vm, `ip link set eth0 mtu 9000 && ${withMac("02:00:00:00:00:09")}`);
  expect(
    await output(
      vm,
      `until ping -c 1 -W 1 10.0.2.2; do :; done > /dev/null; nc 10.0.2.2 ${await serve((socket) => socket.end(DATA))} < /dev/null | md5sum`,
    ),
  ).toBe(SUM);
  expect(await vm.inspect("net/nics/0/adapter/driver")).toMatchObject({ mtu: 9000, mac: "02:00:00:00:00:09" });
  await output(vm, withMac(mac));
});

test("a copy has its way out only if it is this user's, its connections end, and a migration takes the ports along", async () => {
  const port = await serve((socket) => socket.write("hi"));
  await output(
    vm,
    `(sleep 1000 | { nc 10.0.2.2 ${port} > /tmp/heard; echo ended > /tmp/ended; }) > /dev/null 2>&1 & until [ -s /tmp/heard ]; do sleep 0.1; done`,
  );
  const [own, foreign] = ["own", "foreign"].map((name) => join(folder, name));
  await vm.saveTo(own);
  copyFileSync(own, foreign);
  await expect(Machine.restore(foreign)).rejects.toThrow("give --net nat,host, and to restore without it, --net isolated");
  const reach = `echo | nc 10.0.2.2 ${await serve((socket) => socket.end("reached"))} 2>&1; true`;
  const copy = await restored(own);
  expect([await output(copy, `until cat /tmp/ended 2> /dev/null; do sleep 0.1; done; ${reach}`), copy.config.publish]).toEqual([
    "ended\nreached",
    [],
  ]);
  const closed = await restored(foreign, { net: ["nat"], onWarning: (message) => warnings.push(message) });
  expect(await output(closed, reach)).toContain("Connection refused");
  expect(warnings).toEqual([expect.stringContaining("add ,host to the NIC")]);

  const before = vm.config.publish;
  vm = await migrated(vm);
  expect([vm.config.publish, String(await echoed("moved"))]).toEqual([before, "moved"]);
});

test("a guest lets go of a NIC that is removed in the middle of its traffic", async () => {
  const port = await serve((socket) => socket.pipe(socket));
  for (let round = 0; round < 3; round++) {
    await output(vm, `nc 10.0.2.2 ${port} < /dev/zero > /dev/null 2>&1 &`);
    await expect.poll(() => vm.inspect("net/nics/0/bytesToGuest"), PATIENT).toBeGreaterThan(6_000_000);
    await vm.net.remove(0);
    expect(await output(vm, "killall nc; ip -o link | cut -d' ' -f2")).toBe("lo:");
    await vm.net.add("nat,host");
  }
});

test("a save waits for a NIC that is being removed", async () => {
  const removal = vm.net.remove(0);
  const copy = await restored(await vm.save());
  await removal;
  expect([copy.config.net, await output(copy, "ip -o link | cut -d' ' -f2")]).toEqual([[], "lo:"]);
  await copy.stop();
  await vm.net.add("nat,host");
});

test("NICs come and go, a copy on a switch gets addresses of its own, and a transfer outlasts a migration", async () => {
  const nameServers = (count) =>
    output(vm, `until [ $(wc -l < /etc/resolv.conf) = ${count} ]; do sleep 0.1; done; cut -d' ' -f2 /etc/resolv.conf`);
  expect([await vm.net.add("nat"), await nameServers(2)]).toEqual([1, "10.0.2.3\n10.0.3.3"]);
  await vm.net.remove(0);
  expect(await nameServers(1)).toBe("10.0.3.3");
  await vm.net.remove(1);
  expect([await vm.net.add("switch:test"), vm.config.net, await output(vm, "ls /sys/class/net | xargs")]).toEqual([
    0,
    ["switch:test"],
    "eth0 lo",
  ]);
  const copy = await restored(await vm.save());
  await output(copy, "until ip address show eth0 | grep -q 'inet .*\\.2/'; do sleep 0.1; done");
  const [[first], [second]] = await Promise.all([vm.net.list(), copy.net.list()]);
  expect([first.address.endsWith(".1"), second.address.endsWith(".2"), second.neighbours]).toEqual([
    true,
    true,
    [{ mac: first.mac, address: first.address }],
  ]);
  expect(second.mac).not.toBe(first.mac);
  expect(await (await copy.net.fetch("/")).text()).toBe("hello\n");

  const vlan = (machine, number) =>
    output(machine, `ip link add link eth0 name v5 type vlan id 5; ip address add 192.0.2.${number}/24 dev v5; ip link set v5 up`);
  await Promise.all([vlan(vm, 1), vlan(copy, 2)]);
  await copy.exec("cat > /www/data", { stdin: DATA });
  await copy.net.setFaults(0, { bytesPerSecond: 100_000 });
  await output(vm, "(wget -q -O - http://192.0.2.2/data | md5sum > /tmp/sum) > /dev/null 2>&1 &");
  await expect.poll(() => vm.inspect("net/nics/0/bytesToGuest"), PATIENT).toBeGreaterThan(20_000);
  vm = await migrated(vm);
  await copy.net.setFaults(0, {});
  expect(await output(vm, "until [ -s /tmp/sum ]; do sleep 0.1; done; cat /tmp/sum")).toBe(SUM);
  expect(await vm.inspect("net/nics/0/bytesToGuest")).toBeGreaterThan(0);
  expect(await output(vm, "dmesg")).not.toMatch(/WARNING:|Call Trace|hv_netvsc .*(invalid|unable|fail)/i);
});
