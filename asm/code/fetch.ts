// Finds a decoded block, and decodes it if the cache does not hold it.

import { COUNT_BLOCKS } from "../../src/abi/vp";
import { decode } from "../cpu/decode/decoder";
import { Instruction } from "../cpu/decode/instruction";
import { CALLS, ENDS_BLOCK, formAt, RETURNS } from "../cpu/decode/table";
import { chooseShortcut } from "../cpu/interpret/shortcuts";
import { codeSize } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { HostAddress, PAGE_OFFSET, PAGE_SIZE } from "../mmu/host";
import { addToBucket, Block, blockAtPoolTop, findBlock, hasRoomForBlock, hotThreshold, keepBlock, MAX_BLOCK_LENGTH } from "./blocks";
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
    bytes += i.length;
    length++;
    branch = formAt(i.form).branch;
    if (formAt(i.form).flags & ENDS_BLOCK) break;
  }
  decoded.length = <u8>length;
  if (codeSize == 8) for (let i = decoded.instructions; i != decoded.end; i = i.next) chooseShortcut(i, i.next == decoded.end);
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

/** Finds or decodes the block at a host address. If that empties the caches, it sets LEAVE_BLOCK. */
@inline export function blockAtHost(host: HostAddress, mode: u32): Block {
  const block = findBlock(host, mode);
  return block ? block : decodeBlock(host, mode);
}

const PAGE_TAIL = memory.data(64);

/** The decoder reads ahead, and the page may be the last in the memory. So near the page's end, this decodes from a copy. */
function decodeWithin(i: Instruction, host: HostAddress, available: u32): bool {
  if (available >= 32) return decode(i, host, available, codeSize);
  memory.copy(PAGE_TAIL, host, available);
  return decode(i, PAGE_TAIL, available, codeSize);
}
