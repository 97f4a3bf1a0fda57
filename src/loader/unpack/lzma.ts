// An LZMA decoder whose dictionary is the whole output.

import { repeatBytes } from "../../base/lz4.ts";

// Where each model is in the one array of probabilities.
const IS_MATCH = 0;
const IS_REPEAT = IS_MATCH + 12 * 16;
const IS_REPEAT_0 = IS_REPEAT + 12;
const IS_REPEAT_1 = IS_REPEAT_0 + 12;
const IS_REPEAT_2 = IS_REPEAT_1 + 12;
const IS_LONG_REPEAT = IS_REPEAT_2 + 12;
const DISTANCE_SLOT = IS_LONG_REPEAT + 12 * 16;
const DISTANCE_BITS = DISTANCE_SLOT + 4 * 64;
const DISTANCE_ALIGN = DISTANCE_BITS + 128;
/** A length model has two choice bits, a short and a medium tree for each position, and one long tree. */
const LENGTH_MODEL_SIZE = 2 + 2 * 16 * 8 + 256;
const MATCH_LENGTH = DISTANCE_ALIGN + 16;
const REPEAT_LENGTH = MATCH_LENGTH + LENGTH_MODEL_SIZE;
const LITERAL = REPEAT_LENGTH + LENGTH_MODEL_SIZE;
const LITERAL_MODEL_SIZE = 0x300;
const MAX_LITERAL_BITS = 4;

const CERTAIN = 2048;
/** The states below this follow a literal. */
const LITERAL_STATES = 7;
const SIGN = 1 << 31;
const BULK = 32;

export function corrupt(): Error {
  return new Error("the stream is corrupt");
}

export class LzmaDecoder {
  readonly #input: Uint8Array;
  readonly #output: Uint8Array;
  readonly #probabilities = new Uint16Array(LITERAL + (LITERAL_MODEL_SIZE << MAX_LITERAL_BITS));
  /** The range coder's range, code and input position. They are in a typed array so that the engine never boxes them as heap numbers. */
  readonly #coder = new Int32Array(3);
  readonly #distances = new Int32Array(4);
  #state = 0;
  #contextBits = 0;
  #literalPositionMask = 0;
  #positionMask = 0;

  constructor(input: Uint8Array, output: Uint8Array) {
    this.#input = input;
    this.#output = output;
  }

  setProperties(properties: number): void {
    const contextBits = properties % 9;
    const literalPositionBits = Math.floor(properties / 9) % 5;
    const positionBits = Math.floor(properties / 45);
    if (positionBits > 4 || contextBits + literalPositionBits > MAX_LITERAL_BITS) throw corrupt();
    this.#contextBits = contextBits;
    this.#literalPositionMask = (1 << literalPositionBits) - 1;
    this.#positionMask = (1 << positionBits) - 1;
  }

  resetState(): void {
    this.#probabilities.fill(CERTAIN / 2);
    this.#distances.fill(0);
    this.#state = 0;
  }

