// A child's processor: its intercepts, its registers and its interrupts.
import { beforeEach, expect, test } from "vitest";
import { ACCESS_READ, ACCESS_WRITE, DOORBELL_ANY_VALUE } from "../../abi/nested.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { HvStatus, PARTITION_SELF } from "../hypercalls/protocol.ts";
import { CODE, DATA, quads } from "../testing/long-mode.ts";
import { GP, Puppet, X2APIC } from "../testing/puppet.ts";
import * as wire from "./protocol.ts";
import { MESSAGE_PAGE, PARENT, type PuppetChild, PuppetParent, RING_PAGE, SINT_VECTOR, SPARE_RAM } from "./testing/puppet-parent.ts";

const END_OF_MESSAGE = 0x4000_0084;

const parent = new PuppetParent(Puppet.shared(PARENT));
const { puppet } = parent;
let child: PuppetChild;
beforeEach(async () => {
  await parent.start();
  child = await parent.createChild();
});

const install = (type: number, subject = 0) =>
  parent.call("installIntercept", wire.InstallInterceptInput.encode({ partition: child.id, access: 7, type, subject }));
const wrmsr = async (index: number, value: number) => {
  await child.run("0f30", { rcx: index, rax: value, rdx: 0 });
  expect(await child.get("r15")).toBe(0xffffn);
};
const enableApic = async () => (await wrmsr(0x1b, 0xfee0_0d00), wrmsr(X2APIC.svr, 0x1ff));

async function nextMessage() {
  expect(await puppet.waitForInterrupt()).toBe(SINT_VECTOR);
  const message = parent.memory.readPlain(MESSAGE_PAGE, wire.Message);
  parent.memory.writeU32(MESSAGE_PAGE, 0);
  await puppet.eoi();
  await puppet.wrmsr(END_OF_MESSAGE, 0);
  return message;
}

test("a port's access goes to the parent before it has any effect", async () => {
  const { body, ...header } = await child.run("90 66ef", { rdx: 0x3f8, rax: 0x1234 });
  expect(header).toEqual({ exit: "ioPortIntercept", access: ACCESS_WRITE, rip: BigInt(CODE + 1), length: 2 });
  expect(wire.PortIntercept.read(body)).toMatchObject({ port: 0x3f8, access: 2, rax: 0x1234n });

  const string = await child.run("f36e", { rsi: DATA, rcx: 3 });
  expect(wire.PortIntercept.read(string.body)).toMatchObject({ access: 1 | 8 | 16, rcx: 3n, rsi: BigInt(DATA) });
});

test("the register page shows the registers, and takes the parent's changes", async () => {
  const page = child.registerPage * PAGE_SIZE;
  const { rip, length, access } = await child.run("ec 4889c3", { rax: 5 });
  expect([access, parent.memory.readU64(page + wire.RegisterPage.offsets.general)]).toEqual([ACCESS_READ, 5n]);
  parent.memory.writeU64(page + wire.RegisterPage.offsets.general, 42n);
  parent.memory.writeU64(page + wire.RegisterPage.offsets.rip, rip + BigInt(length));
  parent.memory.writeU32(page + wire.RegisterPage.offsets.dirty, wire.DIRTY.general | wire.DIRTY.rip);
  expect((await child.resume()).exit).toBe("blocked");
  expect(await child.get("rbx")).toBe(42n);
});

test("parent and child each keep their own registers and MSRs", async () => {
  const LSTAR = 0xc000_0082;
  await puppet.wrmsr(LSTAR, 0x1111);
  // movq xmm0, rax, and the reverse.
  await puppet.run("66480f6ec0", { rax: 0x1111n });
  await child.run("66480f7ec3 0f32", { rcx: LSTAR });
  expect([await child.get("rax"), await child.get("rbx")]).toEqual([0n, 0n]);
  await child.run("66480f6ec0 0f30", { rax: 0x2222 });
  expect([await puppet.rdmsr(LSTAR), (await puppet.run("66480f7ec3")).rbx]).toEqual([0x1111n, 0x1111n]);
  await child.run("66480f7ec3 0f32", { rax: 0 });
  expect([await child.get("rax"), await child.get("rbx")]).toEqual([0x2222n, 0x2222n]);
});

