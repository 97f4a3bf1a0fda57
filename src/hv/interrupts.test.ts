import { describe, expect, test } from "vitest";
import { Puppet, X2APIC } from "./testing/puppet.ts";

const guest = Puppet.shared();
const APIC_BASE = 0x1b;
const XAPIC = 0xfee0_0000;

describe("the local APIC", () => {
  test("delivers the highest vector first, and a lower one after its EOI", async () => {
    for (const vector of [0x41, 0x90, 0x35]) await guest.wrmsr(X2APIC.self, vector);
    expect(await guest.takeInterrupt()).toBe(0x90);
    expect(await guest.takeInterrupt()).toBeUndefined();
    await guest.eoi();
    expect(await guest.takeInterrupt()).toBe(0x41);
    await guest.eoi();
    expect(await guest.takeInterrupt()).toBe(0x35);
  });

  test("holds back what the task priority masks, whether CR8 or the MSR set it", async () => {
    await guest.run("440f22c0", { rax: 5n }); // mov cr8, rax
    expect(await guest.rdmsr(X2APIC.tpr)).toBe(0x50n);
    await guest.wrmsr(X2APIC.self, 0x5f);
    expect(await guest.takeInterrupt()).toBeUndefined();
    await guest.wrmsr(X2APIC.tpr, 0x40);
    expect(await guest.takeInterrupt()).toBe(0x5f);
  });

  test("takes an IPI to its own ID, and none to another's", async () => {
    await guest.wrmsr(X2APIC.icr, (1n << 32n) | 0x60n);
    expect(await guest.takeInterrupt()).toBeUndefined();
    await guest.wrmsr(X2APIC.icr, 0x61);
    expect(await guest.takeInterrupt()).toBe(0x61);
  });

  test("takes an NMI with interrupts off", async () => {
    expect((await guest.run("0f30 90", { rcx: BigInt(X2APIC.icr), rax: 0x400n })).vector).toBe(2);
  });

  test("faults for reserved bits, missing registers and illegal changes of mode", async () => {
    expect(await guest.wrmsr(X2APIC.tpr, 0x100)).toBe("#GP");
    expect(await guest.wrmsr(X2APIC.eoi, 1)).toBe("#GP");
    expect(await guest.rdmsr(X2APIC.eoi)).toBe("#GP");
    expect(await guest.rdmsr(0x80e)).toBe("#GP");
    expect(await guest.wrmsr(APIC_BASE, XAPIC + 0x900)).toBe("#GP");
  });

  test("answers at its page once it has gone back to xAPIC mode", async () => {
    expect(await guest.load32(XAPIC + 0x30)).toBe(0xffff_ffff);
    await guest.wrmsr(APIC_BASE, XAPIC + 0x100);
    await guest.wrmsr(APIC_BASE, XAPIC + 0x900);
    expect(await guest.rdmsr(X2APIC.svr)).toBe("#GP");
    expect(await guest.load32(XAPIC + 0x30)).toBe(0x5_0014);
    await guest.store32(XAPIC + 0xf0, 0x1ff);
    await guest.store32(XAPIC + 0x300, 0x4_0070);
    expect(await guest.takeInterrupt()).toBe(0x70);
  });

  test("has a timer that counts down once, or over and over", async () => {
    await guest.wrmsr(X2APIC.divide, 0xb);
    await guest.wrmsr(X2APIC.timer, 0x50);
    await guest.wrmsr(X2APIC.initial, 2_000_000);
    expect(await guest.waitForInterrupt()).toBe(0x50);
    expect(await guest.rdmsr(X2APIC.current)).toBe(0n);
    await guest.wrmsr(X2APIC.timer, 0x2_0051);
    await guest.wrmsr(X2APIC.initial, 1_000_000);
    for (let tick = 0; tick < 3; tick++) {
      await guest.eoi();
      expect(await guest.waitForInterrupt()).toBe(0x51);
    }
  });
});

describe("the I/O APIC", () => {
  test("misses no pulse on an edge-triggered pin, and wakes a halted processor", async () => {
    await guest.route(9, 0x49);
    const woken = guest.waitForInterrupt();
    const line = guest.partition.interruptLine(9);
    line.set(true);
    line.set(false);
    expect(await woken).toBe(0x49);
    await guest.eoi();
    expect(await guest.takeInterrupt()).toBeUndefined();
  });

  test("interrupts again after each EOI while a level-triggered pin is high", async () => {
    const line = guest.partition.interruptLine(16);
    line.set(true);
    await guest.route(16, 0x1_8050);
    expect(await guest.takeInterrupt()).toBeUndefined();
    await guest.route(16, 0x8050);
    expect(await guest.takeInterrupt()).toBe(0x50);
    await guest.eoi();
    expect(await guest.takeInterrupt()).toBe(0x50);
    line.set(false);
    await guest.eoi();
    expect(await guest.takeInterrupt()).toBeUndefined();
  });
});

test("a restored partition has the interrupts that were requested, in service and on their way", async () => {
  await guest.route(5, 0x8045);
  await guest.wrmsr(X2APIC.self, 0x80);
  expect(await guest.takeInterrupt()).toBe(0x80);
  await guest.wrmsr(X2APIC.self, 0x60);
  guest.partition.interruptLine(5).set(true);
  const state = guest.partition.save();
  await guest.partition.reset();
  guest.partition.restore(state);
  expect(guest.partition.save()).toEqual(state);

  expect(await guest.takeInterrupt()).toBeUndefined();
  await guest.eoi();
  expect(await guest.takeInterrupt()).toBe(0x60);
  await guest.eoi();
  expect(await guest.takeInterrupt()).toBe(0x45);
});
