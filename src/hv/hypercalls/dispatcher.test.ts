import fc from "fast-check";
import { beforeEach, describe, expect, test } from "vitest";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { resetProcessorState } from "../processor-state.ts";
import { HypercallDispatcher } from "./dispatcher.ts";
import { HvStatus, HypercallCode as Code } from "./protocol.ts";

const [INPUT, OUTPUT] = [0x1000, 0x2000];
const SELF = [2n ** 64n - 1n, 0xffff_fffe];
const [RBX, CR3, CS, GDTR, LSTAR, VP_INDEX] = [0x2_0003, 0x4_0002, 0x6_0001, 0x7_0001, 0x8_0009, 0x9_0003];

const memory = GuestMemory.allocate(0x4000);
let effects, state, msrs, dispatcher;

beforeEach(() => {
  memory.fill(0, 0xee, 0x4000);
  effects = [];
  state = resetProcessorState();
  msrs = new Map([
    [0xc000_0082, 0n],
    [0x4000_0002, 1n],
  ]);
  dispatcher = new HypercallDispatcher(memory, {
    vpCount: 200,
    vpIndex: 1,
    memory,
    postMessage(connection, type, payload) {
      // As another processor might.
      memory.fill(INPUT, 0, 256);
      effects.push([connection, type, [...payload]]);
      return connection === 4 ? HvStatus.success : HvStatus.invalidConnectionId;
    },
    signalEvent: (connection, flag) => (effects.push([connection, flag]), HvStatus.success),
    flushTlb: (vp, flush) => effects.push({ vp, ...flush }),
    sendIpi: (vp, vector) => effects.push([vp, vector]),
    retargetInterrupt: (request) => (effects.push(request), request.data === 1),
    giveWay: () => undefined,
    readState: () => structuredClone(state),
    writeState: (_, next) => ((state = next), true),
    readMsr: (_, index) => msrs.get(index),
    writeMsr: (_, index, value) => index === 0xc000_0082 && Boolean(msrs.set(index, value)),
  });
});

/** Calls as a guest does. `words` are the input's u64s. */
function call(code, words, { fast = 0, variable = 0, reps = 0, start = 0, input = INPUT, output = OUTPUT } = {}) {
  const rcx = BigInt(code | (fast << 16) | (variable << 17)) | (BigInt(reps) << 32n) | (BigInt(start) << 48n);
  if (!fast && memory.canAccess(input, words.length * 8)) {
    words.forEach((word, index) => memory.writeU64(input + index * 8, BigInt(word)));
  }
  const [rdx, r8] = fast ? [words[0], words[1] ?? 0] : [input, output];
  const rax = dispatcher.dispatch(rcx, BigInt.asIntN(64, BigInt(rdx)), BigInt.asIntN(64, BigInt(r8)));
  return [Object.keys(HvStatus).find((name) => HvStatus[name] === Number(rax & 0xffff_ffffn)), Number(rax >> 32n)];
}

const pair = (low, high) => BigInt(low) | (BigInt(high) << 32n);
const outputWords = (count) => Array.from({ length: count }, (_, index) => memory.readU64(OUTPUT + index * 8));
const UNTOUCHED = 0xeeee_eeee_eeee_eeeen;