test("an unknown MSR, an exception and a hypercall are the child's own, until the parent asks for them", async () => {
  const cases = [
    ["0f32", { rcx: 0x1234_5678 }, wire.InterceptType.msr, 0, "msrIntercept", GP],
    ["0f0b", {}, wire.InterceptType.exception, 6, "exceptionIntercept", 6],
    ["0f01c1", { rcx: 0x5c }, wire.InterceptType.hypercall, 0, "hypercallIntercept", 0xffff],
    ["0fa2", { rax: 7 }, wire.InterceptType.cpuid, 7, "cpuidIntercept", 0xffff],
  ] as const;
  await wrmsr(0x4000_0000, 1);
  for (const [hex, values, type, subject, exit, vector] of cases) {
    expect([(await child.run(hex, values)).exit, await child.get("r15")], exit).toEqual(["blocked", BigInt(vector)]);
    await install(type, subject);
    expect(await child.run(hex, values)).toMatchObject({ exit, rip: BigInt(CODE) });
  }
});

test("a child is no parent", async () => {
  await child.run("0fa2", { rax: 0x4000_0003 });
  expect(await child.get("rbx")).toBe(0n);
  await wrmsr(0x4000_0000, 1);
  for (const code of Object.values(wire.ParentCallCode)) {
    await child.run("0f01c1", { rcx: code, rdx: DATA, r8: DATA });
    expect([HvStatus.accessDenied, HvStatus.invalidHypercallCode]).toContain(Number(await child.get("rax")));
  }
});

test("CPUID gives what the parent has registered", async () => {
  const registers = [{ value: 0xabcd, mask: 0xffff }];
  const input = { partition: child.id, type: wire.InterceptType.cpuid, leaf: 1, registers };
  await parent.call("registerInterceptResult", wire.CpuidResultInput.encode(input));
  await child.run("0fa2", { rax: 1 });
  const { rax } = await puppet.run("0fa2", { rax: 1n });
  expect(await child.get("rax")).toBe((rax & ~0xffffn) | 0xabcdn);
});

test("a triple fault and impossible registers are reported, and harm only the child", async () => {
  expect((await child.run("0f0b", { idtr: 0 })).exit).toBe("unrecoverableException");
  expect((await child.run("90", { cr0: 0x8000_0000 })).exit).toBe("invalidVpRegisterValue");
  await child.enterLongMode();
  expect((await child.run("ec")).exit).toBe("ioPortIntercept");
});

test("a child that never stops gives way to the end of its slice, and to the parent's timer", async () => {
  await child.load("fa ebfe");
  expect((await child.dispatch(10_000)).exit).toBe("preempted");
  await puppet.wrmsr(X2APIC.timer, 0x50);
  await puppet.wrmsr(X2APIC.initial, 50_000_000);
  expect((await child.dispatch()).exit).toBe("preempted");
  expect(await puppet.waitForInterrupt()).toBe(0x50);
});

test("a suspended processor does not run", async () => {
  expect((await child.run("ec", { suspend: 1 })).exit).toBe("blocked");
  await child.set({ suspend: 0 });
  expect((await child.resume()).exit).toBe("ioPortIntercept");
});

test("a processor that waits for a start-up IPI takes no event until it has been started", async () => {
  const pendingInterruption = (0x60 << 16) | 1;
  expect((await child.run("90", { activity: 1, pendingInterruption })).exit).toBe("blocked");
  expect([await child.get("r15"), await child.get("pendingInterruption")]).toEqual([0xffffn, BigInt(pendingInterruption)]);
  await child.run("90");
  expect(await child.get("r15")).toBe(0x60n);
});

