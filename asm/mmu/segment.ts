// From a segment and an offset to a linear address.

import { raise, VECTOR_GP, VECTOR_SS } from "../cpu/state/fault";
import { codeSize, usesDescriptors } from "../cpu/state/mode";
import {
  ATTRIBUTE_BIG, ATTRIBUTE_CODE, ATTRIBUTE_DOWN_CONFORMING, ATTRIBUTE_PRESENT, ATTRIBUTE_READ_WRITE, FS, isCanonical, segmentAttributes,
  segmentBase, segmentLimit, SS,
} from "../cpu/state/registers";
import { WRITE } from "./tlb";

export function segmentAllows(segment: u32, offset: u64, length: u32, access: u32): bool {
  const attributes = segmentAttributes(segment);
  const isCode = (attributes & ATTRIBUTE_CODE) != 0;
  if (usesDescriptors()) {
    if (!(attributes & ATTRIBUTE_PRESENT)) return false;
    const readWrite = (attributes & ATTRIBUTE_READ_WRITE) != 0;
    if (access == WRITE ? isCode || !readWrite : isCode && !readWrite) return false;
  }
  const limit = <u64>segmentLimit(segment);
  const last = offset + <u64>(length - 1);
  if (isCode || !(attributes & ATTRIBUTE_DOWN_CONFORMING)) return last <= limit || limit == 0xffff_ffff;
  return offset > limit && last <= (attributes & ATTRIBUTE_BIG ? 0xffff_ffff : 0xffff);
}

function segmentedAddress(segment: u32, offset: u64, length: u32, access: u32): u64 {
  if (!segmentAllows(segment, offset, length, access)) raise(segment == SS ? VECTOR_SS : VECTOR_GP);
  return <u64>(<u32>(segmentBase(segment) + offset));
}

/** Raises #GP or #SS if the segment does not allow the access, which is READ or WRITE. */
@inline export function linearAddress(segment: u32, offset: u64, length: u32, access: u32): u64 {
  if (codeSize != 8) return segmentedAddress(segment, offset, length, access);
  if (segment >= FS) return offset + segmentBase(segment);
  if (segment == SS && !(isCanonical(offset) && isCanonical(offset + <u64>(length - 1)))) raise(VECTOR_SS);
  return offset;
}
