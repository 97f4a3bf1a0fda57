import { describe, expect, test } from "vitest";
import { GuestError } from "../base/errors.ts";
import { query } from "../base/inspect.ts";
import { CODE, DATA, quads } from "./testing/long-mode.ts";
import { Puppet } from "./testing/puppet.ts";

const guest = Puppet.shared();
const HV = 0x4000_0000;
const MESSAGES = DATA + 0x1000;
const EVENTS = DATA + 0x2000;
const SINT = 2;
const SLOT = MESSAGES + SINT * 256;
const VECTOR = 0xf3;

async function enableSynic() {
  await guest.wrmsr(HV + 0x83, MESSAGES + 1);
  await guest.wrmsr(HV + 0x82, EVENTS + 1);
  await guest.wrmsr(HV + 0x90 + SINT, 0x2_0000 | VECTOR);
  await guest.wrmsr(HV + 0x80, 1);
}

/** As Linux does: it writes EOM only when it is told that more is pending. */
async function takeMessage() {
  const { memory } = guest.partition;
  const message = memory.readBytes(SLOT, 256);
  memory.writeU32(SLOT, 0);
  if (message[5]! & 1) await guest.wrmsr(HV + 0x84, 0);
  return { type: new DataView(message.buffer).getUint32(0, true), payload: message.subarray(16, 16 + message[4]!) };
}

test("CPUID names Hyper-V", async () => {
  const { rax, rbx, rcx, rdx } = await guest.run("0fa2", { rax: BigInt(HV) });
  expect(rax).toBe(0x4000_0005n);
  expect(Buffer.from(Uint32Array.from([rbx, rcx, rdx], Number).buffer).toString()).toBe("Microsoft Hv");
  expect((await guest.run("0fa2", { rax: BigInt(HV + 0x81) })).rax).toBe(0n);
});

test("an MSR that does not exist, or cannot be written, faults", async () => {
  expect(await guest.rdmsr(HV + 0x1ff)).toBe("#GP");
  expect(await guest.wrmsr(HV + 0x02, 1)).toBe("#GP");
  expect(await guest.wrmsr(HV + 0x90, 5)).toBe("#GP");
  expect(await guest.wrmsr(HV + 0x83, 1n << 50n)).toBe("#GP");
});

test("the hypercall page works once the guest has identified itself", async () => {
  await guest.wrmsr(HV + 1, DATA + 1);
  expect(await guest.rdmsr(HV + 1)).toBe(BigInt(DATA));
  await guest.wrmsr(HV, 1);
  await guest.wrmsr(HV + 1, DATA + 1);
  expect((await guest.run("ffd3", { rbx: BigInt(DATA), rcx: 0x7777n })).rax).toBe(2n); // call rbx
});