describe("the calling convention", () => {
  test.each([
    ["an unknown code", 0x7777, {}, "invalidHypercallCode"],
    ["a reserved bit", Code.signalEvent | (1 << 27), {}, "invalidHypercallInput"],
    ["reps on a simple call", Code.signalEvent, { reps: 1 }, "invalidHypercallInput"],
    ["a variable header on a fixed call", Code.signalEvent, { variable: 1 }, "invalidHypercallInput"],
    ["a rep call without reps", Code.getVpRegisters, {}, "invalidHypercallInput"],
    ["a start index at the count", Code.getVpRegisters, { reps: 2, start: 2 }, "invalidHypercallInput"],
    ["a fast call that needs more than two registers", Code.postMessage, { fast: 1 }, "invalidHypercallInput"],
    ["misaligned input", Code.signalEvent, { input: INPUT + 4 }, "invalidAlignment"],
    ["input across a page", Code.postMessage, { input: OUTPUT - 248 }, "invalidAlignment"],
    ["input outside memory", Code.signalEvent, { input: 2 ** 63 }, "invalidAlignment"],
    ["misaligned output", Code.getVpRegisters, { reps: 1, output: OUTPUT + 1 }, "invalidAlignment"],
    ["output across a page", Code.getVpRegisters, { reps: 257 }, "invalidAlignment"],
    ["output outside memory", Code.getVpRegisters, { reps: 1, output: 0x4000 }, "invalidAlignment"],
    ["output over the input", Code.getVpRegisters, { reps: 1, output: INPUT + 16 }, "invalidHypercallInput"],
  ])("%s is refused", (_, code, options, status) => {
    expect(call(code, [...SELF, RBX], options)).toEqual([status, 0]);
    expect([effects, outputWords(1)]).toEqual([[], [UNTOUCHED]]);
  });

  test("input and output may share a page, and an unused output address is ignored", () => {
    expect(call(Code.getVpRegisters, [...SELF, RBX], { reps: 1, output: INPUT + 24 })).toEqual(["success", 1]);
    expect(call(Code.signalEvent, [1], { output: 3 })).toEqual(["success", 0]);
  });

  test("a rep call resumes at its start index, and stops at the element that fails", () => {
    state.rbx = 7n;
    const names = [pair(0xbad, RBX), pair(0xbad, RBX)];
    expect(call(Code.getVpRegisters, [...SELF, ...names], { reps: 4, start: 1 })).toEqual(["invalidParameter", 2]);
    expect(outputWords(6)).toEqual([UNTOUCHED, UNTOUCHED, 7n, 0n, UNTOUCHED, UNTOUCHED]);
    expect(call(Code.getVpRegisters, [...SELF, ...names], { reps: 4, start: 3 })).toEqual(["success", 4]);
  });

  test("no input makes it throw, or write outside the output", () => {
    const word = fc.oneof(fc.nat(4), fc.constantFrom(...SELF, RBX, CS), fc.bigInt(0n, 2n ** 64n - 1n));
    const options = fc.record({ fast: fc.nat(1), variable: fc.nat(1), reps: fc.nat(2), start: fc.nat(1) });
    fc.assert(
      fc.property(fc.constantFrom(...Object.values(Code)), fc.array(word, { minLength: 8 }), options, (...args) => {
        const [status, done] = call(...args);
        expect(status).toBeDefined();
        expect(done).toBeLessThanOrEqual(args[2].reps);
        // A heat hint clears the pages that it names, which may be the output's.
        if (args[0] === Code.extMemoryHeatHint) for (const at of [OUTPUT - 8, OUTPUT + 32]) memory.writeU64(at, UNTOUCHED);
        expect([memory.readU64(OUTPUT - 8), memory.readU64(OUTPUT + 32)]).toEqual([UNTOUCHED, UNTOUCHED]);
      }),
      { seed: 1, numRuns: 1000 },
    );
  });
});

