// The comparison behind PCMPESTRI, PCMPESTRM, PCMPISTRI and PCMPISTRM.

const WORDS: u32 = 0x01;
const SIGNED: u32 = 0x02;
const NEGATE: u32 = 0x10;
const NEGATE_VALID_ONLY: u32 = 0x20;
/** The last index in place of the first, or a mask of whole elements in place of bits. */
const ALTERNATE_OUTPUT: u32 = 0x40;

const EQUAL_ANY: u32 = 0;
const RANGES: u32 = 1;
const EQUAL_EACH: u32 = 2;

@inline export function elementCount(control: u32): u32 {
  return 16 >> (control & WORDS);
}

/** The elements before the first that is zero. */
@inline export function implicitLength(text: v128, control: u32): u32 {
  if (control & WORDS) return ctz(i16x8.bitmask(i16x8.eq(text, i32x4.splat(0))) | 0x100);
  return ctz(i8x16.bitmask(i8x16.eq(text, i32x4.splat(0))) | 0x10000);
}

@inline export function explicitLength(length: i64, control: u32): u32 {
  return <u32>min<u64>(<u64>abs(length), elementCount(control));
}

@inline function spread<T>(elements: v128, index: u32): v128 {
  return v128.swizzle(elements, sizeof<T>() == 1 ? i8x16.splat(<i8>index) : i16x8.splat(<i16>(0x100 + index * 0x202)));
}

@inline function aggregate<T>(pattern: v128, patternLength: u32, text: v128, inText: u32, control: u32): u32 {
  const aggregation = (control >> 2) & 3;
  if (aggregation == EQUAL_EACH) {
    const inPattern = (<u32>1 << patternLength) - 1;
    return (v128.bitmask<T>(v128.eq<T>(pattern, text)) & inPattern & inText) | ~(inPattern | inText);
  }
  let found = i32x4.splat(0);
  if (aggregation == EQUAL_ANY) {
    for (let i: u32 = 0; i < patternLength; i++) found = v128.or(found, v128.eq<T>(text, spread<T>(pattern, i)));
    return v128.bitmask<T>(found) & inText;
  }
  if (aggregation == RANGES) {
    const bias = v128.splat<T>(<T>(control & SIGNED ? (sizeof<T>() == 1 ? 0x80 : 0x8000) : 0));
    pattern = v128.xor(pattern, bias);
    text = v128.xor(text, bias);
    for (let i: u32 = 1; i < patternLength; i += 2) {
      found = v128.or(found, v128.and(v128.ge<T>(text, spread<T>(pattern, i - 1)), v128.le<T>(text, spread<T>(pattern, i))));
    }
    return v128.bitmask<T>(found) & inText;
  }
  // A substring search, in which a match may run off the end of the register.
  const beyond = u32.MAX_VALUE << <u32>(16 / sizeof<T>());
  let starts = u32.MAX_VALUE;
  for (let i: u32 = 0; i < patternLength; i++) {
    starts &= ((<u32>v128.bitmask<T>(v128.eq<T>(text, spread<T>(pattern, i))) & inText) | beyond) >> i;
  }
  return starts;
}

/** A bit for each element of `text`. */
export function matchStrings(pattern: v128, patternLength: u32, text: v128, textLength: u32, control: u32): u32 {
  const inText = (<u32>1 << textLength) - 1;
  let matches = control & WORDS
    ? aggregate<u16>(pattern, patternLength, text, inText, control)
    : aggregate<u8>(pattern, patternLength, text, inText, control);
  if (control & NEGATE) matches ^= control & NEGATE_VALID_ONLY ? inText : u32.MAX_VALUE;
  return matches & ((<u32>1 << elementCount(control)) - 1);
}

@inline export function matchIndex(matches: u32, control: u32): u32 {
  if (matches == 0) return elementCount(control);
  return control & ALTERNATE_OUTPUT ? 31 - clz(matches) : ctz(matches);
}

export function matchMask(matches: u32, control: u32): v128 {
  if (!(control & ALTERNATE_OUTPUT)) return i32x4(matches, 0, 0, 0);
  if (control & WORDS) {
    const bits = i16x8(1, 2, 4, 8, 16, 32, 64, 128);
    return i16x8.eq(v128.and(i16x8.splat(<i16>matches), bits), bits);
  }
  const bits = i64x2.splat(0x8040201008040201);
  const bytes = v128.swizzle(i32x4.splat(matches), i64x2(0, 0x0101010101010101));
  return i8x16.eq(v128.and(bytes, bits), bits);
}
