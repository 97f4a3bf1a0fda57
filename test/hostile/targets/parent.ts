// A parent whose hypercalls about its children are nearly valid, and the saved state that comes of them.

import assert from "node:assert/strict";
import { RAM_BASE } from "../../../src/abi/memory.ts";
import { query } from "../../../src/base/inspect.ts";
import { PAGE_SIZE } from "../../../src/base/size.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import { Nested } from "../../../src/devices/nested/device.ts";
import { PARTITION_SELF as SELF } from "../../../src/hv/hypercalls/protocol.ts";
import { NestedArea } from "../../../src/hv/nested/area.ts";
import * as wire from "../../../src/hv/nested/protocol.ts";
import { INPUT, OUTPUT, PARENT, PuppetParent, RWX, SPARE_RAM } from "../../../src/hv/nested/testing/puppet-parent.ts";
import { quads } from "../../../src/hv/testing/long-mode.ts";
import { Puppet } from "../../../src/hv/testing/puppet.ts";
import type { Random } from "../../cpu/random.ts";
import { mutateState } from "../mutate-state.ts";
import { edgy, mutateInPlace } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const CALLS = 120;
/** A child that loops keeps a dispatch going, and a pause must then end it. */
const PATIENCE_MS = 100;
/** The first register of each group, and how many follow. */
// oxfmt-ignore
const REGISTERS = [
  [0, 5], [0x1_0002, 3], [0x2_0000, 18], [0x3_0000, 26], [0x4_0000, 6], [0x5_0000, 6], [0x6_0000, 8], [0x7_0000, 2], [0x8_0000, 16],
  [0x9_0000, 24], [0xa_0000, 21], [0xb_0000, 8],
] as const;

type Name = keyof typeof wire.ParentCallCode;
/** The input, the number of reps, and the words of the variable header. */
type Call = [input: Uint8Array, reps?: number, variableWords?: number];

function validCalls(random: Random, partition: bigint): Record<Name, Call> {
  const [vp, port, sint, reps] = [random.pick([0, 0, 0, 1]), random.between(1, 3), random.below(16), random.between(1, 4)];
  const spare = () => SPARE_RAM + random.below(512);
  const list = <T>(make: () => T): T[] => Array.from({ length: reps }, make);
  const register = () => (([first, count]) => first + random.below(count))(random.pick(REGISTERS));
  const value = () => edgy(random, random.pick([8, 32, 64]));
  const page = random.pick([0, 0x10, 0x200, 0xfee00, random.below(2 ** 28)]);
  const [ofPartition, ofVp]: [Call, Call] = [[quads(partition)], [quads(partition, vp)]];
  const property: Call = [quads(partition, random.pick(Object.values(wire.Property)), random.oneIn(2) ? 1 : value())];
  const statePage: Call = [wire.MapStatePageInput.encode({ partition, vp, type: random.below(2), isLocationGiven: 1, page: spare() })];
  const statistics = { type: random.pick(Object.values(wire.STATISTICS_OF)), partition: random.pick([partition, SELF]), vp, page: spare() };
  const stateInput = wire.VpStateInput.encode({ partition, vp, type: random.pick(Object.values(wire.VpStateType)) });
  const state: Call = [Buffer.concat([stateInput, quads(spare(), ...Array.from({ length: 24 }, value))]), 0, 25];
  const ends = { partition: SELF, child: partition, port, type: wire.DOORBELL_PORT_TYPE };
  const large = random.oneIn(4);
  return {
    createPartition: [wire.CreatePartitionInput.encode({ flags: BigInt(random.pick(Object.values(wire.CREATION))) })],
    initializePartition: ofPartition,
    finalizePartition: [quads(random.oneIn(3) ? partition : 0)],
    deletePartition: ofPartition,
    getPartitionProperty: property,
    getPartitionPropertyEx: property,
    setPartitionProperty: property,
    depositMemory: [quads(random.pick([partition, SELF]), ...list(spare)), reps],
    withdrawMemory: [quads(partition, 0), random.pick([1, 512])],
    mapGpaPages: large
      ? [quads(partition, 0x200, RWX + wire.MAP.large, SPARE_RAM), 1]
      : [quads(partition, page, RWX, ...list(spare)), reps],
    unmapGpaPages: [quads(partition, page, large ? wire.UNMAP_LARGE : 0), random.pick([1, 4095])],
    getGpaPagesAccessStates: [quads(partition, random.below(16), page), random.pick([1, 4095])],
    installIntercept: [wire.InstallInterceptInput.encode({ partition, access: 7, type: random.below(9), subject: random.below(32) })],
    createVp: [wire.CreateVpInput.encode({ partition, vp })],
    deleteVp: [quads(partition, random.below(3))],
    getVpRegisters: [quads(partition, vp, ...list(() => register() * (2 ** 32 + 1))), reps],
    setVpRegisters: [quads(partition, vp, ...list(() => [register(), 0, value(), value()]).flat()), reps],
    translateVirtualAddress: [wire.TranslateInput.encode({ partition, vp, flags: random.below(0x400), page: value() })],
    registerInterceptResult: [wire.CpuidResultInput.encode({ partition, vp, type: wire.InterceptType.cpuid, leaf: random.below(16) })],
    getVpCpuidValues: [quads(partition, vp, 0, value(), 0, 0), 1],
    assertVirtualInterrupt: [wire.AssertInterruptInput.encode({ partition, type: random.below(8), flags: random.below(4), vector: 0x40 })],
    clearVirtualInterrupt: ofPartition,
    signalEventDirect: [wire.SignalDirectInput.encode({ partition, vp, sint, flag: random.below(2048) })],
    postMessageDirect: [wire.PostDirectInput.encode({ partition, vp, sint, message: { type: 1, size: random.below(241) } })],
    createPort: [wire.CreatePortInput.encode({ ...ends, sint, vp: wire.ANY_VP })],
    connectPort: [wire.ConnectPortInput.encode({ ...ends, connection: port, address: 0xd000_0000n })],
    disconnectPort: [quads(partition, port)],
    deletePort: [quads(SELF, port)],
    notifyPortRingEmpty: [quads(sint)],
    dispatchVp: [wire.DispatchInput.encode({ partition, vp, flags: wire.CLEAR_INTERCEPT_SUSPEND, timeSlice: 5000n })],
    mapVpStatePage: statePage,
    unmapVpStatePage: random.oneIn(2) ? statePage : ofVp,
    getVpState: state,
    setVpState: state,
    mapStatsPage2: [wire.MapStatisticsInput.encode(statistics)],
    unmapStatsPage: [wire.MapStatisticsInput.encode(statistics)],
  };
}

