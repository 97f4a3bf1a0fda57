// A processor set up for one random program, with the small supervisor that serves it.

import { KERNEL_CODE, KERNEL_DATA, PAGE, USER_CODE, USER_CODE_32, USER_DATA } from "../arena.ts";
import { Random } from "../random.ts";
import { AT, Registers } from "../registers.ts";
import { type Engine, FREE_MEMORY, KERNEL_BASE, NO_EXECUTE, PRESENT, TestProcessor, USER, WRITABLE } from "../test-processor.ts";
import { integer, littleEndian, Palette } from "../values.ts";
import type { Program } from "./generator.ts";
import * as at from "./layout.ts";

const TIMER_VECTOR = 0x30;
/** The supervisor's code, and then its count of timer interrupts. */
const SERVICES = FREE_MEMORY;
const TICKS = SERVICES + PAGE;
const FRAMES = FREE_MEMORY + 0x4_0000;
const FRAMES_SIZE = 16 * 4 * PAGE;

const le = (value: number | bigint, size: number) => [...littleEndian(BigInt(value), size)];
const kernel = (physical: number) => [0x25, ...le(KERNEL_BASE + BigInt(physical), 4)];
const writeMsr = (index: number, value: bigint) => [0xb9, ...le(index, 4), 0xb8, ...le(value, 4), 0xba, ...le(value >> 32n, 4), 0x0f, 0x30];
const IRETQ = [0x48, 0xcf];

/** Each page of the image has two frames, which are neighbours. Frames of neighbouring pages are not. */
export function frameOf(offset: number, other = false): number {
  return FRAMES + ((offset >> 12) ^ 5) * 4 * PAGE + (other ? PAGE : 0) + (offset & (PAGE - 1));
}

export class World {
  readonly processor: TestProcessor;
  #program!: Program;

  constructor(engine: Engine, hotThreshold: number | undefined) {
    this.processor = new TestProcessor(engine, { hotThreshold });
    this.processor.patience = 50_000;
  }

  get interrupts(): number {
    return this.processor.ram.readUInt32LE(TICKS);
  }

  /** Everything that the program can write. */
  get frames(): Buffer {
    return this.processor.ram.subarray(FRAMES, FRAMES + FRAMES_SIZE);
  }

  /** Returns the registers to start with. All else follows from `seed`. */
  load(program: Program, seed: number): Registers {
    const random = new Random(seed);
    const { processor } = this;
    this.#program = program;
    processor.reset();
    this.#fillMemory(random);
    for (const page of at.MAPPED_PAGES) this.map(page, false, PRESENT | WRITABLE);
    this.#startSupervisor(random);
    return this.#initialRegisters(random);
  }

  /** In both mappings. The accessed and dirty bits start clear. */
  map(page: number, otherFrame: boolean, bits: bigint): void {
    const { bases, supervisor } = this.#program;
    const rights = (supervisor ? 0n : USER) | (page < at.CODE_END ? 0n : NO_EXECUTE);
    for (const base of bases) this.processor.map(base + BigInt(page), frameOf(page, otherFrame), bits | rights);
  }