describe("time", () => {
  test("RDTSC rises at every read", async () => {
    // Stores 4,096 readings.
    await guest.run("0f31 48c1e220 4809d0 48ab e2f3", { rcx: 4096n, rdi: BigInt(DATA) });
    const readings = new BigUint64Array(guest.partition.memory.readBytes(DATA, 4096 * 8).buffer);
    expect(readings.findIndex((value, index) => index > 0 && value <= readings[index - 1]!)).toBe(-1);
  });

  test("the reference page agrees with the reference counter, even after the TSC is set", async () => {
    const { memory } = guest.partition;
    await guest.wrmsr(HV + 0x21, DATA + 1);
    for (const tsc of [undefined, 1n << 50n, 0n]) {
      if (tsc !== undefined) await guest.wrmsr(0x10, tsc);
      const before = (await guest.rdmsr(HV + 0x20)) as bigint;
      const { rax, rdx } = await guest.run("0f31");
      const after = (await guest.rdmsr(HV + 0x20)) as bigint;
      const time = BigInt.asUintN(64, ((((rdx << 32n) | rax) * memory.readU64(DATA + 8)) >> 64n) + memory.readU64(DATA + 16));
      expect(memory.readU32(DATA)).not.toBe(0);
      expect(time).toBeGreaterThanOrEqual(before - 1n);
      expect(time).toBeLessThanOrEqual(after + 1n);
    }
  });

  test("a direct timer fires at its time and not before, while the processor sleeps", async () => {
    const deadline = ((await guest.rdmsr(HV + 0x20)) as bigint) + 300_000n;
    await guest.wrmsr(HV + 0xb0, 0x1ed8);
    await guest.wrmsr(HV + 0xb1, deadline);
    expect(await guest.waitForInterrupt()).toBe(0xed);
    expect(await guest.rdmsr(HV + 0x20)).toBeGreaterThanOrEqual(deadline);
    expect(query(guest.partition, "counters/halts")).toBeLessThan(5);
  });

  test("a timer whose time has passed fires at once, and a count of zero disarms it", async () => {
    await guest.wrmsr(HV + 0xb0, 0x1ed8);
    await guest.wrmsr(HV + 0xb1, 1);
    expect(await guest.takeInterrupt()).toBe(0xed);
    await guest.wrmsr(HV + 0xb1, 1n << 40n);
    await guest.wrmsr(HV + 0xb1, 0);
    expect(query(guest.partition, "timers/0/deadlineNs")).toBe(0);
  });

  test("a timer that is not direct sends a message", async () => {
    await enableSynic();
    await guest.wrmsr(HV + 0xb2, (SINT << 16) | 8);
    await guest.wrmsr(HV + 0xb3, 1);
    expect(await guest.takeInterrupt()).toBe(VECTOR);
    const { type, payload } = await takeMessage();
    expect([type, payload[0], payload.length]).toEqual([0x8000_0010, 1, 24]);
  });
});

describe("the SynIC", () => {
  test("delivers more messages than its ring holds, in order, even across a restore", async () => {
    const { partition } = guest;
    for (let index = 0; index < 40; index++) partition.synic.postMessage(0, SINT, 1, Uint8Array.of(index));
    await enableSynic();
    for (let index = 0; index < 40; index++) {
      if (index === 3) {
        const state = partition.save();
        await partition.reset();
        partition.restore(state);
      }
      expect(await guest.waitForInterrupt()).toBe(VECTOR);
      expect([...(await takeMessage()).payload]).toEqual([index]);
    }
    expect(partition.synic.queuedMessages(0, SINT)).toBe(0);
  });

  test("interrupts for an event only if its flag was clear", async () => {
    await enableSynic();
    guest.partition.synic.signalEvent(0, SINT, 33);
    expect(await guest.takeInterrupt()).toBe(VECTOR);
    expect(guest.partition.memory.readU32(EVENTS + SINT * 256 + 4)).toBe(2);
    guest.partition.synic.signalEvent(0, SINT, 33);
    expect(await guest.takeInterrupt()).toBeUndefined();
  });

  test("passes on what the guest posts and signals, while the connection is open", async () => {
    const { synic, memory } = guest.partition;
    const posted: number[][] = [];
    const messages = synic.addMessagePort(4, (payload) => posted.push([...payload]));
    memory.write(DATA, quads(4, (2n << 32n) | 1n, 0xbbaa));
    expect(await guest.hypercall(0x5c, DATA)).toBe(0n);
    expect(posted).toEqual([[0xaa, 0xbb]]);
    let events!: { close(): void };
    const signalled = new Promise<void>((resolve) => (events = synic.addEventPort(77, resolve)));
    expect(await guest.hypercall(0x1_005d, 77)).toBe(0n);
    await signalled;
    messages.close();
    events.close();
    expect(await guest.hypercall(0x5c, DATA)).toBe(0x12n);
    expect(await guest.hypercall(0x1_005d, 77)).toBe(0x12n);
  });
});

test("hypercalls send IPIs, and get and set registers", async () => {
  const { memory } = guest.partition;
  expect(await guest.hypercall(0x1_000b, 0x77, 1)).toBe(0n);
  expect(await guest.takeInterrupt()).toBe(0x77);
  const lstar = 0x8_0009;
  memory.write(DATA, quads(-1n, 0xffff_fffe, lstar, 0, 0x1234, 0));
  expect(await guest.hypercall((1n << 32n) | 0x51n, DATA)).toBe(1n << 32n);
  expect(await guest.rdmsr(0xc000_0082)).toBe(0x1234n);
  memory.write(DATA, quads(-1n, 0xffff_fffe, (0x2_0010n << 32n) | BigInt(lstar)));
  expect(await guest.hypercall((2n << 32n) | 0x50n, DATA, DATA + 0x100)).toBe(2n << 32n);
  expect([memory.readU64(DATA + 0x100), memory.readU64(DATA + 0x110)]).toEqual([0x1234n, BigInt(CODE + 3)]);
});

