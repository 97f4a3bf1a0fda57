// Instructions that move bytes and do not look at them.
import { RDI, X87_STATUS, X87_TAGS } from "../../../src/abi/vp";
import { probeWrite, writeLinear } from "../../mmu/access";
import { linearAddress } from "../../mmu/segment";
import { WRITE } from "../../mmu/tlb";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { readRegister } from "../state/registers";
import { raisePendingException, TOP_MASK } from "../x87/status";
import { Operation, vector } from "./forms";
import { from64, joinLow, lane, low64, oddLanes, withLane } from "./lanes";
import { mayRun, readVector, takeOverX87, unitAvailable, usesMmx } from "./operands";

export function copy(_a: v128, b: v128, _control: u32): v128 {
  return b;
}

function copyLow64(_a: v128, b: v128, _control: u32): v128 {
  return from64(low64(b));
}

function mergeLow32(a: v128, b: v128, _control: u32): v128 {
  return i32x4.shuffle(a, b, 4, 1, 2, 3);
}

function mergeLow64(a: v128, b: v128, _control: u32): v128 {
  return i64x2.shuffle(a, b, 2, 1);
}

/** MASKMOVQ and MASKMOVDQU. Bytes that are not selected can fault too. */
function storeSelectedBytes(i: Instruction): void {
  if (!mayRun(i)) return;
  const bytes = readVector(i, i.first, i.size, false);
  const selected = i8x16.bitmask(readVector(i, i.second, i.size, false));
  const address = linearAddress(i.segment, readRegister(RDI, i.addressSize), i.size, WRITE);
  if (usesMmx(i)) takeOverX87();
  probeWrite(address, i.size);
  for (let rest = selected; rest; rest &= rest - 1) writeLinear(address + ctz(rest), 1, lane(bytes, 1, ctz(rest)));
}

function emptyMmxState(_: Instruction): void {
  if (!unitAvailable(false) || raisePendingException()) return;
  store<u16>(X87_STATUS, load<u16>(X87_STATUS) & ~TOP_MASK);
  store<u8>(X87_TAGS, 0);
}

function insertSingle(a: v128, value: u64, control: u32): v128 {
  let result = withLane(a, 4, (control >> 4) & 3, value);
  for (let cleared = control & 15; cleared; cleared &= cleared - 1) result = withLane(result, 4, ctz(cleared), 0);
  return result;
}

function defineWholeMoves(): void {
  vector("NP 0F 10", "movups", "Vx Wx", copy, false);
  vector("NP 0F 11", "movups", "Wx Vx", copy, false);
  vector("66 0F 10", "movupd", "Vx Wx", copy, false);
  vector("66 0F 11", "movupd", "Wx Vx", copy, false);
  vector("F3 0F 6F", "movdqu", "Vx Wx", copy, false);
  vector("F3 0F 7F", "movdqu", "Wx Vx", copy, false);
  vector("F2 0F F0", "lddqu", "Vx Mx", copy, false);
  vector("NP 0F 28", "movaps", "Vx Wx", copy);
  vector("NP 0F 29", "movaps", "Wx Vx", copy);
  vector("66 0F 28", "movapd", "Vx Wx", copy);
  vector("66 0F 29", "movapd", "Wx Vx", copy);
  vector("66 0F 6F", "movdqa", "Vx Wx", copy);
  vector("66 0F 7F", "movdqa", "Wx Vx", copy);
  vector("NP 0F 2B", "movntps", "Mx Vx", copy);
  vector("66 0F 2B", "movntpd", "Mx Vx", copy);
  vector("66 0F E7", "movntdq", "Mx Vx", copy);
  vector("66 0F 38 2A", "movntdqa", "Vx Mx", copy);
  vector("NP 0F 6F", "movq", "Pq Qq", copy);
  vector("NP 0F 7F", "movq", "Qq Pq", copy);
  vector("NP 0F E7", "movntq", "Mq Pq", copy);
  form("NP 0F F7", "maskmovq", "Pq Nq", storeSelectedBytes);
  form("66 0F F7", "maskmovdqu", "Vx Ux", storeSelectedBytes);
  form("NP 0F 77", "emms", "", emptyMmxState);
}

