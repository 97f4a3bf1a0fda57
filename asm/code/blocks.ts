// Decoded basic blocks, found by the host address of their first byte. So they hold at any linear
// address and in any address space.

import { COUNT_BLOCKS } from "../../src/abi/vp";
import { decode } from "../cpu/decode/decoder";
import { Instruction, INSTRUCTION_SIZE, MAX_HANDLERS } from "../cpu/decode/instruction";
import { ENDS_BLOCK, formAt } from "../cpu/decode/table";
import { chooseShortcut } from "../cpu/interpret/shortcuts";
import { CALLS, RETURNS } from "./jit/branches";
import { hotThreshold } from "./jit/index";
import { PAGE_OFFSET, PAGE_SIZE } from "../mmu/physical";
import { codeSize } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { BLOCK_BUCKET_COUNT, BLOCK_BUCKETS, BLOCK_POOL, BLOCK_POOL_END } from "./layout";
import { codePageOf, flushCodeCaches, hasRoomForPages, markCode } from "./pages";

export const MAX_BLOCK_LENGTH: u32 = 64;
const HEADER_SIZE: u32 = 56;

/** Its instructions follow it in memory. It lies in one page. */
@unmanaged
export class Block {
  /** Zero once it is freed. */
  host!: u32;
  bytes!: u16;
  mode!: u8;
  /** Zero if the first instruction goes on in the next page. */
  length!: u8;
  /** The block that last ran after it, and the one before that. They may have been freed since. */
  successor!: Block;
  otherSuccessor!: Block;
  /** How often the interpreter has run it, and at what count the JIT looks at it. */
  heat!: u32;
  due!: u32;
  /** The JIT's Entry for this address, the last Region that took the block in, and the last that starts with it. Zero for none. */
  entry!: u32;
  region!: u32;
  rootOf!: u32;
  /** How often its successor has changed. */
  turns!: u16;
  /** A region that is not yet compiled has an entry for it. */
  awaitsEntry!: bool;
  /** One if it ends with a call, and minus one if it ends with a return. */
  calls!: i8;
  nextInBucket!: Block | null;
  nextInPage!: Block | null;
  /** The linear address at which it last ran. */
  address!: u64;

  @inline get instructions(): Instruction {
    return changetype<Instruction>(changetype<usize>(this) + HEADER_SIZE);
  }
}

let poolTop: usize = BLOCK_POOL;
let previous: Block | null = null;
/** A list of freed blocks for each length. */
const FREE_BLOCKS = memory.data((MAX_BLOCK_LENGTH + 1) * 4, 4);

@inline function bucketOf(host: usize): usize {
  return BLOCK_BUCKETS + (((host ^ (host >>> 14)) & (BLOCK_BUCKET_COUNT - 1)) << 2);
}

@inline export function findBlock(host: usize, mode: u32): Block | null {
  let block = load<Block | null>(bucketOf(host));
  while (block && (block.host != host || block.mode != mode)) block = block.nextInBucket;
  return block;
}

@inline function sizeOfBlock(length: u32): u32 {
  return HEADER_SIZE + length * INSTRUCTION_SIZE;
}

/** Keeps a block that was decoded at the top of the pool: there, or in the place of a freed one. */
function keep(decoded: Block): Block {
  const list = FREE_BLOCKS + (<u32>decoded.length << 2);
  const block = load<Block | null>(list);
  if (!block) {
    poolTop += sizeOfBlock(decoded.length);
    return decoded;
  }
  store<Block | null>(list, block.nextInBucket);
  memory.copy(changetype<usize>(block), changetype<usize>(decoded), sizeOfBlock(decoded.length));
  const distance = changetype<usize>(block) - changetype<usize>(decoded);
  for (let left = block.length, i = block.instructions; left; left--, i = i.next) {
    if (i.first >= BLOCK_POOL) i.first += distance;
    if (i.second >= BLOCK_POOL) i.second += distance;
  }
  return block;
}

