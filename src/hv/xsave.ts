// The x87 and vector registers, laid out as XSAVE stores them in 64-bit mode.

import { ConfigError } from "../base/errors.ts";
import * as abi from "../abi/vp.ts";
import { bytesAt } from "./fields.ts";

/** The legacy area and the header. */
const LEAST_SIZE = 576;
/** The upper halves of the vector registers follow those. */
const AVX_END = LEAST_SIZE + abi.VECTOR_COUNT * 16;

const STATUS = 2;
const MXCSR = 24;
const MXCSR_MASK = 28;
const STACK = 32;
const XMM = 160;
const COMPONENTS = 512;
const [X87_AND_SSE, AVX] = [3n, 4n];
const MXCSR_BITS = 0xffff;

type Part = readonly [offset: number, address: number, length: number];

const FIXED_PARTS: readonly Part[] = [
  [0, abi.X87_CONTROL, 2],
  [STATUS, abi.X87_STATUS, 2],
  [4, abi.X87_TAGS, 1],
  [6, abi.X87_LAST_OPCODE, 2],
  [8, abi.X87_LAST_IP, 8],
  [16, abi.X87_LAST_OPERAND, 8],
  [MXCSR, abi.MXCSR, 4],
  ...Array.from({ length: abi.VECTOR_COUNT }, (_, index): Part => [XMM + index * 16, abi.XMM + index * abi.VECTOR_SIZE, 16]),
];

const UPPER_HALVES = Array.from({ length: abi.VECTOR_COUNT }, (_, index): Part => [
  LEAST_SIZE + index * 16,
  abi.XMM + index * abi.VECTOR_SIZE + abi.UPPER_HALF,
  16,
]);

/** The area lists the x87 registers from the top of their stack, which the status word names. */
function parts(status: number): Part[] {
  const stack = Array.from({ length: 8 }, (_, index): Part => [
    STACK + index * 16,
    abi.X87_REGISTERS + (((status >> 11) + index) & 7) * 16,
    10,
  ]);
  return [...FIXED_PARTS, ...stack, ...UPPER_HALVES];
}

/** The area ends after its header, unless the upper half of some vector register is not zero. */
export function readXsave(view: DataView): Uint8Array {
  const area = new Uint8Array(AVX_END);
  for (const [offset, address, length] of parts(view.getUint16(abi.X87_STATUS, true))) {
    area.set(bytesAt(view, address, length), offset);
  }
  const fields = new DataView(area.buffer);
  fields.setUint32(MXCSR_MASK, MXCSR_BITS, true);
  const usesAvx = area.subarray(LEAST_SIZE).some(Boolean);
  fields.setBigUint64(COMPONENTS, usesAvx ? X87_AND_SSE | AVX : X87_AND_SSE, true);
  return usesAvx ? area : area.slice(0, LEAST_SIZE);
}

export function writeXsave(view: DataView, area: Uint8Array): void {
  if (area.length < LEAST_SIZE) throw new ConfigError(`an XSAVE area has ${LEAST_SIZE} bytes, not ${area.length}`);
  const fields = new DataView(area.buffer, area.byteOffset, area.length);
  const components = fields.getBigUint64(COMPONENTS, true);
  const size = components & AVX ? AVX_END : LEAST_SIZE;
  if (components & ~(X87_AND_SSE | AVX)) throw new ConfigError("the XSAVE area has registers that this processor lacks");
  if (area.length < size) throw new ConfigError(`an XSAVE area with AVX's registers has ${size} bytes, not ${area.length}`);
  if (fields.getUint32(MXCSR, true) & ~MXCSR_BITS) throw new ConfigError("the XSAVE area sets a reserved bit of MXCSR");
  for (const [offset, address, length] of parts(fields.getUint16(STATUS, true))) {
    bytesAt(view, address, length).set(offset < size ? area.subarray(offset, offset + length) : new Uint8Array(length));
  }
}
