import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ConfigError } from "../base/errors.ts";
import { GiB, MiB, PAGE_SIZE } from "../base/size.ts";
import { LayoutBuilder } from "./layout-builder.ts";
import { machineLayout, MemoryLayout } from "./layout.ts";
import { findOverlap, rangeLength, subtractRanges } from "./range.ts";

fc.configureGlobal({ seed: 1 });

const gib = (start, end) => ({ start: start * GiB, end: end * GiB });
const summary = (builder) => builder.allocate().map(({ tag, start, end }) => [tag, start / GiB, end / GiB]);

describe("LayoutBuilder", () => {
  test("each kind of request goes where it belongs", () => {
    const builder = new LayoutBuilder()
      .request("post", GiB, GiB, "postMmio")
      .request("high", GiB, 2 * GiB, "mmio64")
      .request("low", GiB / 2, GiB / 2, "mmio32")
      .ram("ram", 3.5 * GiB, MiB)
      .fixed("chipset", gib(3.5, 4))
      .reserve("firmware", gib(0, 0.25))
      .reserve("far", gib(100, 101));
    expect(summary(builder)).toEqual([
      ["firmware", 0, 0.25],
      ["ram", 0.25, 3],
      ["low", 3, 3.5],
      ["chipset", 3.5, 4],
      ["ram", 4, 4.75],
      ["high", 6, 7],
      ["post", 7, 8],
    ]);
  });

  test("split RAM keeps its alignment, and a later request does not fill what it skipped", () => {
    const builder = new LayoutBuilder()
      .fixed("gap", gib(1.5, 1.75))
      .ram("a", 2 * GiB, GiB)
      .ram("b", GiB / 4, MiB);
    expect(summary(builder)).toEqual([
      ["a", 0, 1],
      ["gap", 1.5, 1.75],
      ["a", 2, 3],
      ["b", 3, 3.25],
    ]);
  });

  test("any requests get their size and alignment, without overlap, and the same places every time", () => {
    const request = fc.record({
      kind: fc.constantFrom("ram", "mmio32", "mmio64", "postMmio"),
      size: fc.integer({ min: 1, max: 2 ** 15 }).map((pages) => pages * PAGE_SIZE),
      alignment: fc.integer({ min: 12, max: 27 }).map((bits) => 2 ** bits),
    });
    const allocate = (requests) => {
      const builder = new LayoutBuilder().fixed("fixed", gib(0.125, 0.25)).reserve("reserved", gib(3.875, 4.125));
      for (const [index, { kind, size, alignment }] of requests.entries()) {
        if (kind === "ram") builder.ram(String(index), size, alignment);
        else builder.request(String(index), size, alignment, kind);
      }
      return builder.allocate();
    };
    fc.assert(
      fc.property(fc.array(request, { maxLength: 10 }), (requests) => {
        const placed = allocate(requests);
        expect(allocate(requests)).toEqual(placed);
        expect(findOverlap(placed)).toBeUndefined();
        for (const [index, { kind, size, alignment }] of requests.entries()) {
          const own = placed.filter(({ tag }) => tag === String(index));
          expect(own.reduce((sum, range) => sum + rangeLength(range), 0)).toBe(size);
          expect(own.every(({ start }) => start % alignment === 0)).toBe(true);
          if (kind === "mmio32") expect(own[0].end).toBeLessThanOrEqual(4 * GiB);
          if (kind === "mmio64") expect(own[0].start).toBeGreaterThanOrEqual(4 * GiB);
        }
        const others = (ranges) => ranges.filter(({ kind }) => kind !== "postMmio" && kind !== "reserved");
        const postLast = requests.map((each) => (each.kind === "postMmio" ? { ...each, size: GiB } : each));
        expect(others(allocate(postLast))).toEqual(others(placed));
      }),
    );
  });

  test("impossible requests are refused by name", () => {
    expect(() => new LayoutBuilder().fixed("a", gib(0, 2)).reserve("b", gib(1, 3)).allocate()).toThrow(/a .* b .*overlap/);
    expect(() => new LayoutBuilder().request("big", 5 * GiB, GiB, "mmio32").allocate()).toThrow(/no room.*big/);
    expect(() => new LayoutBuilder().ram("odd", 100, PAGE_SIZE)).toThrow(/size of odd/);
    expect(() => new LayoutBuilder().ram("odd", MiB, 3 * PAGE_SIZE)).toThrow(/alignment of odd/);
  });
});

