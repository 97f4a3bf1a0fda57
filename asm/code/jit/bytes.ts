// Appends WebAssembly's integers and names to a buffer.

/** Where the next byte goes. */
export let cursor: usize = 0;

export function seek(position: usize): void {
  cursor = position;
}

@inline export function byte(value: u32): void {
  store<u8>(cursor++, value);
}

export function unsigned(value: u32): void {
  for (; value >= 0x80; value >>= 7) byte(value | 0x80);
  byte(value);
}

export function signed(value: i64): void {
  for (; value < -0x40 || value >= 0x40; value >>= 7) byte(<u32>value | 0x80);
  byte(<u32>value & 0x7f);
}

export function append(start: usize, end: usize): void {
  memory.copy(cursor, start, end - start);
  cursor += end - start;
}

/** Of ASCII characters. */
export function characters(text: string): void {
  for (let at = 0; at < text.length; at++) byte(text.charCodeAt(at));
}

export function name(text: string): void {
  unsigned(text.length);
  characters(text);
}

export function digits(value: u64, radix: u32): void {
  if (value >= radix) digits(value / radix, radix);
  byte("0123456789abcdef".charCodeAt(<i32>(value % radix)));
}

/** Leaves room for the length of what follows. Pass the result to `endSized`. */
export function beginSized(): usize {
  cursor += 4;
  return cursor;
}

export function endSized(start: usize): void {
  const length = <u32>(cursor - start);
  store<u32>(start - 4, (length & 0x7f) | ((length << 1) & 0x7f00) | ((length << 2) & 0x7f_0000) | ((length << 3) & 0x7f00_0000) | 0x80_8080);
}