/** Decodes the block at a host address for the current mode. It may first empty the caches. */
function decodeBlock(host: usize, mode: u32): Block {
  if (poolTop + sizeOfBlock(MAX_BLOCK_LENGTH) > BLOCK_POOL_END || !hasRoomForPages(1)) flushCodeCaches();
  const page = codePageOf(host);
  const decoded = changetype<Block>(poolTop);
  const available = PAGE_SIZE - (host & PAGE_OFFSET);
  let bytes: u32 = 0;
  let length: u32 = 0;
  let branch: u32 = 0;
  for (let i = decoded.instructions; length < MAX_BLOCK_LENGTH && bytes < available; i = i.next) {
    if (!decodeWithin(i, host + bytes, available - bytes)) break;
    if (codeSize == 8) i.dispatch |= <u16>(chooseShortcut(i) * MAX_HANDLERS);
    bytes += i.length;
    length++;
    branch = formAt(i.form).branch;
    if (formAt(i.form).flags & ENDS_BLOCK) break;
  }
  decoded.length = <u8>length;
  const block = keep(decoded);
  block.host = host;
  block.mode = <u8>mode;
  block.bytes = <u16>bytes;
  block.successor = block.otherSuccessor = block;
  block.entry = block.region = block.rootOf = block.heat = block.turns = 0;
  block.due = hotThreshold;
  block.awaitsEntry = false;
  block.calls = <i8>(<i32>(branch == CALLS) - <i32>(branch == RETURNS));
  block.nextInBucket = load<Block | null>(bucketOf(host));
  store<Block>(bucketOf(host), block);
  block.nextInPage = page.blocks;
  page.blocks = block;
  markCode(page, host, length ? bytes : available);
  count(COUNT_BLOCKS);
  return block;
}

function findSuccessor(host: usize, mode: u32): Block {
  let block = findBlock(host, mode);
  if (!block) block = decodeBlock(host, mode);
  return block;
}

/** The block to run next. Most follow the same block as last time, which saves a miss in the host's caches. */
@inline export function nextBlock(host: usize, mode: u32): Block {
  let block = previous;
  if (block) block = block.successor;
  if (!block || block.host != host || block.mode != mode) {
    block = previous ? previous!.otherSuccessor : null;
    if (!block || block.host != host || block.mode != mode) block = findSuccessor(host, mode);
    const before = previous;
    if (before) {
      before.otherSuccessor = before.successor;
      before.successor = block;
      before.turns = <u16>min<u32>(<u32>before.turns + 1, u16.MAX_VALUE);
    }
  }
  previous = block;
  return block;
}

/** What runs next is not the successor of the last block. */
@inline export function breakChain(): void {
  previous = null;
}

const PAGE_TAIL = memory.data(64);

/** The decoder reads ahead, and the page may be the last of the memory. */
function decodeWithin(i: Instruction, host: usize, available: u32): bool {
  if (available >= 32) return decode(i, host, available, codeSize);
  memory.copy(PAGE_TAIL, host, available);
  return decode(i, PAGE_TAIL, available, codeSize);
}

/** Its instructions stay as they are until the next block is decoded, since one of them may be running. */
export function freeBlock(block: Block): void {
  let link = bucketOf(block.host);
  while (load<usize>(link) != changetype<usize>(block)) link = load<usize>(link) + offsetof<Block>("nextInBucket");
  store<Block | null>(link, block.nextInBucket);
  const list = FREE_BLOCKS + (<u32>block.length << 2);
  block.nextInBucket = load<Block | null>(list);
  store<Block>(list, block);
  block.host = 0;
}

export function forgetBlocks(): void {
  if (poolTop != BLOCK_POOL) memory.fill(BLOCK_BUCKETS, 0, BLOCK_BUCKET_COUNT << 2);
  memory.fill(FREE_BLOCKS, 0, (MAX_BLOCK_LENGTH + 1) * 4);
  poolTop = BLOCK_POOL;
  previous = null;
}