describe("MemoryLayout", () => {
  const gaps = { mmio: [gib(3, 4), gib(5, 6)], pciEcam: [gib(2, 2.5)], pciMmio: [gib(9, 10)], vtl2Range: gib(16, 17) };

  test("NUMA nodes fill the space around the gaps in order", () => {
    const layout = MemoryLayout.around([GiB, 3 * GiB], gaps);
    const nodes = [gib(0, 1), gib(1, 2), gib(2.5, 3), gib(4, 5), gib(6, 6.5)];
    expect(layout.ram).toEqual(nodes.map((range, index) => ({ ...range, node: index === 0 ? 0 : 1 })));
    const { ramSize, ramBelow4GiB, ramAbove4GiB, ramAboveHighMmio, endOfRam, endOfRamBelow4GiB, endOfLayout } = layout;
    const figures = [ramSize, ramBelow4GiB, ramAbove4GiB, ramAboveHighMmio, endOfRam, endOfRamBelow4GiB, endOfLayout];
    expect(figures.map((bytes) => bytes / GiB)).toEqual([4, 2.5, 1.5, 0.5, 6.5, 3, 10]);
  });

  test("probing tells what is at an address, and does not see VTL2", () => {
    const layout = MemoryLayout.around(GiB, gaps);
    const found = [0, 1, 2, 3, 9, 16].map((at) => layout.probe(at * GiB));
    expect(found).toEqual(["ram", undefined, "pciEcam", "mmio", "pciMmio", undefined]);
  });

  test("an empty gap only keeps its place", () => {
    expect(MemoryLayout.around(GiB, { mmio: [gib(0, 0), gib(5, 6)] }).ramAboveHighMmio).toBe(0);
  });

  test.each([
    ["overlap", { mmio: [gib(0.5, 2)] }],
    ["out of order", { mmio: [gib(5, 6), gib(3, 4)] }],
    ["whole pages", { pciMmio: [{ start: 2 * GiB, end: 2 * GiB + 1 }] }],
    ["VTL2", { mmio: [gib(3, 4)], vtl2Range: gib(2, 3) }],
  ])("ranges are checked: %s", (message, bad) => {
    expect(() => new MemoryLayout([{ ...gib(0, 1), node: 0 }], bad)).toThrow(message);
  });

  test("a machine has from 128 MiB to 3 GiB in one piece, and two MMIO gaps", () => {
    for (const size of [128 * MiB, 129 * MiB + PAGE_SIZE, 3 * GiB]) {
      expect(machineLayout(size)).toMatchObject({ ram: [{ start: 0, end: size }], mmio: [gib(3.875, 4), gib(4, 4.5)] });
    }
    expect(() => machineLayout(127 * MiB)).toThrow(new ConfigError("127 MiB of memory is too little: the minimum is 128 MiB"));
    expect(() => machineLayout(4 * GiB)).toThrow(new ConfigError("4 GiB of memory is too much: the maximum is 3 GiB"));
    expect(() => machineLayout(128 * MiB + 1)).toThrow(ConfigError);
  });
});

test("subtracting ranges leaves exactly the addresses that are in no hole", () => {
  const ranges = fc.array(fc.tuple(fc.nat(30), fc.nat(10)).map(([start, length]) => ({ start, end: start + length })));
  const covers = (list, at) => list.some(({ start, end }) => at >= start && at < end);
  fc.assert(
    fc.property(ranges, ranges, (whole, holes) => {
      const rest = subtractRanges(whole, holes);
      for (let at = 0; at < 40; at++) expect(covers(rest, at)).toBe(covers(whole, at) && !covers(holes, at));
    }),
  );
});
