// A program of hypercalls and of MSR, port and MMIO accesses, on a real processor with the machine's own devices.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { query } from "../../../src/base/inspect.ts";
import { MiB } from "../../../src/base/size.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import { GENERATION_ID_SIZE, GenerationId } from "../../../src/devices/generation-id/generation-id.ts";
import { Power, POWER_PORTS } from "../../../src/devices/power/power.ts";
import { Rtc, RTC_PORT, RTC_PORT_COUNT } from "../../../src/devices/rtc/rtc.ts";
import { SerialPort } from "../../../src/devices/serial/serial-port.ts";
import { IO_APIC_ADDRESS, LOCAL_APIC_ADDRESS } from "../../../src/firmware/acpi/platform.ts";
import { host } from "../../../src/host/node.ts";
import { HypercallCode } from "../../../src/hv/hypercalls/protocol.ts";
import { Partition, type Stop } from "../../../src/hv/partition.ts";
import { CODE, code, DATA, enterLongMode, quads } from "../../../src/hv/testing/long-mode.ts";
import { publishRegions } from "../../../src/memory/regions.ts";
import { createSharedMemory, sharedBuffer } from "../../../src/memory/shared-memory.ts";
import { RAM_BASE } from "../../../src/abi/memory.ts";
import { VmbusServer } from "../../../src/vmbus/server.ts";
import type { Random } from "../../cpu/random.ts";
import { mutateState } from "../mutate-state.ts";
import { edgy, mutateInPlace } from "../mutate.ts";
import { DONE, skipFaults, step } from "../steps.ts";
import { attempt, type Target } from "../target.ts";
import { GENERATION_ID_ADDRESS } from "../../../src/devices/generation-id/device.ts";

const PAGE = 4096;
const RAM = MiB;
const STEPS = 250;
/** The program's pages end here, and those that it gives to the hypervisor begin. */
const SPARE = 0x8_0000;

const span = (first: number, count: number) => Array.from({ length: count }, (_, index) => first + index);
const PAGE_MSRS = [0x01, 0x21, 0x73, 0x82, 0x83].map((index) => 0x4000_0000 + index);
const MSRS = [
  [0x10, 0x1b, 0x277, 0x6e0, 0x174, 0xc000_0081, 0xc000_0100, 0xc000_0103],
  span(0x800, 0x40),
  [0x80b, 0x80f, 0x830, 0x832, 0x838, 0x83e, 0x83f],
  [0, 2, 0x20, 0x22, 0x70, 0x71, 0x72, 0x80, 0x84, 0x100, 0x103, 0x104, 0x118].map((index) => 0x4000_0000 + index),
  span(0x4000_0090, 16),
  span(0x4000_00b0, 8),
];
const PORTS = [span(0x3f8, 8), span(0x2f8, 8), span(RTC_PORT, 2), [...POWER_PORTS, 0x20, 0x80, 0xffff]];
const REGISTER_NAMES = [0x210, 0x2_0000, 0x4_0000, 0x6_0000, 0x7_0000, 0x8_0000, 0x9_0001, 0x9_0013, 0xa_0000, 0xa_0010, 0xb_0000];

function hypercall(random: Random, input: Uint8Array, gpa: number): Buffer {
  const kind = random.pick(Object.values(HypercallCode));
  const reps = [3, 0x14, 0x50, 0x51].includes(kind) ? random.between(1, 4) : 0;
  const name = () => random.pick(REGISTER_NAMES) + random.below(8);
  const inputs: Record<number, (bigint | number)[]> = {
    0x0b: [random.below(256), 1],
    0x15: [random.below(256), 0, 1, 1],
    0x50: [-1, 0xffff_fffe, ...span(0, 2).map(() => BigInt(name()) | (BigInt(name()) << 32n))],
    0x51: [-1, 0xffff_fffe, ...span(0, 4).flatMap(() => [random.oneIn(8) ? name() : 0xa_0000 + random.below(21), 0, edgy(random, 64), 0])],
    0x5c: [random.pick([1, 4]), 1 + 40 * 2 ** 32, random.pick([14, 14, 3, 16, 5]), 0x5_0003, 2],
    0x5d: [0x1_0001],
  };
  input.set(quads(...(inputs[kind] ?? [0, random.below(8), random.below(2), 1, 1])));
  if (random.oneIn(3)) mutateInPlace(random, input.subarray(0, 48));
  const fast = random.oneIn(6);
  const control = quads(BigInt(kind | (Number(fast) << 16) | (Number(kind >= 0x13 && kind <= 0x15) << 17)) | (BigInt(reps) << 32n));
  if (random.oneIn(6)) mutateInPlace(random, control);
  const word = (bytes: Uint8Array, at = 0) => Buffer.from(bytes).readBigUInt64LE(at);
  const address = (usual: number) => (random.oneIn(10) ? random.pick([edgy(random, 64), RAM - 8, RAM]) : usual);
  return step("0f01c1", 0, word(control), fast ? word(input) : address(gpa), fast ? word(input, 8) : address(SPARE));
}