  /** Decodes the input at `at` into the output from `out` to `end`. Matches reach back as far as `origin`. Returns where it stopped, which is before `end` if the stream marks its own end. */
  decode(at: number, origin: number, out: number, end: number): number {
    const input = this.#input;
    const output = this.#output;
    const distances = this.#distances;
    const code = (input[at + 1]! << 24) | (input[at + 2]! << 16) | (input[at + 3]! << 8) | input[at + 4]!;
    this.#coder.set([-1, code, at + 5]);
    let state = this.#state;
    while (out < end) {
      if (this.#coder[2]! > input.length) throw corrupt();
      const position = (out - origin) & this.#positionMask;
      if (this.#bit(IS_MATCH + state * 16 + position) === 0) {
        const previous = out > origin ? output[out - 1]! : 0;
        const context = (((out - origin) & this.#literalPositionMask) << 8) | previous;
        const model = LITERAL + LITERAL_MODEL_SIZE * (context >> (8 - this.#contextBits));
        output[out] = state < LITERAL_STATES ? this.#tree(model, 8) : this.#matched(model, output[out - distances[0]! - 1]!);
        out++;
        state = state < 4 ? 0 : state < 10 ? state - 3 : state - 6;
        continue;
      }
      let length = 1;
      if (this.#bit(IS_REPEAT + state) === 0) {
        length = this.#length(MATCH_LENGTH, position);
        this.#promote(3, this.#distance(length));
        state = state < LITERAL_STATES ? 7 : 10;
      } else if (this.#chooseRepeat(state) === 0 && this.#bit(IS_LONG_REPEAT + state * 16 + position) === 0) {
        state = state < LITERAL_STATES ? 9 : 11;
      } else {
        length = this.#length(REPEAT_LENGTH, position);
        state = state < LITERAL_STATES ? 8 : 11;
      }
      const distance = distances[0]! + 1;
      if (distance === 0) break;
      if (distance < 0 || distance > out - origin || out + length > end) throw corrupt();
      if (length >= BULK) repeatBytes(output, out, distance, length);
      else for (let index = out; index < out + length; index++) output[index] = output[index - distance]!;
      out += length;
    }
    this.#state = state;
    return out;
  }

  /** Moves `distance` to the front of the recent distances, and drops the one at `index`. */
  #promote(index: number, distance: number): void {
    const distances = this.#distances;
    for (; index > 0; index--) distances[index] = distances[index - 1]!;
    distances[0] = distance;
  }

  #chooseRepeat(state: number): number {
    if (this.#bit(IS_REPEAT_0 + state) === 0) return 0;
    const index = this.#bit(IS_REPEAT_1 + state) === 0 ? 1 : 2 + this.#bit(IS_REPEAT_2 + state);
    this.#promote(index, this.#distances[index]!);
    return index;
  }

  #length(model: number, position: number): number {
    if (this.#bit(model) === 0) return 2 + this.#tree(model + 2 + position * 8, 3);
    if (this.#bit(model + 1) === 0) return 10 + this.#tree(model + 130 + position * 8, 3);
    return 18 + this.#tree(model + 258, 8);
  }

  /** Decodes a match's distance, which is one less than how far back the match starts. */
  #distance(length: number): number {
    const slot = this.#tree(DISTANCE_SLOT + Math.min(length - 2, 3) * 64, 6);
    if (slot < 4) return slot;
    const bits = (slot >> 1) - 1;
    const base = (2 | (slot & 1)) << bits;
    if (slot < 14) return base + this.#reverseTree(DISTANCE_BITS + base - slot, bits);
    return base | (this.#direct(bits - 4) << 4) | this.#reverseTree(DISTANCE_ALIGN, 4);
  }

  /** A literal that is predicted by the byte which the last match would have copied next. */
  #matched(model: number, predicted: number): number {
    let symbol = 1;
    for (let agreeing = 0x100; symbol < 0x100;) {
      predicted <<= 1;
      const expected = predicted & agreeing;
      const bit = this.#bit(model + agreeing + expected + symbol);
      symbol = (symbol << 1) | bit;
      agreeing &= expected ^ (bit - 1);
    }
    return symbol & 0xff;
  }

  #tree(model: number, bits: number): number {
    const limit = 1 << bits;
    let symbol = 1;
    while (symbol < limit) symbol = (symbol << 1) | this.#bit(model + symbol);
    return symbol - limit;
  }

  #reverseTree(model: number, bits: number): number {
    let value = 0;
    for (let index = 0, symbol = 1; index < bits; index++) {
      const bit = this.#bit(model + symbol);
      symbol = (symbol << 1) | bit;
      value |= bit << index;
    }
    return value;
  }

  #normalize(): void {
    const coder = this.#coder;
    if (coder[0]! >>> 24 !== 0) return;
    coder[0]! <<= 8;
    coder[1] = (coder[1]! << 8) | this.#input[coder[2]!++]!;
  }

  /** Decodes bits that are equally likely to be 0 or 1, and so have no model. */
  #direct(bits: number): number {
    const coder = this.#coder;
    let value = 0;
    for (; bits > 0; bits--) {
      this.#normalize();
      const range = (coder[0]! >>>= 1);
      const bit = Number((coder[1]! ^ SIGN) >= (range ^ SIGN));
      coder[1]! -= range & -bit;
      value = (value << 1) | bit;
    }
    return value;
  }

  /** Decodes one bit without a branch, because a processor cannot predict compressed bits. */
  #bit(index: number): number {
    this.#normalize();
    const coder = this.#coder;
    const range = coder[0]!;
    const probability = this.#probabilities[index]!;
    const bound = Math.imul(range >>> 11, probability);
    const bit = +((coder[1]! ^ SIGN) >= (bound ^ SIGN));
    const ones = -bit | 0;
    coder[0] = (bound & ~ones) | ((range - bound) & ones);
    coder[1]! -= bound & ones;
    this.#probabilities[index] = probability + (((CERTAIN - probability) >> 5) & ~ones) - ((probability >> 5) & ones);
    return bit;
  }
}
