// Guests of a few instructions, for what needs no Linux. Each starts in long mode with no IDT.
import { elf } from "../../src/loader/testing/kernels.ts";

const ADDRESS = 0x100_0000;

const movDx = (port) => [0x66, 0xba, port & 0xff, port >> 8];
const out = (port, value) => [...movDx(port), 0xb0, value, 0xee];

export const print = (text) => [...Buffer.from(text)].flatMap((byte) => out(0x3f8, byte));
export const POWER_OFF = out(0x400, 0x34);
export const RESET = out(0x433, 1);
export const UNDEFINED_OPCODE = [0x0f, 0x0b];
export const SPIN = [0xeb, 0xfe];

/** Writes the upper half of an MSR, and clears the lower. */
export function writeMsr(index, high) {
  const u32 = (value) => new Uint8Array(Uint32Array.of(value).buffer);
  return [0xb9, ...u32(index), 0xba, ...u32(high), 0x31, 0xc0, 0x0f, 0x30];
}

/** Sends back each byte that it receives. */
export const ECHO = [
  out(0x3fc, 0x03), // DTR and RTS
  movDx(0x3fd),
  [0xec, 0x24, 0x21, 0x3c, 0x21, 0x75, 0xf9], // until the line status shows data and room
  movDx(0x3f8),
  [0xec, 0xee, 0xeb, 0xed], // in, out, and back to the line status
].flat();

export function tinyGuest(...parts) {
  return elf({ entry: ADDRESS, segments: [{ address: ADDRESS, data: Buffer.from([...parts.flat(), ...SPIN]) }] });
}

/** Uses 32 MiB of its memory, says "filled", and sleeps. */
export const FILLING = [
  [0xbf, 0, 0, 0, 2], // mov edi, 32 MiB
  [0xb9, 0, 0, 0x40, 0], // mov ecx, 4 Mi
  [0xb0, 0x5a, 0xfc, 0xf3, 0x48, 0xab], // mov al, 0x5a; cld; rep stosq
  print("filled"),
  [0xfb, 0xf4], // sti; hlt
].flat();
