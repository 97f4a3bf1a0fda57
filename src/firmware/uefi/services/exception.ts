import { hex } from "../../../base/inspect.ts";
import { u64 } from "../../../base/wire.ts";
import type { Service } from "../firmware.ts";
import { printLine } from "../protocols/text-output.ts";

const NAMES: Readonly<Record<number, string>> = {
  0: "a divide error",
  2: "an NMI",
  3: "a breakpoint",
  6: "an invalid opcode",
  8: "a double fault",
  12: "a stack fault",
  13: "a general protection fault",
  14: "a page fault",
};
const WITH_ERROR_CODE = [8, 10, 11, 12, 13, 14, 17, 21, 29, 30];
const PAGE_FAULT = 14;

/** The firmware's own interrupt table calls this. Its arguments are the address of the stack, which has the vector on top, and CR2. */
export const reportException: Service = async (fw, call) => {
  const stack = call.pointer(0);
  const vector = fw.space.size(stack);
  const rip = fw.space.get(stack + (WITH_ERROR_CODE.includes(vector) ? 2 : 1) * u64.size, u64);
  const image = [...fw.images.values()].find(({ base, size }) => rip >= base && rip < base + size);
  const what = (NAMES[vector] ?? `exception ${vector}`) + (vector === PAGE_FAULT ? ` for ${hex(call.word(1))}` : "");
  const message = `a boot loader caused ${what} at ${hex(rip)}${image ? `, ${hex(Number(rip) - image.base)} bytes into ${image.name}` : ""}`;
  await printLine(fw, `UEFI: ${message}`);
  fw.host.crash(message);
};
