// Finds out whether the engine has relaxed SIMD, and whether its multiply-add rounds once. WebAssembly leaves that to the
// engine, but requires the same answer each time.

const section = (id: number, content: readonly number[]): number[] => [id, content.length, ...content];

/** A module whose export "f" takes three floats of a type, and gives the first lane of their relaxed multiply-add. */
function probe(type: number, splat: number, multiplyAdd: number, extractLane: number): Uint8Array<ArrayBuffer> {
  const [localGet, simd, end] = [0x20, 0xfd, 0x0b];
  const operands = [0, 1, 2].flatMap((local) => [localGet, local, simd, splat]);
  const body = [0, ...operands, simd, 0x80 | (multiplyAdd & 0x7f), multiplyAdd >> 7, simd, extractLane, 0, end];
  const types = section(1, [1, 0x60, 3, type, type, type, 1, type]);
  const exports = section(7, [1, 1, "f".charCodeAt(0), 0, 0]);
  return Uint8Array.from([
    0,
    0x61,
    0x73,
    0x6d,
    1,
    0,
    0,
    0,
    ...types,
    ...section(3, [1, 0]),
    ...exports,
    ...section(10, [1, body.length, ...body]),
  ]);
}

/** (1 + step) * (1 - step) rounds to 1, so only a fused sum keeps the square of the step. */
function fuses(bytes: Uint8Array<ArrayBuffer>, step: number): boolean {
  if (!WebAssembly.validate(bytes)) return false;
  const multiplyAdd = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports.f as (...operands: number[]) => number;
  return multiplyAdd(1 + step, 1 - step, -1) === -step * step;
}

export function engineFuses(): boolean {
  return fuses(probe(0x7d, 0x13, 0x105, 0x1f), 2 ** -20) && fuses(probe(0x7c, 0x14, 0x107, 0x21), 2 ** -40);
}
