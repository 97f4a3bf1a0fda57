// Compares two outcomes, and describes a case so that a failure can be understood without running it again.

import { BACKGROUND, BLOCK, type Case, type Outcome } from "./arena.ts";
import { disassemble } from "./iced.ts";
import { AT, type Field, FIELDS, type Registers } from "./registers.ts";

const VECTORS = "DE DB NMI BP OF BR UD NM DF 9 TS NP SS GP PF 15 MF AC MC XM".split(" ");

const hex = (bytes: Uint8Array) => Buffer.from(bytes).toString("hex");

function show(registers: Registers, field: Field): string {
  return field.offset === AT.vector ? `#${VECTORS[registers.vector] ?? registers.vector}` : registers.format(field);
}

export function differingFields(a: Registers, b: Registers): Field[] {
  const differs = (offset: number, size: number) => {
    for (let at = offset; at < offset + size; at++) if (a.bytes[at] !== b.bytes[at]) return true;
    return false;
  };
  return FIELDS.filter(({ offset, size }) => differs(offset, size));
}

export function initialMemory({ patches }: Case): Buffer {
  const image = Buffer.from(BACKGROUND);
  for (const { offset, bytes } of patches) image.set(bytes, offset);
  return image;
}

export function finalMemory(testCase: Case, { changes }: Outcome): Buffer {
  return initialMemory({ ...testCase, patches: [...testCase.patches, ...changes] });
}

function sameChanges({ changes: a }: Outcome, { changes: b }: Outcome): boolean {
  return a.length === b.length && a.every(({ offset, bytes }, i) => offset === b[i]!.offset && Buffer.compare(bytes, b[i]!.bytes) === 0);
}

/** One line for each register or block of memory on which the outcomes disagree. */
export function differences(testCase: Case, expected: Outcome, actual: Outcome): string[] {
  const lines = differingFields(expected.registers, actual.registers).map(
    (field) => `${field.name}: expected ${show(expected.registers, field)}, got ${show(actual.registers, field)}`,
  );
  if (sameChanges(expected, actual)) return lines;
  const [wanted, got] = [finalMemory(testCase, expected), finalMemory(testCase, actual)];
  for (let at = 0; at < wanted.length; at += BLOCK) {
    const [a, b] = [wanted, got].map((image) => hex(image.subarray(at, at + BLOCK)));
    if (a !== b) lines.push(`arena+${at.toString(16)}: expected ${a}, got ${b}`);
  }
  return lines;
}

/** `relevant` picks the registers to list. */
export function describeCase(testCase: Case, expected: Outcome | undefined, relevant: (name: string) => boolean): string[] {
  const { bitness, registers, patches } = testCase;
  const [code, ...data] = patches;
  const list = (from: Registers, fields: Field[]) => fields.map((field) => `${field.name}=${show(from, field)}`).join(" ");
  return [
    ...disassemble(code!.bytes, bitness, registers.rip).map((line) => `${bitness}-bit ${line}`),
    `before: ${list(
      registers,
      FIELDS.filter(({ name }) => relevant(name)),
    )}`,
    ...data.map(({ offset, bytes }) => `before: arena+${offset.toString(16)} = ${hex(bytes.subarray(0, 48))}`),
    ...(expected ? [`expected: ${list(expected.registers, differingFields(registers, expected.registers))}`] : []),
  ];
}
