// The messages of Hyper-V's dynamic memory. An answer does not name its request, so the host asks one thing at a time.
import { GuestError } from "../../base/errors.ts";
import { concatBytes, type Field, reserved, struct, u16, u32, u64 } from "../../base/wire.ts";

export const MessageType = {
  VERSION: 1,
  VERSION_RESPONSE: 2,
  CAPABILITIES: 3,
  CAPABILITIES_RESPONSE: 4,
  STATUS: 5,
  INFLATE: 6,
  INFLATE_RESPONSE: 7,
  DEFLATE: 8,
  DEFLATE_RESPONSE: 9,
  HOT_ADD: 10,
  HOT_ADD_RESPONSE: 11,
} as const;

/** 2.0, 1.0 and 0.3. */
export const VERSIONS: readonly number[] = [0x2_0000, 0x1_0000, 3];
export const Capability = { BALLOON: 1, HOT_ADD: 2 } as const;

/** A run of pages, by their numbers. */
export interface PageRun {
  readonly first: number;
  readonly count: number;
}

const pageRun: Field<PageRun> = {
  size: u64.size,
  get(source, at) {
    const value = u64.get(source, at, true);
    return { first: Number(BigInt.asUintN(40, value)), count: Number(value >> 40n) };
  },
  set: (target, at, { first, count }) => u64.set(target, at, BigInt(first) | (BigInt(count) << 40n), true),
};

const header = { type: u16, size: u16, id: u32 };
export const Header = struct("dynamic memory message", header);
export const VersionRequest = struct("version request", { ...header, version: u32 });
export const Capabilities = struct("capabilities", { ...header, capabilities: u32 });
/** The answer to both of those. */
export const Verdict = struct("verdict", { ...header, accepted: u64 });
/** Both figures count pages. The committed ones include the balloon, and the reserve that the guest wants to keep. */
export const Status = struct("memory status", { ...header, available: u64, committed: u64 });
export const Inflate = struct("inflation", { ...header, pages: u32, reserved: reserved(4) });
/** Runs follow. Bit 0 of `runs` says that another message follows, and the other bits count the runs. */
const InflateResponse = struct("inflation's answer", { ...header, reserved: reserved(4), runs: u32 });
/** Runs follow. */
const Deflate = struct("deflation", { ...header, more: u32, runs: u32 });
export const HotAdd = struct("hot add", { ...header, run: pageRun });
export const HotAddResponse = struct("hot add's answer", { ...header, pages: u32, result: u32 });

/** A message has at most 4 KiB. */
export const MAX_RUNS = (4096 - Deflate.size) / pageRun.size;

function readRuns(payload: Uint8Array, start: number, count: number): PageRun[] {
  if (count > MAX_RUNS || start + count * pageRun.size > payload.length)
    throw new GuestError(`a message cannot have ${count} runs of pages`);
  return Array.from({ length: count }, (_, index) => pageRun.get(payload, start + index * pageRun.size, true));
}

export function isLastInflation(payload: Uint8Array): boolean {
  return (InflateResponse.read(payload).runs & 1) === 0;
}

export function inflatedRuns(payload: Uint8Array): PageRun[] {
  return readRuns(payload, InflateResponse.size, InflateResponse.read(payload).runs >>> 1);
}

export function deflatedRuns(payload: Uint8Array): PageRun[] {
  return readRuns(payload, Deflate.size, Deflate.read(payload).runs);
}

export function encodeDeflation(runs: readonly PageRun[]): Uint8Array {
  const list = new Uint8Array(runs.length * pageRun.size);
  runs.forEach((run, index) => pageRun.set(list, index * pageRun.size, run, true));
  return concatBytes([Deflate.encode({ runs: runs.length }), list]);
}

export function pagesIn(runs: readonly PageRun[]): number {
  return runs.reduce((sum, { count }) => sum + count, 0);
}

export function spellVersion(version: number): string {
  return `${version >>> 16}.${version & 0xffff}`;
}
