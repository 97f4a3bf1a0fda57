// Tracks how much code has been generated. The engine frees a module only when no other module imports from it, so all
// code is dropped at once. That happens when there is too much, or earlier if most of it is no longer used.

import { beginEpoch, recentlyUsedCode } from "../pages";

/** The most WebAssembly that may exist at a time. The engine keeps about five times as much in machine code and tables. */
const MAX_BYTES: u32 = 40 << 20;
/** The use of pages is looked at whenever this much new code has been compiled. */
const EPOCH_BYTES: u32 = 1 << 20;
/** Unused code is dropped once there is this much of it, and this many times as much as is in use. */
const MIN_UNUSED_BYTES: u32 = 12 << 20;
const UNUSED_FACTOR: u32 = 3;

let bytes: u32 = 0;
let epochEnd: u32 = EPOCH_BYTES;
let mostlyUnused: bool = false;

export function noteCompiled(length: u32): void {
  bytes += length;
  if (bytes < epochEnd) return;
  const used = recentlyUsedCode();
  const unused = bytes - min(bytes, used);
  mostlyUnused = unused > max(MIN_UNUSED_BYTES, used * UNUSED_FACTOR);
  epochEnd = bytes + EPOCH_BYTES;
  beginEpoch();
}

export function noteDropped(): void {
  bytes = 0;
  epochEnd = EPOCH_BYTES;
  mostlyUnused = false;
}

export function shouldDropCode(): bool {
  return bytes >= MAX_BYTES || mostlyUnused;
}