describe("the calls", () => {
  test("PostMessage hands over a private copy, and returns the port's status", () => {
    expect(call(Code.postMessage, [4, pair(1, 3), 0x04030201])).toEqual(["success", 0]);
    expect(effects).toEqual([[4, 1, [1, 2, 3]]]);
    expect(call(Code.postMessage, [9, pair(1, 0)])[0]).toBe("invalidConnectionId");
    for (const bad of [pair(1, 241), pair(0, 1), pair(2 ** 31, 1)]) {
      expect(call(Code.postMessage, [4, bad])[0]).toBe("invalidParameter");
    }
  });

  test("SignalEvent is the same, fast or slow", () => {
    for (const fast of [0, 1]) expect(call(Code.signalEvent, [pair(0x2001, 5)], { fast })[0]).toBe("success");
    expect(effects).toEqual([
      [0x2001, 5],
      [0x2001, 5],
    ]);
  });

  test("an IPI goes to each processor of a mask, and needs a usable vector", () => {
    expect(call(Code.sendSyntheticClusterIpi, [0xfd, 2n ** 63n + 1n], { fast: 1 })[0]).toBe("success");
    expect(call(Code.sendSyntheticClusterIpi, [0x0f, 1], { fast: 1 })[0]).toBe("invalidParameter");
    expect(effects).toEqual([
      [0, 0xfd],
      [63, 0xfd],
    ]);
  });

  test("a device's interrupt moves to the first processor of a mask or a set", () => {
    const input = (data, target) => [SELF[0], 0xffff_ffff_8001_4c08n, 1, (data << 32n) | 0xfee0_0000n, 0, ...target];
    const statuses = [
      call(Code.retargetDeviceInterrupt, input(1n, [0x40, 0b1100])),
      call(Code.retargetDeviceInterrupt, input(1n, [2n ** 33n + 0x41n, 0, 0b10, 0b1]), { variable: 2 }),
      call(Code.retargetDeviceInterrupt, input(1n, [0x02, 1])),
      call(Code.retargetDeviceInterrupt, input(1n, [0x40, 0])),
    ].map(([status]) => status);
    expect(statuses).toEqual(["success", "success", "invalidParameter", "invalidParameter"]);
    const interrupt = { deviceId: 0x8001_4c08, address: 0xfee0_0000, data: 1 };
    expect(effects).toEqual([
      { ...interrupt, vector: 0x40, vp: 2 },
      { ...interrupt, vector: 0x41, vp: 64 },
    ]);
    expect(call(Code.retargetDeviceInterrupt, input(2n, [0x40, 1]))[0]).toBe("invalidParameter");
  });

  test("a sparse set names exactly its members that exist", () => {
    fc.assert(
      fc.property(fc.uniqueArray(fc.nat(400)), (vps) => {
        const banks = new Map();
        for (const vp of vps.sort((a, b) => a - b)) banks.set(vp >> 6, (banks.get(vp >> 6) ?? 0n) | (1n << BigInt(vp & 63)));
        const mask = [...banks.keys()].reduce((all, bank) => all | (1 << bank), 0);
        call(Code.sendSyntheticClusterIpiEx, [0x30, 0, mask, ...banks.values()], { variable: banks.size });
        expect(effects.splice(0).map(([vp]) => vp)).toEqual(vps.filter((vp) => vp < 200));
      }),
      { seed: 1 },
    );
    expect(call(Code.sendSyntheticClusterIpiEx, [0x30, 0, 0b11, 1], { variable: 1 })[0]).toBe("invalidHypercallInput");
    expect(call(Code.sendSyntheticClusterIpiEx, [0x30, 2, 0])[0]).toBe("invalidParameter");
    call(Code.sendSyntheticClusterIpiEx, [0x30, 1, 0]);
    expect(effects).toHaveLength(200);
  });

  test("flushes carry their address space, flags and ranges", () => {
    call(Code.flushVirtualAddressSpace, [0x5000, 0b110, 0b10]);
    const list = [0xffff_8000_0000_1002n, 0x7000];
    const options = { variable: 1, reps: 2 };
    expect(call(Code.flushVirtualAddressListEx, [0x5000, 0, 0, 0b10, 1, ...list], options)).toEqual(["success", 2]);
    call(Code.flushVirtualAddressList, [0x5000, 0b1000, 1, 0x20_0801], { reps: 1 });
    const ranged = (vp, address, pages) => ({ vp, addressSpace: 0x5000n, nonGlobalOnly: false, range: { address, pages } });
    expect(effects.splice(0)).toEqual([
      { vp: 1, addressSpace: undefined, nonGlobalOnly: true, range: undefined },
      ranged(64, 0xffff_8000_0000_1000n, 3),
      ranged(64, 0x7000n, 1),
      ranged(0, 0x20_0000n, 1024),
    ]);
    call(Code.flushVirtualAddressSpaceEx, [0, 1, 0, 0]);
    expect(effects).toHaveLength(200);
  });

  test("registers of each shape read back as they were set", () => {
    const values = new Map([
      [RBX, [2n ** 64n - 1n, 0n]],
      [CR3, [0x9000n, 0n]],
      [CS, [0x1234n, 0xa09b_0010_ffff_ffffn]],
      [GDTR, [0x7fn << 48n, 0x8000n]],
      [LSTAR, [0x4000n, 0n]],
    ]);
    const assignments = [...values].flatMap(([name, value]) => [name, 0, ...value]);
    expect(call(Code.setVpRegisters, [...SELF, ...assignments], { reps: 5 })).toEqual(["success", 5]);
    expect(state).toMatchObject({
      cr3: 0x9000n,
      cs: { base: 0x1234n, limit: 0xffff_ffff, selector: 0x10, attributes: 0xa09b },
      gdtr: { base: 0x8000n, limit: 0x7f },
    });
    call(Code.getVpRegisters, [...SELF, pair(RBX, CR3), pair(CS, GDTR), pair(LSTAR, VP_INDEX)], { reps: 6 });
    expect(outputWords(12)).toEqual([...[...values.values()].flat(), 1n, 0n]);
  });

  test.each([
    [[1, 0], "invalidPartitionId"],
    [[SELF[0], 200], "invalidVpIndex"],
    [[SELF[0], pair(0, 0x12)], "accessDenied"],
    [SELF, "invalidRegisterValue"],
  ])("SetVpRegisters checks its target: %#", (header, status) => {
    expect(call(Code.setVpRegisters, [...header, VP_INDEX, 0, 5, 0], { reps: 1 })).toEqual([status, 0]);
  });
});

describe("free page reporting", () => {
  const firstBytes = () => [0, 2, 3].map((page) => memory.readU8(page * 0x1000));

  test("is among the extended capabilities", () => {
    expect(call(Code.extQueryCapabilities, [], { input: 0 })).toEqual(["success", 0]);
    expect(outputWords(2)).toEqual([0x100n, UNTOUCHED]);
  });

  test("clears the pages that it lists, but not those that hold Linux's poison", () => {
    memory.fill(0x3000, 0xaa, 0x1000);
    expect(call(Code.extMemoryHeatHint, [2, 0x2001], { reps: 1 })).toEqual(["success", 1]);
    expect(firstBytes()).toEqual([0xee, 0, 0xaa]);
  });

  test.each([
    ["another kind of hint", [1, 0x2000]],
    ["pages past the end of RAM", [2, 0x2002]],
    ["a large page past the end of RAM", [2, 0x800]],
  ])("refuses %s", (_, words) => {
    expect(call(Code.extMemoryHeatHint, words, { reps: 1 })).toEqual(["invalidParameter", 0]);
    expect(firstBytes()).toEqual([0xee, 0xee, 0xee]);
  });

  test("does no more work in one call than there is RAM", () => {
    expect(call(Code.extMemoryHeatHint, [2, 0x2001, 0x2001, 0x2001], { reps: 3 })).toEqual(["invalidParameter", 2]);
  });
});