  /** The accessed and dirty bits of the pages that hold no code. */
  pageBits(): string {
    const { processor } = this;
    const entries = this.#program.bases.flatMap((base) =>
      at.MAPPED_PAGES.filter((page) => page >= at.DATA).map((page) => base + BigInt(page)),
    );
    return entries.map((address) => (processor.ram[processor.entryOf(address)]! >> 5) & 3).join("");
  }

  #fillMemory(random: Random): void {
    const { ram, cpu } = this.processor;
    const { items, immediates } = this.#program;
    const palette = new Palette(random);
    this.frames.fill(0);
    for (const other of [false, true]) {
      const write = (offset: number, bytes: ArrayLike<number>) => Array.from(bytes, (byte, i) => (ram[frameOf(offset + i, other)] = byte));
      for (let page = at.CODE; page < at.CODE_END; page += PAGE) ram.fill(0xcc, frameOf(page, other), frameOf(page, other) + PAGE);
      for (const { offset, bytes } of items) write(offset, bytes);
      // The two frames of a page of code differ, so that running the wrong one shows.
      for (const offset of other ? immediates : []) {
        const value = littleEndian(integer(random, 32), 4);
        if (this.holdsImmediate(offset)) write(offset, value);
      }
      for (let line = at.DATA + PAGE - 256; line < at.DATA_END; line += line % PAGE === 256 ? PAGE - 512 : 64) {
        write(line, palette.fill(Buffer.alloc(64), random.pick(["i8", "i32", "i64", "f32", "f64"])));
      }
      write(at.FUEL, [20]);
    }
    ram.writeUInt32LE(0, TICKS);
    cpu.exports.dropAllCode();
  }

  /** Not if the instruction has been replaced with NOPs. */
  holdsImmediate(offset: number): boolean {
    return this.#program.items.some((item) => item.offset + item.bytes.length === offset + 4 && item.bytes[0] !== 0x90);
  }

  /** Its handlers change no register of the program's, so it does not matter when an interrupt comes. */
  #startSupervisor(random: Random): void {
    const { processor } = this;
    const { bases } = this.#program;
    let next = SERVICES;
    const place = (code: number[]): bigint => {
      processor.ram.set(code, next);
      return KERNEL_BASE + BigInt((next += code.length) - code.length);
    };
    // XOR the frame's bit in both entries, then INVLPG both addresses or reload CR3.
    const swap = (page: number, reload: boolean) => [
      0x50,
      ...bases.flatMap((base) => [0x81, 0x34, ...kernel(processor.entryOf(base + BigInt(page))), ...le(PAGE, 4)]),
      ...(reload
        ? [0x0f, 0x20, 0xd8, 0x0f, 0x22, 0xd8]
        : bases.flatMap((base) => [0x48, 0xb8, ...le(base + BigInt(page), 8), 0x0f, 0x01, 0x38])),
      0x58,
      ...IRETQ,
    ];
    processor.setHandler(at.SWAP_DATA_VECTOR, place(swap(at.SWAPPED_DATA, random.oneIn(2))), 3);
    processor.setHandler(at.SWAP_CODE_VECTOR, place(swap(at.SWAPPED_CODE, random.oneIn(2))), 3);
    processor.setHandler(
      TIMER_VECTOR,
      place([0x50, 0x51, 0x52, 0xff, 0x04, ...kernel(TICKS), ...writeMsr(0x80b, 0n), 0x5a, 0x59, 0x58, ...IRETQ]),
    );
    // ADD RAX, RDI; SYSRETQ.
    const systemCall = place([0x48, 0x01, 0xf8, 0x48, 0x0f, 0x07]);

    const interrupted = random.oneIn(2);
    // Each slice moves the clock on by 100,000 of the timer's counts.
    const timer = [
      [0x80f, 0x1ff],
      [0x83e, 0xb],
      [0x832, 0x2_0000 | TIMER_VECTOR],
      [0x838, 500_000],
    ].flatMap(([index, value]) => writeMsr(index!, BigInt(value!)));
    const start = Registers.initial();
    start.flags = 2;
    start.setSelector("cs", KERNEL_CODE);
    start.setSelector("ss", KERNEL_DATA);
    start.rip = place([
      ...writeMsr(0xc000_0081, (BigInt(USER_CODE_32) << 48n) | (BigInt(KERNEL_CODE) << 32n)),
      ...writeMsr(0xc000_0082, systemCall),
      ...writeMsr(0xc000_0084, 0x700n),
      ...(interrupted ? timer : []),
      0xcc,
    ]);
    processor.cpu.exports.setSliceLength(random.oneIn(3) && !interrupted ? 10_000 : random.between(7, 200));
    const { vector } = processor.run(start);
    if (vector !== 3) throw new Error(`the supervisor met exception ${vector} as it started`);
  }

  #initialRegisters(random: Random): Registers {
    const { bitness, supervisor, entries } = this.#program;
    const registers = Registers.initial();
    const palette = new Palette(random);
    for (let i = 0; i < (bitness === 64 ? 16 : 8); i++) {
      registers.set(i, integer(random, bitness));
      palette.fill(registers.xmm(i), random.pick(["i8", "i32", "f32", "f64"]));
      registers.xmm(i >> 1).copy(registers.upperHalf(i));
    }
    for (let i = 0; i < 8; i++) palette.fill(registers.st(i), "f80");
    registers.bytes[AT.ftw] = 0x1f;
    for (const name of ["ss", "ds", "es", "fs", "gs"] as const) registers.setSelector(name, supervisor ? KERNEL_DATA : USER_DATA);
    registers.setSelector("cs", supervisor ? KERNEL_CODE : bitness === 64 ? USER_CODE : USER_CODE_32);
    if (bitness === 64) {
      registers.setQuad(AT.fsBase, at.FS_BASE);
      registers.setQuad(AT.gsBase, at.GS_BASE);
    }
    registers.set("rsp", at.LOW_BASE + BigInt(at.STACK + PAGE + (random.oneIn(4) ? random.below(16) : 16)));
    registers.rip = at.LOW_BASE + BigInt(entries[0]!);
    return registers;
  }
}