function definePartialMoves(): void {
  vector("F3 0F 10", "movss", "Vx Md", copy);
  vector("F3 0F 10", "movss", "Vx Ux", mergeLow32);
  vector("F3 0F 11", "movss", "Md Vx", copy);
  vector("F3 0F 11", "movss", "Ux Vx", mergeLow32);
  vector("F2 0F 10", "movsd", "Vx Mq", copy);
  vector("F2 0F 10", "movsd", "Vx Ux", mergeLow64);
  vector("F2 0F 11", "movsd", "Mq Vx", copy);
  vector("F2 0F 11", "movsd", "Ux Vx", mergeLow64);
  vector("NP 0F 12", "movlps", "Vx Mq", mergeLow64);
  vector("66 0F 12", "movlpd", "Vx Mq", mergeLow64);
  vector("NP 0F 13", "movlps", "Mq Vx", copy);
  vector("66 0F 13", "movlpd", "Mq Vx", copy);
  vector("NP 0F 12", "movhlps", "Vx Ux", (a, b) => oddLanes<u64>(b, a));
  vector("NP 0F 16", "movlhps", "Vx Ux", (a, b) => joinLow(a, b));
  vector("NP 0F 16", "movhps", "Vx Mq", (a, b) => joinLow(a, b));
  vector("66 0F 16", "movhpd", "Vx Mq", (a, b) => joinLow(a, b));
  vector("NP 0F 17", "movhps", "Mq Vx", (_, b) => oddLanes<u64>(b, b));
  vector("66 0F 17", "movhpd", "Mq Vx", (_, b) => oddLanes<u64>(b, b));
  vector("F2 0F 12", "movddup", "Vx Wq", (_, b) => joinLow(b, b));
  vector("F3 0F 12", "movsldup", "Vx Wx", (_, b) => i32x4.shuffle(b, b, 0, 0, 2, 2));
  vector("F3 0F 16", "movshdup", "Vx Wx", (_, b) => i32x4.shuffle(b, b, 1, 1, 3, 3));

  vector("NP 0F 6E W0", "movd", "Pq Ed", copy);
  vector("NP 0F 6E W1", "movq", "Pq Eq", copy);
  vector("NP 0F 7E W0", "movd", "Ed Pq", copy);
  vector("NP 0F 7E W1", "movq", "Eq Pq", copy);
  vector("66 0F 6E W0", "movd", "Vx Ed", copy);
  vector("66 0F 6E W1", "movq", "Vx Eq", copy);
  vector("66 0F 7E W0", "movd", "Ed Vx", copy);
  vector("66 0F 7E W1", "movq", "Eq Vx", copy);
  vector("F3 0F 7E", "movq", "Vx Wq", copyLow64);
  vector("66 0F D6", "movq", "Wq Vx", copyLow64);
  vector("F3 0F D6", "movq2dq", "Vx Nq", copy);
  vector("F2 0F D6", "movdq2q", "Pq Ux", copy);

  vector("NP 0F 50", "movmskps", "Gd Ux", (_, b) => from64(i32x4.bitmask(b)));
  vector("66 0F 50", "movmskpd", "Gd Ux", (_, b) => from64(i64x2.bitmask(b)));
  vector("NP 0F D7", "pmovmskb", "Gd Nq", (_, b) => from64(i8x16.bitmask(b)));
  vector("66 0F D7", "pmovmskb", "Gd Ux", (_, b) => from64(i8x16.bitmask(b)));
}

/** The general operand is a 32-bit register, or memory of the lane's size. */
function narrowLane(encoding: string, mnemonic: string, operands: string, inMemory: string, operation: Operation): void {
  vector(encoding, mnemonic, operands, operation);
  vector(encoding, mnemonic, operands.replace("Rd", inMemory), operation);
}

