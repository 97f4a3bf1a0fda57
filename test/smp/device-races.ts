// Locked instructions against a device that changes the bytes of their operands.
import { expect, test } from "vitest";
import { PagedRange } from "../../src/memory/paged-range.ts";
import { physical, type Rig, SCATTERED, SHARED } from "./rig.ts";

const DONE = SHARED + 64;

/** Adds one to each half of the operand at RDI. */
const BOTH_HALVES = "mov rax, 0x100000001; lock add [rdi], rax";
const WIDE = "2: lea rbx, [rax + 1]; lea rcx, [rdx + 1]; lock cmpxchg16b [rdi]; jnz 2b; mov rax, rbx; mov rdx, rcx";
/** A breakpoint that never fires makes the processor check each access. */
const WATCHING = "mov eax, 0x10001; mov dr7, rax";

/** Each has a page of its own, because the partition remembers which pages a device shares with the guest. */
const OPERANDS = [
  { name: "aligned", address: SCATTERED, step: BOTH_HALVES, half: 4 },
  { name: "aligned, with a debug register in use", address: SCATTERED + 0x2000, step: `${WATCHING}; ${BOTH_HALVES}`, half: 4 },
  { name: "across a cache line", address: SCATTERED + 0x403c, step: BOTH_HALVES, half: 4 },
  { name: "across a page", address: SCATTERED + 0x6ffc, step: BOTH_HALVES, half: 4 },
  { name: "of 16 bytes", address: SCATTERED + 0x8000, step: WIDE, half: 8 },
];

export function deviceRaces(rig: Rig, cpus: number, rounds: number): void {
  /** Runs the step on every processor for as long as the device is at work. Returns how often they ran it. */
  async function race(address: number, step: string, device: () => void): Promise<bigint> {
    const { memory, vps } = rig.partition;
    await rig.load(Array(cpus).fill(`mov edi, ${address}; 1: ${step}; inc rbp; cmp byte ptr [${DONE}], 0; je 1b`));
    const finished = rig.finish();
    await expect.poll(() => rig.read(address, 4), { timeout: 60_000, interval: 5 }).toBeGreaterThan(0n);
    device();
    memory.writeU8(DONE, 1);
    await finished;
    return vps.reduce((sum, vp) => sum + vp.getState().rbp, 0n);
  }

  test.each(OPERANDS)("a locked operand $name loses nothing that a device adds to either half", async ({ address, step, half }) => {
    for (const target of [address, address + half]) {
      const gpa = physical(target);
      const steps = await race(address, step, () => {
        const words = rig.partition.memory.lockPages([gpa >>> 12]).words(0);
        for (let round = 0; round < rounds; round++) Atomics.add(words, (gpa & 0xfff) / 4, 1);
      });
      const halves = [address, address + half];
      expect(halves.map((at) => rig.read(at, half))).toEqual(halves.map((at) => steps + BigInt(at === target ? rounds : 0)));
    }
  });

  test.each([
    ["a copy", SCATTERED + 0xa000],
    ["a transfer", SCATTERED + 0xc000],
  ])("CMPXCHG16B never undoes %s by a device", async (kind, address) => {
    const { memory } = rig.partition;
    // The device writes the operand's last byte, which no carry reaches.
    const gpa = physical(address + 15);
    const transfer = (value: number) => {
      const range = memory.lockRange(new PagedRange(gpa & 0xfff, 1, [gpa >>> 12]), "write");
      range.views[0][0] = value;
      range.markWritten();
    };
    let undone = 0;
    await race(address, WIDE, () => {
      for (let round = 0; round < rounds; round++) {
        if (memory.readU8(gpa) !== round % 256) undone++;
        if (kind === "a copy") memory.write(gpa, Uint8Array.of(round + 1));
        else transfer(round + 1);
      }
    });
    expect([undone, memory.readU8(gpa)]).toEqual([0, rounds % 256]);
  });
}
