// The steps of SHA-1 and SHA-256.
import { XMM } from "../../../src/abi/vp";
import { extension } from "../vector/forms";
import { low64, zeros } from "../vector/lanes";

const SHA1_CONSTANTS = memory.data<u32>([0x5a82_7999, 0x6ed9_eba1, 0x8f1b_bcdc, 0xca62_c1d6]);

@inline function choose(x: u32, y: u32, z: u32): u32 {
  return z ^ (x & (y ^ z));
}

@inline function majority(x: u32, y: u32, z: u32): u32 {
  return (x & y) | (z & (x | y));
}

@inline function rotateLanes(v: v128, left: i32): v128 {
  return v128.or(i32x4.shl(v, left), i32x4.shr_u(v, 32 - left));
}

/** SHA-1 has its first word in the top lane. The first word of the message has E added to it already. */
function sha1Rounds(state: v128, words: v128, control: u32): v128 {
  const stage = control & 3;
  let a: u32 = i32x4.extract_lane(state, 3);
  let b: u32 = i32x4.extract_lane(state, 2);
  let c: u32 = i32x4.extract_lane(state, 1);
  let d: u32 = i32x4.extract_lane(state, 0);
  let e: u32 = 0;
  let inputs = i32x4.add(words, v128.load32_splat(SHA1_CONSTANTS + (stage << 2)));
  for (let round = 0; round < 4; round++) {
    const next = (stage & 1 ? b ^ c ^ d : stage ? majority(b, c, d) : choose(b, c, d)) + rotl<u32>(a, 5) + e + i32x4.extract_lane(inputs, 3);
    inputs = i32x4.shuffle(inputs, inputs, 3, 0, 1, 2);
    e = d;
    d = c;
    c = rotl<u32>(b, 30);
    b = a;
    a = next;
  }
  return i32x4(d, c, b, a);
}

/** The last of the four new words depends on the first. */
function sha1Words(a: v128, b: v128, _control: u32): v128 {
  const words = rotateLanes(v128.xor(a, i32x4.shuffle(zeros(), b, 3, 4, 5, 6)), 1);
  return v128.xor(words, rotateLanes(i32x4.shuffle(words, zeros(), 3, 4, 5, 6), 1));
}

@inline function sha256First(e: u32, f: u32, g: u32, h: u32, input: u32): u32 {
  return h + input + choose(e, f, g) + (rotr<u32>(e, 6) ^ rotr<u32>(e, 11) ^ rotr<u32>(e, 25));
}

@inline function sha256Second(a: u32, b: u32, c: u32): u32 {
  return majority(a, b, c) + (rotr<u32>(a, 2) ^ rotr<u32>(a, 13) ^ rotr<u32>(a, 22));
}

/** Two rounds. From their top lanes down, `older` has C, D, G and H, and `newer` and the result have A, B, E and F. */
export function sha256Rounds(older: v128, newer: v128, inputs: u64): v128 {
  const a: u32 = i32x4.extract_lane(newer, 3);
  const b: u32 = i32x4.extract_lane(newer, 2);
  const c: u32 = i32x4.extract_lane(older, 3);
  const e: u32 = i32x4.extract_lane(newer, 1);
  const f: u32 = i32x4.extract_lane(newer, 0);
  const g: u32 = i32x4.extract_lane(older, 1);
  const first = sha256First(e, f, g, i32x4.extract_lane(older, 0), <u32>inputs);
  const nextA = first + sha256Second(a, b, c);
  const nextE = first + i32x4.extract_lane(older, 2);
  const second = sha256First(nextE, e, f, g, <u32>(inputs >> 32));
  return i32x4(nextE, second + c, nextA, second + sha256Second(nextA, a, b));
}

@inline function sigma(v: v128, first: i32, second: i32, shift: i32): v128 {
  return v128.xor(v128.xor(rotateLanes(v, 32 - first), rotateLanes(v, 32 - second)), i32x4.shr_u(v, shift));
}

/** The upper two new words depend on the lower two. */
function sha256Words(a: v128, b: v128, _control: u32): v128 {
  const words = i32x4.add(a, sigma(i64x2.shuffle(b, zeros(), 1, 2), 17, 19, 10));
  return i32x4.add(words, sigma(i64x2.shuffle(zeros(), words, 1, 2), 17, 19, 10));
}

export function defineSha(): void {
  extension("SHA", "NP 0F 3A CC", "sha1rnds4", "Vx Wx Ib", sha1Rounds);
  extension("SHA", "NP 0F 38 C8", "sha1nexte", "Vx Wx", (a, b) => i32x4.add(b, v128.and(rotateLanes(a, 30), i32x4(0, 0, 0, -1))));
  extension("SHA", "NP 0F 38 C9", "sha1msg1", "Vx Wx", (a, b) => v128.xor(a, i64x2.shuffle(b, a, 1, 2)));
  extension("SHA", "NP 0F 38 CA", "sha1msg2", "Vx Wx", sha1Words);
  extension("SHA", "NP 0F 38 CB", "sha256rnds2", "Vx Wx", (a, b) => sha256Rounds(a, b, low64(v128.load(XMM))));
  extension("SHA", "NP 0F 38 CC", "sha256msg1", "Vx Wx", (a, b) => i32x4.add(a, sigma(i32x4.shuffle(a, b, 1, 2, 3, 4), 7, 18, 3)));
  extension("SHA", "NP 0F 38 CD", "sha256msg2", "Vx Wx", sha256Words);
}