describe("devices", () => {
  test("answer for their ports and addresses, and all others read as ones", async () => {
    const { partition } = guest;
    const written: unknown[] = [];
    const ports = partition.addPorts(0x500, 2, { read: async (port) => port & 0xff, write: (...access) => void written.push(access) });
    const mmio = partition.addMmio(0xd000_0000, 0x1000, {
      read: (offset) => BigInt(offset),
      write: (...access) => void written.push(access),
    });
    expect(() => partition.addPorts(0x501, 1, { read: () => 0, write() {} })).toThrow("overlap");
    await guest.outb(0x500, 7);
    await guest.store32(0xd000_0010, 9);
    expect(written).toEqual([
      [0x500, 7, 1],
      [0x10, 9n, 4],
    ]);
    expect([await guest.inb(0x501), await guest.inb(0x502), await guest.load32(0xd000_0020)]).toEqual([1, 0xff, 0x20]);
    ports.close();
    mmio.close();
    expect([await guest.inb(0x501), await guest.load32(0xd000_0020)]).toEqual([0xff, 0xffff_ffff]);
  });

  test("stop the machine only for a fault of their own", async () => {
    const fail = (port: number): never => {
      throw port === 0x600 ? new GuestError("a bad request") : new Error("a bug");
    };
    const claim = guest.partition.addPorts(0x600, 2, { read: fail, write: fail });
    expect(await guest.inb(0x600)).toBe(0xff);
    expect(await guest.runToStop("ec ebfe", { rdx: 0x601n })).toEqual({ reason: "failed", message: "a device failed: a bug" });
    claim.close();
  });
});

describe("a guest that ends", () => {
  const PANIC = "Kernel panic - not syncing: VFS: Unable to mount root fs";

  test("in a triple fault is reported with the first exception", async () => {
    const stop = await guest.runToStop("8b03", { rbx: 1n << 36n, idtr: { base: 0n, limit: 0 } });
    expect(stop).toEqual({
      reason: "triple-fault",
      message: "triple fault, which began with a page fault (#PF) for address 0x1000000000 at 0x10000",
    });
  });

  test("through the crash MSRs is reported with the line of its log that has the cause", async () => {
    const log = `<6>earlier\n<0>${PANIC}\n<4>Call Trace:\n`;
    guest.partition.memory.write(DATA, Buffer.from(log));
    await guest.wrmsr(HV + 0x103, DATA);
    await guest.wrmsr(HV + 0x104, log.length);
    const crash = { rcx: BigInt(HV + 0x105), rdx: 0xc000_0000n };
    expect(await guest.runToStop("0f30 ebfe", crash)).toEqual({ reason: "crash", message: `the guest crashed: ${PANIC}`, log });
    await guest.partition.bootVp.calls.writeMsr(HV + 0x103, 1n << 62n);
    expect((await guest.runToStop("0f30 ebfe", crash)).message).toMatch(/crashed with parameters 0x0, 0x0, 0x0, 0x4000000000000000/);
  });

  test("by spinning after a panic is reported from the log in its memory", async () => {
    guest.partition.memory.write(DATA, Buffer.from(`Kernel panic - not syncing: %s\0---[ end ${PANIC} ]---`));
    await guest.partition.bootVp.calls.writeMsr(0x80f, 0xffn);
    expect(await guest.runToStop("fb ebfe")).toEqual({ reason: "crash", message: `the guest crashed: ${PANIC}` });
  });

  test("by asking for a reset is reported as that", async () => {
    expect((await guest.runToStop("0f30 ebfe", { rcx: BigInt(HV + 3), rax: 1n })).reason).toBe("reset");
  });
});