function defineLaneMoves(): void {
  narrowLane("NP 0F C4", "pinsrw", "Pq Rd Ib", "Mw", (a, b, control) => withLane(a, 2, control & 3, low64(b)));
  narrowLane("66 0F C4", "pinsrw", "Vx Rd Ib", "Mw", (a, b, control) => withLane(a, 2, control & 7, low64(b)));
  narrowLane("66 0F 3A 20", "pinsrb", "Vx Rd Ib", "Mb", (a, b, control) => withLane(a, 1, control & 15, low64(b)));
  vector("66 0F 3A 22 W0", "pinsrd", "Vx Ed Ib", (a, b, control) => withLane(a, 4, control & 3, low64(b)));
  vector("66 0F 3A 22 W1", "pinsrq", "Vx Eq Ib", (a, b, control) => withLane(a, 8, control & 1, low64(b)));
  vector("66 0F 3A 21", "insertps", "Vx Ux Ib", (a, b, control) => insertSingle(a, lane(b, 4, control >> 6), control));
  vector("66 0F 3A 21", "insertps", "Vx Md Ib", (a, b, control) => insertSingle(a, low64(b), control));

  vector("NP 0F C5", "pextrw", "Gd Nq Ib", (_, b, control) => from64(lane(b, 2, control & 3)));
  vector("66 0F C5", "pextrw", "Gd Ux Ib", (_, b, control) => from64(lane(b, 2, control & 7)));
  narrowLane("66 0F 3A 14", "pextrb", "Rd Vx Ib", "Mb", (_, b, control) => from64(lane(b, 1, control & 15)));
  narrowLane("66 0F 3A 15", "pextrw", "Rd Vx Ib", "Mw", (_, b, control) => from64(lane(b, 2, control & 7)));
  vector("66 0F 3A 16 W0", "pextrd", "Ed Vx Ib", (_, b, control) => from64(lane(b, 4, control & 3)));
  vector("66 0F 3A 16 W1", "pextrq", "Eq Vx Ib", (_, b, control) => from64(lane(b, 8, control & 1)));
  vector("66 0F 3A 17", "extractps", "Ed Vx Ib", (_, b, control) => from64(lane(b, 4, control & 3)));
}

function defineExtensions(): void {
  vector("66 0F 38 20", "pmovsxbw", "Vx Wq", (_, b) => v128.extend_low<i8>(b));
  vector("66 0F 38 21", "pmovsxbd", "Vx Wd", (_, b) => v128.extend_low<i16>(v128.extend_low<i8>(b)));
  vector("66 0F 38 22", "pmovsxbq", "Vx Ww", (_, b) => v128.extend_low<i32>(v128.extend_low<i16>(v128.extend_low<i8>(b))));
  vector("66 0F 38 23", "pmovsxwd", "Vx Wq", (_, b) => v128.extend_low<i16>(b));
  vector("66 0F 38 24", "pmovsxwq", "Vx Wd", (_, b) => v128.extend_low<i32>(v128.extend_low<i16>(b)));
  vector("66 0F 38 25", "pmovsxdq", "Vx Wq", (_, b) => v128.extend_low<i32>(b));
  vector("66 0F 38 30", "pmovzxbw", "Vx Wq", (_, b) => v128.extend_low<u8>(b));
  vector("66 0F 38 31", "pmovzxbd", "Vx Wd", (_, b) => v128.extend_low<u16>(v128.extend_low<u8>(b)));
  vector("66 0F 38 32", "pmovzxbq", "Vx Ww", (_, b) => v128.extend_low<u32>(v128.extend_low<u16>(v128.extend_low<u8>(b))));
  vector("66 0F 38 33", "pmovzxwd", "Vx Wq", (_, b) => v128.extend_low<u16>(b));
  vector("66 0F 38 34", "pmovzxwq", "Vx Wd", (_, b) => v128.extend_low<u32>(v128.extend_low<u16>(b)));
  vector("66 0F 38 35", "pmovzxdq", "Vx Wq", (_, b) => v128.extend_low<u32>(b));
}

export function defineMoves(): void {
  defineWholeMoves();
  definePartialMoves();
  defineLaneMoves();
  defineExtensions();
}