/** Each deposited page is in exactly one pool, and no pool pays for more than it has. */
function checkAccounts(area: NestedArea): void {
  const pools = [area.pool, ...area.children().map(({ pool }) => pool)];
  const pages = pools.flatMap((pool) => pool.pages());
  for (const pool of pools) assert(pool.used <= pool.deposited && pool.pages().length === pool.deposited, "a pool is miscounted");
  const ram = area.deposits.subarray(RAM_BASE / PAGE_SIZE, (RAM_BASE + PARENT.ram) / PAGE_SIZE);
  assert.deepEqual([new Set(pages).size, ram.filter(Boolean).length], [pages.length, pages.length]);
}

export default {
  cases: 60_000,
  reaches: ["success", "refused", "restore accepted", "restore refused"],
  async prepare() {
    const puppet = new Puppet();
    await puppet.open(PARENT);
    const [parent, { partition }] = [new PuppetParent(puppet), puppet];
    const nested = new Nested(partition, { whilePaused: async (action) => action() });
    const area = NestedArea.of(partition.memory.shared)!;
    const fence = new Uint8Array(area.shared, RAM_BASE - PAGE_SIZE, PAGE_SIZE);
    const often: Name[] = ["dispatchVp", "dispatchVp", "setVpRegisters", "setVpState", "assertVirtualInterrupt"];
    const names = [...(Object.keys(wire.ParentCallCode) as Name[]), ...often, ...often, ...often];
    partition.traceHypercalls(threadTrace);

    /** Gives undefined if the parent has broken itself, or has had to be paused. */
    async function hypercall(control: bigint, input: bigint, output: bigint): Promise<bigint | undefined> {
      let timer: NodeJS.Timeout | undefined;
      const paused = new Promise((late) => (timer = setTimeout(late, PATIENCE_MS))).then(() => partition.pause().then(() => undefined));
      const stop = await Promise.race([puppet.runToStop("0f01c1", { rcx: control, rdx: input, r8: output }), paused]);
      clearTimeout(timer);
      assert.notEqual(stop?.reason, "failed", stop?.message);
      return stop?.reason === "halted" ? partition.bootVp.getState().rax : undefined;
    }

    async function play(random: Random, id: bigint, calls: number, tally: (outcome: string) => void): Promise<void> {
      for (let count = 0; count < calls; count++) {
        const name = random.pick(names);
        const [input, reps = 0, variableWords = 0] = validCalls(random, random.oneIn(8) ? id + 1n : id)[name];
        const call = quads(BigInt(wire.ParentCallCode[name] | (variableWords << 17)) | (BigInt(reps) << 32n), INPUT, OUTPUT);
        if (random.oneIn(4)) mutateInPlace(random, input);
        if (random.oneIn(20)) mutateInPlace(random, call);
        parent.memory.write(INPUT, input);
        const result = await hypercall(...([...new BigUint64Array(call.buffer)] as [bigint, bigint, bigint]));
        if (result === undefined) return;
        tally(result & 0xffffn ? "refused" : "success");
      }
    }

    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(5);
      await puppet.reset();
      await parent.start();
      const child = await parent.createChild();
      await parent.deposit(SELF, 3);
      // It uses a port and a doorbell, and lets interrupts in, again and again.
      await child.load("ec 8903 fb 90 fa ebf8", { rbx: 0xd000_0000 });
      parent.memory.write(
        SPARE_RAM * PAGE_SIZE,
        quads(...Array.from({ length: 512 * 512 }, (_, at) => (at % 512 < 24 ? edgy(random, 64) : 0))),
      );
      const dirtyRegisters = Uint8Array.from({ length: wire.RegisterPage.size }, () => random.below(256));
      if (random.oneIn(5)) parent.memory.write(child.registerPage * PAGE_SIZE, dirtyRegisters);
      await play(random, child.id, CALLS, tally);
      checkAccounts(area);
      query(nested);

      // Whatever the parent has done can be saved and restored. Damaged state is refused, or else does no harm.
      const saved = nested.save();
      nested.reset();
      nested.restore(saved);
      nested.reset();
      const outcome = await attempt(() => nested.restore(mutateState(random, saved)));
      tally(`restore ${outcome}`);
      if (outcome === "accepted") await play(random, child.id, CALLS / 6, tally);
      checkAccounts(area);
      await nested.clearFailures();
      assert(!fence.some(Boolean), "a page outside guest RAM was written");
    };
  },
} satisfies Target;
