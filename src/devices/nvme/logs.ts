// The log pages that never change.

import { array, ascii, reserved, struct, u8, u32 } from "../../base/wire.ts";
import { FIRMWARE_REVISION } from "./identify.ts";
import { AdminOpcode, IoOpcode } from "./protocol.ts";

const FirmwareLog = struct("firmware slot log", { active: u8, at1: reserved(7), first: ascii(8, " "), rest: reserved(496) });
const EffectsLog = struct("command effects log", { admin: array(u32, 256), io: array(u32, 256), rest: reserved(2048) });
const [SUPPORTED, CHANGES_BLOCKS] = [0x1, 0x2];
const CHANGING: readonly number[] = [IoOpcode.WRITE, IoOpcode.WRITE_ZEROES, IoOpcode.DATASET_MANAGEMENT];

export function firmwareLog(): Uint8Array {
  return FirmwareLog.encode({ active: 1, first: FIRMWARE_REVISION });
}

export function effectsLog(): Uint8Array {
  const supported = (opcodes: Readonly<Record<string, number>>): number[] =>
    Array.from({ length: 256 }, (_, opcode) => (Object.values(opcodes).includes(opcode) ? SUPPORTED : 0));
  const io = supported(IoOpcode).map((effects, opcode) => effects | (CHANGING.includes(opcode) ? CHANGES_BLOCKS : 0));
  return EffectsLog.encode({ admin: supported(AdminOpcode), io });
}
