import * as dns from "@dnsquery/dns-packet";
import { expect, test } from "vitest";
import { describeFrame } from "../describe.ts";
import { TestEnd, testStack } from "../testing/ends.ts";
import { arpRequest, be16, dhcpFrame, echoRequest, ipFrame, isSound, tcpFrame, udpFrame } from "../testing/frames.ts";
import { Refusal } from "../uplink.ts";

const SYN = 2;
const words = (frames: Buffer[]) =>
  frames.map((frame) => (expect(isSound(frame)).toBe(true), Object.values(describeFrame(frame)).join(" ")));
const query = (name: string, type = "A") => udpFrame("10.0.2.3", 53, dns.encode({ id: 9, questions: [{ name, type }] }));

test("DHCP gives the one address, and refuses another", async () => {
  const { send } = testStack();
  expect(words(await send(dhcpFrame(1), dhcpFrame(3, "10.0.2.15"), dhcpFrame(3, "10.0.2.16")))).toEqual([
    "DHCP 10.0.2.2:67 10.0.2.15:68 offer 10.0.2.15",
    "DHCP 10.0.2.2:67 10.0.2.15:68 ack 10.0.2.15",
    "DHCP 10.0.2.2:67 255.255.255.255:68 nak",
  ]);
});

test("ARP is answered only for the stack's own addresses, and never to a probe", async () => {
  const { send } = testStack();
  const asked = [arpRequest("10.0.2.2"), arpRequest("10.0.2.3"), arpRequest("10.0.2.4"), arpRequest("10.0.2.2", "0.0.0.0")];
  expect((await send(...asked)).map((frame) => describeFrame(frame).detail)).toEqual(
    ["10.0.2.2", "10.0.2.3"].map((address) => `${address} is at 02:74:76:00:00:01`),
  );
});

test("a ping in fragments that come in any order is answered in fragments", async () => {
  const message = echoRequest(Buffer.alloc(2000, "abc"));
  const replies = await testStack().send(
    ipFrame(1, "10.0.2.2", message.subarray(1000), { fragment: 125 }),
    ipFrame(1, "10.0.2.2", message.subarray(0, 1000), { fragment: 0x2000 }),
  );
  expect(words(replies)).toEqual(["ICMP 10.0.2.2 10.0.2.15 echo reply, number 2", "IPv4 10.0.2.2 10.0.2.15 fragment at byte 1480"]);
  expect(Buffer.concat(replies.map((frame) => frame.subarray(34))).subarray(4)).toEqual(message.subarray(4));
});

test("an outside address answers a ping only if it has answered the host", async () => {
  const ping = async (address) => (address.endsWith(".1") ? undefined : Promise.reject(new Refusal("unreachable", "silent")));
  const sent = ["203.0.113.1", "203.0.113.2"].map((address) => ipFrame(1, address, echoRequest(Buffer.alloc(8))));
  expect(words(await testStack({ ping }).send(...sent))).toEqual(["ICMP 203.0.113.1 10.0.2.15 echo reply, number 2"]);
});

test("each kind of refusal reaches the guest, and the user hears of those that a rule has made", async () => {
  const kinds = ["closed", "forbidden", "unreachable"];
  const { send, warnings } = testStack({ connect: async (host, port) => Promise.reject(new Refusal(kinds[port - 1], `no ${host}`)) });
  expect(words(await send(tcpFrame("10.0.2.2", 1, SYN), tcpFrame("10.0.2.2", 2, SYN), tcpFrame("203.0.113.1", 3, SYN)))).toEqual([
    expect.stringContaining("10.0.2.2:1 10.0.2.15:4000 RST ACK"),
    expect.stringContaining("10.0.2.2:2 10.0.2.15:4000 RST ACK"),
    "ICMP 10.0.2.2 10.0.2.15 unreachable, code 1",
  ]);
  expect(warnings).toEqual(["no 127.0.0.1"]);
  expect(words(await send(udpFrame("203.0.113.1", 9, Buffer.of(1), { hops: 1 })))).toEqual(["ICMP 10.0.2.2 10.0.2.15 time exceeded"]);
});

test("a packet with a wrong checksum is dropped", async () => {
  const { send, stack } = testStack();
  const damaged = [24, 50].map((at) => tcpFrame("10.0.2.2", 80, SYN).fill(0x55, at, at + 1));
  expect([await send(...damaged), stack.inspect().malformed]).toEqual([[], 2]);
});

test("an uplink that cannot resolve is given the name, also by a copy of the machine", async () => {
  const hosts = [];
  const connect = async (host) => (hosts.push(host), new TestEnd());
  const [original, copy] = [testStack({ connect }), testStack({ connect })];
  expect(
    (await original.send(query("one.example"), query("Two.example"), query("one.example", "AAAA"))).map(
      (frame) => describeFrame(frame).detail,
    ),
  ).toEqual(["answer A one.example: 198.18.0.1", "answer A Two.example: 198.18.0.2", "answer AAAA one.example: NOERROR"]);
  copy.stack.names.restore(original.stack.names.save());
  await copy.send(tcpFrame("198.18.0.2", 80, SYN));
  expect(hosts).toEqual(["two.example"]);
  copy.stack.endAll(new Error("done"));
});

test("an answer that is too large for UDP is marked as cut, and comes whole over TCP", async () => {
  const resolve = async (name, type) => [{ name, type, data: ["a".repeat(250), "b".repeat(250), "c".repeat(250)] }];
  const { send, stack } = testStack({ resolve });
  expect(dns.decode((await send(query("big.example", "TXT")))[0].subarray(42))).toMatchObject({ flag_tc: true, answers: [] });
  const guest = new TestEnd();
  guest.other = stack.names.serve(guest);
  const message = query("big.example", "TXT").subarray(42);
  guest.send(Buffer.concat([be16(message.length), message]));
  await expect.poll(() => guest.hasEnded).toBe(true);
  expect(dns.decode(guest.data.subarray(2)).answers[0].data).toHaveLength(3);
});

test("each caller of a published UDP port gets its own answers", async () => {
  const [{ stack, frames, send }, answers] = [testStack(), [] as string[]];
  for (const caller of ["one", "two", "one"])
    stack.sendDatagram(7, caller, Buffer.from(caller), (bytes) => answers.push(`${caller} ${Buffer.from(bytes)}`));
  await send(
    ...frames.splice(0).map((frame) => udpFrame("10.0.2.2", frame.readUInt16BE(34), frame.subarray(42), { from: frame.readUInt16BE(36) })),
  );
  expect([answers, stack.inspect().udp.inspect().callers]).toEqual([["one one", "two two", "one one"], 2]);
});
