import { beforeEach, expect, test } from "vitest";
import { query } from "../../base/inspect.ts";
import { DATA } from "../../hv/testing/long-mode.ts";
import { Puppet } from "../../hv/testing/puppet.ts";
import { SerialPort, type SerialSink } from "./serial-port.ts";

const guest = Puppet.shared();
const COM1 = 0x3f8;
const [IER, IIR, LCR, MCR, LSR] = [1, 2, 3, 4, 5].map((offset) => COM1 + offset) as [number, number, number, number, number];
/** Several times what the rings hold, with every byte value and no short period. */
const BYTES = Uint8Array.from({ length: 300_000 }, (_, index) => index + (index >> 8) + (index >> 16));

let sink: SerialSink;
let received: Uint8Array[];
let port: SerialPort;

beforeEach(() => {
  received = [];
  sink = () => undefined;
  port = new SerialPort(guest.partition.uarts[0]!, (bytes) => (received.push(bytes), sink(bytes)));
  port.reset();
});

test("a guest that never looks at the status loses no output to a slow reader", async () => {
  sink = () => new Promise((resolve) => setTimeout(resolve, 20));
  guest.partition.memory.write(DATA, BYTES);
  await guest.run("f36e", { rdx: BigInt(COM1), rsi: BigInt(DATA), rcx: BigInt(BYTES.length) }); // rep outsb
  await port.drain();
  expect(Buffer.concat(received).equals(BYTES)).toBe(true);
});

test("a reader that never finishes holds the guest back, and the guest can still be paused", async () => {
  sink = () => new Promise(() => {});
  void guest.runToStop("ee ebfd", { rdx: BigInt(COM1) });
  await expect.poll(() => query(port, "unreadOutput"), { timeout: 60_000 }).toBeGreaterThan(50_000);
  await guest.partition.pause();
  expect(query(port, "bytesFromGuest")).toBeLessThan(200_000);
});

test("a large paste arrives whole", async () => {
  const taken = port.write(BYTES);
  // Waits for the status to show a byte, and stores the byte, RCX times.
  await guest.run("66bafd03 ec a801 74fb 66baf803 6c e2f0", { rdi: BigInt(DATA), rcx: BigInt(BYTES.length) });
  await taken;
  expect(Buffer.from(guest.partition.memory.readBytes(DATA, BYTES.length)).equals(BYTES)).toBe(true);
});

test("input survives a driver that clears the FIFO and reads away noise as it starts", async () => {
  await port.write(Uint8Array.of(65));
  await guest.outb(IIR, 7);
  await guest.inb(LSR);
  await guest.inb(COM1);
  await guest.route(4, 0x34);
  await guest.outb(IER, 1);
  expect(await guest.takeInterrupt()).toBe(0x34);
  expect(await guest.inb(IIR)).toBe(0xc4);
  expect(await guest.inb(COM1)).toBe(65);
  expect(await guest.inb(IIR)).toBe(0xc1);
});

test("enabling the transmitter's interrupt raises it, each time", async () => {
  for (let turn = 0; turn < 2; turn++) {
    await guest.outb(IER, 2);
    expect([await guest.inb(IIR), await guest.inb(IIR)]).toEqual([2, 1]);
    await guest.outb(IER, 0);
  }
});

test("the divisor and loopback keep bytes off the line", async () => {
  await guest.outb(LCR, 0x80);
  await guest.outb(COM1, 12);
  expect(await guest.inb(COM1)).toBe(12);
  await guest.outb(LCR, 3);
  await guest.outb(MCR, 0x1a);
  await guest.outb(COM1, 0x55);
  expect([await guest.inb(LSR), await guest.inb(COM1), (await guest.inb(COM1 + 6)) & 0xf0]).toEqual([0x61, 0x55, 0x90]);
  expect(received).toEqual([]);
});

test("input that the guest has not read is saved", async () => {
  void port.write(BYTES);
  expect(Buffer.from(port.unreadInput).equals(BYTES)).toBe(true);
  port.reset();
  expect(port.unreadInput).toHaveLength(0);
});
