// The cache of decoded basic blocks. A block is found by the host address of its first byte, so it stays valid at any
// linear address and in any address space.

import { Instruction, INSTRUCTION_SIZE } from "../cpu/decode/instruction";
import { HostAddress } from "../mmu/host";
import { BLOCK_BUCKET_COUNT, BLOCK_BUCKETS, BLOCK_POOL, BLOCK_POOL_END } from "./layout";

export const MAX_BLOCK_LENGTH: u32 = 64;
const HEADER_SIZE: u32 = 56;

/** The header of a block, whose decoded instructions follow it in memory. A block's code lies within one page. */
@unmanaged
export class Block {
  /** The host address of the block's first byte, or zero once the block is freed. */
  host!: HostAddress;
  bytes!: u16;
  mode!: u8;
  /** The number of instructions. It is zero if the first instruction continues in the next page, or has a breakpoint. */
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

  /** Where an instruction after its last would be. */
  @inline get end(): Instruction {
    return changetype<Instruction>(changetype<usize>(this) + sizeOfBlock(this.length));
  }

  /** Records that another block than its successor has run after it. */
  @inline turnTo(next: Block): void {
    this.otherSuccessor = this.successor;
    this.successor = next;
    this.turns += <u16>(this.turns != u16.MAX_VALUE);
  }
}

let poolTop: usize = BLOCK_POOL;
/** How often a block is interpreted before it is translated. */
export let hotThreshold: u32 = u32.MAX_VALUE;
/** A list of freed blocks for each length. */
const FREE_BLOCKS = memory.data((MAX_BLOCK_LENGTH + 1) * 4, 4);

@inline function bucketOf(host: HostAddress): usize {
  return BLOCK_BUCKETS + (((host ^ (host >>> 14)) & (BLOCK_BUCKET_COUNT - 1)) << 2);
}

/** Moves the block to the front of its bucket. Most of the others have run only once, and reading them would miss the host's caches. */
@inline export function findBlock(host: HostAddress, mode: u32): Block | null {
  const first = load<Block | null>(bucketOf(host));
  let before: Block | null = null;
  let block = first;
  while (block && (block.host != host || block.mode != mode)) {
    before = block;
    block = block.nextInBucket;
  }
  if (block && before) {
    before.nextInBucket = block.nextInBucket;
    block.nextInBucket = first;
    store<Block>(bucketOf(host), block);
  }
  return block;
}

@inline function sizeOfBlock(length: u32): u32 {
  return HEADER_SIZE + length * INSTRUCTION_SIZE;
}

@inline export function hasRoomForBlock(): bool {
  return poolTop + sizeOfBlock(MAX_BLOCK_LENGTH) <= BLOCK_POOL_END;
}

/** Where a new block is decoded, before its length is known. */
@inline export function blockAtPoolTop(): Block {
  return changetype<Block>(poolTop);
}

/** Keeps a block that was decoded at the top of the pool. If a block of the same length is free, the new one moves there. */
export function keepBlock(decoded: Block): Block {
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

/** Lets `findBlock` find the block. */
@inline export function addToBucket(block: Block): void {
  block.nextInBucket = load<Block | null>(bucketOf(block.host));
  store<Block>(bucketOf(block.host), block);
}

export function setHotThreshold(threshold: u32): void {
  hotThreshold = threshold;
}

/** Frees a block. One of its instructions may be running, so they stay intact until the next block is decoded. */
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
}
