// Finds the decoded block that runs next, and decodes it if the cache does not hold it.

import { COUNT_BLOCKS } from "../../src/abi/vp";
import { decode } from "../cpu/decode/decoder";
import { Instruction, MAX_HANDLERS } from "../cpu/decode/instruction";
import { CALLS, ENDS_BLOCK, formAt, RETURNS } from "../cpu/decode/table";
import { chooseShortcut } from "../cpu/interpret/shortcuts";
import { codeSize } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { HostAddress, PAGE_OFFSET, PAGE_SIZE } from "../mmu/host";
import {
  addToBucket, Block, blockAtPoolTop, findBlock, hasRoomForBlock, hotThreshold, keepBlock, lastBlock, MAX_BLOCK_LENGTH, setLastBlock,
} from "./blocks";
import { dropAllCode, watchCodePage } from "./drop";
import { hasRoomForPages, markCode } from "./pages";
import { isPlanted, trapCount } from "./traps";

/** Decodes the block at a host address for the current mode. It may first empty the caches. */
function decodeBlock(host: HostAddress, mode: u32): Block {
  if (!hasRoomForBlock() || !hasRoomForPages(1)) dropAllCode();
  const page = watchCodePage(host);
  const decoded = blockAtPoolTop();
  const available = PAGE_SIZE - (host & PAGE_OFFSET);
  let bytes: u32 = 0;
  let length: u32 = 0;
  let branch: u32 = 0;
  for (let i = decoded.instructions; length < MAX_BLOCK_LENGTH && bytes < available; i = i.next) {
    if (trapCount && isPlanted(host + bytes)) break;
    if (!decodeWithin(i, host + bytes, available - bytes)) break;
    if (codeSize == 8) i.dispatch |= <u16>(chooseShortcut(i) * MAX_HANDLERS);
    bytes += i.length;
    length++;
    branch = formAt(i.form).branch;
    if (formAt(i.form).flags & ENDS_BLOCK) break;
  }
  decoded.length = <u8>length;
  const block = keepBlock(decoded);
  block.host = host;
  block.mode = <u8>mode;
  block.bytes = <u16>bytes;
  block.successor = block.otherSuccessor = block;
  block.entry = block.region = block.rootOf = block.heat = block.turns = 0;
  block.due = hotThreshold;
  block.awaitsEntry = false;
  block.calls = <i8>(<i32>(branch == CALLS) - <i32>(branch == RETURNS));
  addToBucket(block);
  block.nextInPage = page.blocks;
  page.blocks = block;
  markCode(page, host, length ? bytes : available);
  count(COUNT_BLOCKS);
  return block;
}

function findSuccessor(host: HostAddress, mode: u32): Block {
  let block = findBlock(host, mode);
  if (!block) block = decodeBlock(host, mode);
  return block;
}

/** Returns the block to run next. It first tries the last block's earlier successors, which saves a miss in the host's caches. */
@inline export function nextBlock(host: HostAddress, mode: u32): Block {
  let block = lastBlock;
  if (block) block = block.successor;
  if (!block || block.host != host || block.mode != mode) {
    block = lastBlock ? lastBlock!.otherSuccessor : null;
    if (!block || block.host != host || block.mode != mode) block = findSuccessor(host, mode);
    const before = lastBlock;
    if (before) {
      before.otherSuccessor = before.successor;
      before.successor = block;
      before.turns = <u16>min<u32>(<u32>before.turns + 1, u16.MAX_VALUE);
    }
  }
  setLastBlock(block);
  return block;
}

const PAGE_TAIL = memory.data(64);

/** The decoder reads ahead, and the page may be the last in the memory. So near the page's end, this decodes from a copy. */
function decodeWithin(i: Instruction, host: HostAddress, available: u32): bool {
  if (available >= 32) return decode(i, host, available, codeSize);
  memory.copy(PAGE_TAIL, host, available);
  return decode(i, PAGE_TAIL, available, codeSize);
}
