// Runs cases on our processor, in the same arena that the native runner maps.

import {
  ARENA_SIZE,
  BACKGROUND,
  BLOCK,
  type Case,
  DATA,
  EXECUTE,
  type Outcome,
  PAGE,
  type Patch,
  PROTECTIONS,
  VIEWS,
  WRITE,
} from "./arena.ts";
import {
  type Engine,
  FREE_MEMORY,
  NO_EXECUTE,
  PRESENT,
  TestProcessor,
  type TestProcessorOptions,
  USER,
  WRITABLE,
} from "./test-processor.ts";

/** Neighbouring pages are not neighbours in RAM, so an access that runs over a page's end gets the wrong bytes. */
function physical(offset: number): number {
  return FREE_MEMORY + ((offset >> 12) ^ 7) * 2 * PAGE + (offset & (PAGE - 1));
}

export class EmulatedArena {
  readonly processor: TestProcessor;
  /** What the arena should hold if the case changes nothing. */
  readonly #before = Buffer.from(BACKGROUND);

  constructor(engine: Engine, options?: TestProcessorOptions) {
    this.processor = new TestProcessor(engine, options);
    this.#write({ offset: 0, bytes: BACKGROUND });
    PROTECTIONS.forEach((protection, page) => {
      const bits = PRESENT | USER | (protection & WRITE ? WRITABLE : 0n) | (protection & EXECUTE ? 0n : NO_EXECUTE);
      for (const view of protection ? VIEWS : []) this.processor.map(view + BigInt(page * PAGE), physical(page * PAGE), bits);
    });
  }

  /** The first run starts with an empty TLB and new code. Later ones find both warm, and so take the fast paths. */
  run(testCase: Case, times = 1): Outcome[] {
    for (const patch of testCase.patches) this.#write(patch);
    this.processor.cpu.exports.shootDownTlbs(0, false);
    try {
      return Array.from({ length: times }, () => {
        const registers = this.processor.run(testCase.registers);
        return { registers, changes: this.#undoChanges() };
      });
    } catch (error) {
      this.#undoChanges();
      throw error;
    } finally {
      for (const { offset, bytes } of testCase.patches) this.#write({ offset, bytes: BACKGROUND.subarray(offset, offset + bytes.length) });
    }
  }

  #write({ offset, bytes }: Patch): void {
    this.#before.set(bytes, offset);
    for (let done = 0; done < bytes.length;) {
      const part = bytes.subarray(done, done + PAGE - ((offset + done) % PAGE));
      this.processor.memory.write(physical(offset + done), part);
      done += part.length;
    }
  }

  #undoChanges(): Patch[] {
    const { ram } = this.processor;
    const changes: Patch[] = [];
    const search = (offset: number, length: number): void => {
      const at = physical(offset);
      if (ram.compare(this.#before, offset, offset + length, at, at + length) === 0) return;
      if (length > BLOCK) {
        for (let part = 0; part < 4; part++) search(offset + (part * length) / 4, length / 4);
        return;
      }
      changes.push({ offset, bytes: Buffer.from(ram.subarray(at, at + BLOCK)) });
      this.#before.copy(ram, at, offset, offset + BLOCK);
    };
    for (let offset = DATA; offset < ARENA_SIZE; offset += PAGE) search(offset, PAGE);
    return changes;
  }
}
