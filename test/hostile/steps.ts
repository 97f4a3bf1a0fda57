// Pieces of a guest's program, each of which lets the program go on whatever it causes.
import { code, DATA, quads } from "../../src/hv/testing/long-mode.ts";

/** Where the program counts its steps. */
export const DONE = DATA - 8;
const [HANDLER, IDT] = [0xe000, 0x8000];

/** Sets RAX, RCX, RDX and R8, and runs the instruction. An exception or an interrupt goes on with the next step. */
export function step(
  instruction: string,
  rax: bigint | number,
  rcx: bigint | number = 0,
  rdx: bigint | number = 0,
  r8: bigint | number = 0,
): Buffer {
  const load = (opcode: string, value: bigint | number) => [code(opcode), quads(value)];
  const body = Buffer.concat([...load("48b8", rax), ...load("48b9", rcx), ...load("48ba", rdx), ...load("49b8", r8), code(instruction)]);
  // lea r14, [next step]; ...; inc dword [DONE]
  return Buffer.concat([code("4c8d35"), Uint8Array.of(body.length, 0, 0, 0), body, code("ff0425"), quads(DONE).subarray(0, 4)]);
}

/** Call it after `enterLongMode`. */
export function skipFaults(write: (gpa: number, bytes: Uint8Array) => void): void {
  // mov esp, 0xf000; jmp r14
  write(HANDLER, code("bc00f00000 41ffe6"));
  for (let vector = 0; vector < 256; vector++) write(IDT + vector * 16, quads(HANDLER).subarray(0, 2));
}