test.each(["an interrupt from its parent", "its own timer"])("the parent is signalled when a halted child has %s", async (cause) => {
  await enableApic();
  await wrmsr(X2APIC.timer, 0x60);
  expect((await child.run("0f30 fb", { rcx: X2APIC.initial, rax: cause === "its own timer" ? 20_000_000 : 0 })).exit).toBe("blocked");
  // This one is for the test's earlier changes to its registers.
  await nextMessage();
  if (cause !== "its own timer")
    await parent.call("assertVirtualInterrupt", wire.AssertInterruptInput.encode({ partition: child.id, vector: 0x60 }));
  const { type, payload } = await nextMessage();
  expect(type).toBe(wire.MessageType.schedulerVpSignalPair);
  expect(wire.SignalPayload.read(payload).partitions[0]).toBe(child.id);
  await child.resume();
  expect(await child.get("r15")).toBe(0x60n);
});

test("the end of a level-triggered interrupt is reported", async () => {
  await enableApic();
  const interrupt = { partition: child.id, vector: 0x60, flags: wire.INTERRUPT.levelTriggered };
  await parent.call("assertVirtualInterrupt", wire.AssertInterruptInput.encode(interrupt));
  await child.run("fb 90");
  expect((await child.run("0f30", { rcx: X2APIC.eoi, rax: 0 })).exit).toBe("apicEoi");
});

test("a write to a doorbell reaches the parent's event ring without an intercept", async () => {
  const [address, sint, port] = [0xd000_0000n, 5, 9];
  const ends = { partition: PARTITION_SELF, child: child.id, port, type: wire.DOORBELL_PORT_TYPE };
  await puppet.wrmsr(0x4000_0090 + sint, 0x70);
  await parent.deposit(PARTITION_SELF, 1);
  await parent.call("createPort", wire.CreatePortInput.encode({ ...ends, sint, vp: wire.ANY_VP }));
  await parent.call("connectPort", wire.ConnectPortInput.encode({ ...ends, connection: port, address, flags: DOORBELL_ANY_VALUE }));
  expect((await child.run("8903", { rbx: address })).exit).toBe("blocked");
  expect(await puppet.waitForInterrupt()).toBe(0x70);
  expect(parent.memory.readPlain(RING_PAGE + sint * wire.EventRing.size, wire.EventRing).ports.slice(0, 2)).toEqual([port, 0]);

  expect((await child.run("8b03")).exit).toBe("unmappedGpa");
  await parent.call("disconnectPort", wire.PortInput.encode({ partition: child.id, id: port }));
  expect((await child.run("8903")).exit).toBe("unmappedGpa");
});

test("a parent's message lands in the child's own message page", async () => {
  await enableApic();
  for (const [index, value] of [
    [0x80, 1],
    [0x83, DATA + 1],
    [0x92, 0x71],
  ])
    await wrmsr(0x4000_0000 + index, value);
  const message = { type: 7, size: 1, payload: Uint8Array.of(1) };
  await parent.call("postMessageDirect", wire.PostDirectInput.encode({ partition: child.id, sint: 2, message }));
  await child.run("8b03 fb 90", { rbx: DATA + 2 * wire.Message.size });
  expect([await child.get("rax"), await child.get("r15")]).toEqual([7n, 0x71n]);
});

test("the XSAVE area and the APIC's state can be carried to another child", async () => {
  await enableApic();
  await wrmsr(X2APIC.tpr, 0x30);
  await child.run("66480f6ec0", { rax: 0x1234 });
  const other = await parent.createChild(undefined, SPARE_RAM);
  const [page] = parent.allocate(1);
  for (const type of [wire.VpStateType.xsave, wire.VpStateType.apic]) {
    const input = (partition: bigint) => Buffer.concat([wire.VpStateInput.encode({ partition, type }), quads(page)]);
    await parent.call("getVpState", input(child.id), 0, 1);
    await parent.call("setVpState", input(other.id), 0, 1);
  }
  await other.run("66480f7ec1 8b03", { rbx: 0xfee0_00f0 });
  expect([await other.get("rcx"), await other.get("rax")]).toEqual([0x1234n, 0x1ffn]);
});