function access(random: Random): Buffer {
  const value = random.oneIn(3) ? BigInt(random.below(0x4_0000)) : edgy(random, random.pick([8, 32, 64]));
  const wrmsr = (index: number, written: bigint) => step("0f30", written & 0xffff_ffffn, index, written >> 32n);
  switch (random.below(9)) {
    case 0:
      return wrmsr(
        random.pick(PAGE_MSRS),
        random.oneIn(4) ? (value << 20n) | 1n : BigInt(random.pick([SPARE, SPARE + PAGE, RAM - PAGE, RAM]) + 1),
      );
    case 1:
    case 2:
      return wrmsr(random.oneIn(200) ? 0x4000_0105 : random.pick(random.pick(MSRS)), value);
    case 3:
      return step("0f32", 0, random.oneIn(5) ? random.u32() : random.pick(random.pick(MSRS)));
    case 4:
    case 5:
      return step(random.pick(["ee", "ee", "ee", "66ef", "ef", "ec", "ec", "ed"]), value, 0, random.pick(random.pick(PORTS)));
    case 6:
    case 7: {
      const base = random.pick([
        LOCAL_APIC_ADDRESS + 16 * random.below(0x40),
        IO_APIC_ADDRESS,
        IO_APIC_ADDRESS + 16,
        GENERATION_ID_ADDRESS + random.below(24),
        RAM - 2,
      ]);
      return step(random.pick(["8901", "8901", "8b01", "8801", "488901", "488b01"]), value, base + Number(random.oneIn(10)));
    }
    default:
      // Lets interrupts in.
      return step("fb 90 fa", 0);
  }
}

function loadProgram(random: Random, ram: Uint8Array) {
  ram.fill(0);
  const state = enterLongMode((gpa, bytes) => ram.set(bytes, gpa));
  skipFaults((gpa, bytes) => ram.set(bytes, gpa));
  const enable = [
    [0x80f, 0x1ff],
    [0x4000_0000, 1],
    [0x4000_0080, 1],
  ].map(([index, value]) => step("0f30", value!, index));
  const steps = span(0, STEPS).map((index) =>
    random.oneIn(3) ? hypercall(random, ram.subarray(DATA + index * 256), DATA + index * 256) : access(random),
  );
  ram.set(Buffer.concat([...enable, ...steps, code("f4")]), CODE);
  return { ...state, r14: BigInt(CODE) };
}

export default {
  cases: 100_000,
  reaches: ["step", "restore accepted", "restore refused"],
  async prepare() {
    const memory = createSharedMemory(RAM + 2 * PAGE);
    const shared = sharedBuffer(memory);
    publishRegions(shared, [{ gpa: 0, length: RAM, offset: RAM_BASE + PAGE, writable: true, executable: true }]);
    const fences = [RAM_BASE, RAM_BASE + PAGE + RAM].map((offset) => new Uint8Array(shared, offset, PAGE));
    const { port1: port, port2 } = new MessageChannel();
    host.startWorker("vp", port2, (error) => assert.fail(error));
    const onStop = ({ reason, message }: Stop) => assert.notEqual(reason, "failed", message);
    const partition = await Partition.create({
      memory,
      cpuModel: "v3",
      cpuWasm: new Uint8Array(readFileSync(host.cpuLocation())),
      cpu: "jit",
      vps: [{ port }],
      onStop,
    });
    partition.traceHypercalls(threadTrace);
    const [rtc, power, generationId] = [
      new Rtc(Date.now, partition.interruptLine(8)),
      new Power(() => {}),
      new GenerationId(partition.interruptLine(5)),
    ];
    partition.addPorts(RTC_PORT, RTC_PORT_COUNT, rtc);
    for (const each of POWER_PORTS) partition.addPorts(each, 1, power);
    partition.addMmio(GENERATION_ID_ADDRESS, GENERATION_ID_SIZE, generationId);
    const serial = partition.uarts.map((uart) => new SerialPort(uart, async () => {}));
    const vmbus = new VmbusServer(partition);
    const program = new Uint8Array(RAM);
    const done = () => partition.memory.readU32(DONE);

    /** A guest may well break itself and loop, but it must still let the host pause it. */
    const run = async () => {
      partition.resume();
      for (let seen = -1; partition.running && seen !== done(); await Promise.race([partition.stopped(), sleep(50)])) seen = done();
      await partition.pause();
      query({ partition, rtc, power, generationId, serial, vmbus });
    };

    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(5);
      const state = loadProgram(random, program);
      await vmbus.reset();
      await partition.reset(state);
      partition.memory.write(0, program);
      await run();
      for (let count = Math.min(done(), STEPS); count > 0; count--) tally("step");

      // Whatever the guest has done can be saved and restored. Damaged state is refused, or else does no harm.
      const saved = partition.save();
      rtc.restore(rtc.save());
      await attempt(() => rtc.restore(mutateState(random, rtc.save())));
      await partition.reset();
      partition.restore(saved);
      await partition.reset();
      const outcome = await attempt(() => partition.restore(mutateState(random, saved)));
      tally(`restore ${outcome}`);
      if (outcome === "accepted") await run();
      assert(!fences.some((fence) => fence.some(Boolean)), "a page outside guest RAM was written");
    };
  },
} satisfies Target;
