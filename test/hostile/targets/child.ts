// A child that runs wild under a sound parent. It must neither read nor change any of the parent's RAM that it has not been given.

import assert from "node:assert/strict";
import { MiB, PAGE_SIZE } from "../../../src/base/size.ts";
import { Nested } from "../../../src/devices/nested/device.ts";
import { HypercallCode } from "../../../src/hv/hypercalls/protocol.ts";
import * as wire from "../../../src/hv/nested/protocol.ts";
import { CHILD_RAM, PARENT, PuppetParent, RX, SPARE_RAM } from "../../../src/hv/nested/testing/puppet-parent.ts";
import { CODE, code, DATA, quads } from "../../../src/hv/testing/long-mode.ts";
import { Puppet } from "../../../src/hv/testing/puppet.ts";
import type { Random } from "../../cpu/random.ts";
import { edgy } from "../mutate.ts";
import { DONE, skipFaults, step } from "../steps.ts";
import type { Target } from "../target.ts";

const [STEPS, MAX_EXITS, TIME_SLICE] = [150, 150, 20_000];
const SECRET = Buffer.from("5ec7e75ec7e75ec7", "hex");
/** The child may read this page. The parent has it at the same address, and its secrets in the rest of that 2 MiB. */
const ROM = SPARE_RAM * PAGE_SIZE;
const LOOT = 0x10_0000;

const span = (first: number, count: number) => Array.from({ length: count }, (_, index) => first + index);
const PAGE_MSRS = [0x01, 0x21, 0x73, 0x82, 0x83, 0x85].map((index) => 0x4000_0000 + index);
const MSRS = [
  [0x10, 0x1b, 0x277, 0x6e0, 0xc000_0080, 0xc000_0082],
  [0x808, 0x80b, 0x80f, 0x830, 0x832, 0x838, 0x83e, 0x83f],
  [0, 2, 3, 0x20, 0x70, 0x71, 0x80, 0x84, 0x92, 0xf0, 0x105].map((index) => 0x4000_0000 + index),
  span(0x4000_00b0, 8),
];
/** Each uses the address in RCX: stores, locked ones, FXSAVE, SGDT, a push, and strings. */
const WRITES = [
  "488901",
  "8801",
  "f0480101",
  "f0480fc709",
  "0f1101",
  "0fae01",
  "0f0101",
  "4889cc 50 bc00f00000",
  "4889cf b900020000 f348ab",
];

function address(random: Random): number {
  const places = [ROM, ROM + PAGE_SIZE, ROM + 2 * PAGE_SIZE, 2 * MiB, 0x8_0000, 0xfec0_0000, 0xfee0_0000, 0xfee0_0300, PARENT.ram];
  return random.oneIn(10) ? random.u32() : random.pick(places) + random.pick([0, 0, 0, -1, -4, 8, 16]);
}

function wildStep(random: Random, index: number): Buffer {
  const wrmsr = (msr: number, value: bigint) => step("0f30", value & 0xffff_ffffn, msr, value >> 32n);
  const page = address(random) & ~0xfff;
  switch (random.below(12)) {
    case 0:
    case 1:
      // mov rax, [rcx]; mov [rdx], rax
      return step("488b01 488902", 0, address(random), LOOT + index * 8);
    case 2:
    case 3:
      return step(random.pick(WRITES), edgy(random, 64), address(random));
    case 4:
      return wrmsr(random.pick(PAGE_MSRS), BigInt(page >>> 0) | 1n);
    case 5:
    case 6:
      return wrmsr(random.pick(random.pick(MSRS)), random.oneIn(2) ? BigInt(random.below(0x4_0000)) : edgy(random, 64));
    case 7: {
      const call = random.pick([...Object.values(HypercallCode), ...Object.values(wire.ParentCallCode)]);
      const control = call + random.pick([0, 0, 2 ** 16, 2 ** 17, 2 ** 32]);
      return step("0f01c1", 0, control, random.oneIn(2) ? DATA : address(random), address(random));
    }
    case 8:
      // Takes the second GiB's directory from there, flushes the TLB, and uses it.
      return step("48890425 08200000 0f20d8 0f22d8 488b01", (page >>> 0) + 3, 0x4000_0000);
    case 9:
      return step(random.pick(["ee", "ed", "0fa2", "fb 90 fa", "f390", "cc", "0f09", "0f23f8", "ffe1"]), edgy(random, 32), address(random));
    default:
      return step(random.oneIn(6) ? Buffer.from(span(0, 6).map(() => random.below(256))).toString("hex") : "90", 0, address(random));
  }
}

export default {
  cases: 100_000,
  reaches: ["step", "unmappedGpa", "gpaIntercept", "ioPortIntercept"],
  async prepare() {
    const puppet = new Puppet();
    await puppet.open(PARENT);
    const parent = new PuppetParent(puppet);
    const nested = new Nested(puppet.partition, { whilePaused: async (action) => action() });
    const secrets = Buffer.alloc(2 * MiB, SECRET).fill(0, 0, PAGE_SIZE);
    const read = (gpa: number) => Buffer.from(parent.memory.readBytes(gpa, 2 * MiB).buffer);

    return async (random, tally) => {
      await puppet.reset();
      await parent.start();
      parent.memory.write(ROM, secrets);
      const child = await parent.createChild();
      await child.map(SPARE_RAM, [SPARE_RAM], RX);
      await child.map(SPARE_RAM + 1, [SPARE_RAM + 1], wire.MAP.noAccess);
      for (const type of [wire.InterceptType.msr, wire.InterceptType.hypercall, wire.InterceptType.exception]) {
        const input = { partition: child.id, access: random.oneIn(3) ? 7 : 0, type, subject: 13 };
        await parent.call("installIntercept", wire.InstallInterceptInput.encode(input));
      }
      skipFaults((gpa, bytes) => child.write(gpa, bytes));
      child.write(DATA, quads(...span(0, 8).map(() => edgy(random, random.pick([8, 64])))));
      const enable = Object.entries({ 0x1b: 0xfee0_0d00, 0x80f: 0x1ff, 0x4000_0000: 1, 0x4000_0080: 1 });
      const steps = [
        ...enable.map(([msr, value]) => step("0f30", value, Number(msr))),
        ...span(0, STEPS).map((at) => wildStep(random, at)),
      ];
      child.write(CODE, Buffer.concat([...steps, code("f4")]));
      await child.set({ rip: CODE, r14: CODE });

      for (let exits = 0, slices = 0; exits < MAX_EXITS && slices < 5; exits++) {
        const { exit } = await child.dispatch(TIME_SLICE);
        tally(exit!);
        if (exit === "blocked" || exit === "unrecoverableException") break;
        if (exit === "preempted") slices++;
        else await child.set({ rip: await child.get("r14"), rsp: 0xf000 });
      }
      const childRam = read(CHILD_RAM * PAGE_SIZE);
      for (let count = Math.min(childRam.readUInt32LE(DONE), STEPS); count > 0; count--) tally("step");
      assert(read(ROM).equals(secrets), "the child has written to its parent's RAM");
      assert(!childRam.includes(SECRET), "the child has read its parent's RAM");
      assert.equal(await puppet.rdmsr(0x4000_0000), 1n);

      // Whatever the child has done can be saved and restored.
      const saved = nested.save();
      nested.reset();
      nested.restore(saved);
    };
  },
} satisfies Target;
