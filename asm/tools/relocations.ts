// Finds every place in the compiled processor that holds an address in its arena, so that src/hv/worker/link.ts can
// move the module to any slot.
//
// The compiler keeps no such list, and its optimiser folds addresses into other constants. So the build compiles the
// source twice, for two probe arenas, and compares the results. They must differ only in constants that moved with the
// arena. Any other difference fails the build: the source has then used an address in a way that cannot be relocated,
// for example by multiplying it.
import { concatBytes } from "../../src/base/wire.ts";
import { customSection, encodeLeb, moveAddresses, Relocation, RELOCATIONS_SECTION, sectionsOf } from "../../src/hv/worker/link.ts";

/**
 * An address in either arena takes five bytes as a LEB128, so both modules have the same layout. The two differ only
 * in bit 28, which is in the last byte of a LEB128 and of a plain word. Both are aligned no better than a real arena.
 */
export const PROBE_ARENAS = [0x4b00_0000, 0x5b00_0000] as const;

/** By how much the last byte of a constant differs between the two modules: what the constant is, and its length. */
const CONSTANTS = new Map([
  [1, { kind: Relocation.address, length: 5 }],
  [-1, { kind: Relocation.negatedAddress, length: 5 }],
  [0x10, { kind: Relocation.pointer, length: 4 }],
]);
const DATA_SECTION = 11;

function relocationsOf(first: Uint8Array, second: Uint8Array, section: number): number[] {
  const entries: number[] = [];
  let end = 0;
  for (let at = 0; at < first.length; at++) {
    if (first[at] === second[at]) continue;
    const constant = CONSTANTS.get(second[at]! - first[at]!);
    if (!constant || at + 1 - constant.length < end || (constant.kind === Relocation.pointer && section !== DATA_SECTION)) {
      throw new Error(`the processor cannot be relocated, because of the byte at offset ${first.byteOffset + at} of its module`);
    }
    entries.push((at + 1 - constant.length - end) * 4 + constant.kind);
    end = at + 1;
  }
  return [...entries, Relocation.end];
}

/** Takes the modules for the two probe arenas. Returns the module for slot 0, with its list of relocations. */
export function makeRelocatable(first: Uint8Array, second: Uint8Array): Uint8Array {
  if (first.length !== second.length) throw new Error("the processor cannot be relocated, because its code depends on its arena's address");
  const others = sectionsOf(second);
  const entries = sectionsOf(first).flatMap(({ id, units }, section) =>
    units.flatMap((unit, index) => relocationsOf(unit, others[section]!.units[index]!, id)),
  );
  const list = Uint8Array.from(entries.flatMap((entry) => encodeLeb(entry)));
  const [forSlotZero, check] = [moveAddresses(first, list, -PROBE_ARENAS[0]), moveAddresses(second, list, -PROBE_ARENAS[1])];
  if (Buffer.compare(forSlotZero, check) !== 0) throw new Error("the processor cannot be relocated, because its two builds disagree");
  return concatBytes([forSlotZero, customSection(RELOCATIONS_SECTION, list)]);
}
