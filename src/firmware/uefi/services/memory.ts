// Memory allocation: UEFI specification, section 7.2.

import { MiB, PAGE_SIZE } from "../../../base/size.ts";
import { concatBytes, reserved, struct, u32, u64, u64Number } from "../../../base/wire.ts";
import { pointer } from "../address-space.ts";
import { fillBuffer } from "../call.ts";
import type { Service } from "../firmware.ts";
import { checkMemoryType, MemoryType } from "../pages.ts";
import { fail } from "../status.ts";

export const MemoryDescriptor = struct("memory descriptor", {
  type: u32,
  padding: reserved(4),
  start: u64Number,
  virtualStart: pointer,
  pages: u64Number,
  attributes: u64,
});
/** As in other firmware, a descriptor is longer than its structure, so that no loader comes to rely on the two being equal. */
const DESCRIPTOR_SIZE = 48;
export const DESCRIPTOR_VERSION = 1;
export const MEMORY_RUNTIME = 1n << 63n;
const EVERY_CACHING = 0xfn;
const Allocate = { anywhere: 0, below: 1, at: 2 };
const COPY_SIZE = 1 * MiB;

export const allocatePages: Service = ({ pages, space }, call) => {
  const [how, type, result] = [call.u32(0), call.u32(1), call.required(3)];
  if (how > Allocate.at) fail("INVALID_PARAMETER", `${how} is no way to allocate`);
  checkMemoryType(type);
  const address = space.size(result);
  const placement = how === Allocate.at ? { at: address } : how === Allocate.below ? { below: address + 1 } : {};
  space.setPointer(result, pages.allocate(type, call.size(2) * PAGE_SIZE, placement));
};

export const freePages: Service = ({ pages }, call) => pages.free(call.size(0), call.size(1) * PAGE_SIZE);

export const getMemoryMap: Service = (fw, call) => {
  const descriptors = fw.pages.map().map(({ start, end, type }) => {
    const runtime = type === MemoryType.runtimeCode || type === MemoryType.runtimeData;
    const descriptor = new Uint8Array(DESCRIPTOR_SIZE);
    MemoryDescriptor.write(descriptor, {
      type,
      start,
      pages: (end - start) / PAGE_SIZE,
      attributes: EVERY_CACHING | (runtime ? MEMORY_RUNTIME : 0n),
    });
    return descriptor;
  });
  const size = call.required(0);
  call.output(3, DESCRIPTOR_SIZE);
  if (call.pointer(4)) fw.space.set(call.pointer(4), u32, DESCRIPTOR_VERSION);
  fillBuffer(fw, size, call.pointer(1), concatBytes(descriptors));
  call.output(2, fw.pages.key);
};

export const allocatePool: Service = ({ pool, space }, call) => {
  const [type, result] = [call.u32(0), call.required(2)];
  checkMemoryType(type);
  space.setPointer(result, pool.allocate(type, call.size(1)));
};

export const freePool: Service = ({ pool }, call) => {
  if (!pool.free(call.pointer(0))) fail("INVALID_PARAMETER", "the buffer is not from the pool");
};

export const copyMem: Service = ({ memory }, call) => {
  const [target, source, length] = [call.pointer(0), call.pointer(1), call.size(2)];
  if (!memory.canAccess(source, length) || !memory.canAccess(target, length, "write")) fail("INVALID_PARAMETER", "a buffer is not memory");
  for (let done = 0; done < length; done += COPY_SIZE) {
    const count = Math.min(COPY_SIZE, length - done);
    const at = target > source ? length - done - count : done;
    memory.write(target + at, memory.readBytes(source + at, count));
  }
};

export const setMem: Service = ({ memory }, call) => memory.fill(call.pointer(0), call.u32(2), call.size(1));
