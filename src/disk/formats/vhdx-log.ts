// A VHDX's log holds pages of its tables, so that a change to several of them is finished by the next reader if it is cut off.

import { type Guid, NIL_GUID } from "../../base/guid.ts";
import { alignDown, alignUp, MiB } from "../../base/size.ts";
import { concatBytes, u64Number, type ValueOf } from "../../base/wire.ts";
import { scatter, totalLength } from "../buffers.ts";
import type { ByteSource } from "../byte-source.ts";
import { forAll } from "../completion.ts";
import { MemoryLayer } from "../layers/memory-layer.ts";
import { readOnlySource } from "../sources.ts";
import { checkWithin, damaged, readPart, unsupported } from "./mapped-disk.ts";
import { notWritable, zeroRange } from "./vhd-space.ts";
import {
  type Header,
  LOG_SECTOR,
  LogData,
  LogDescriptor,
  LogEntry,
  REGION_TABLE_OFFSETS,
  vhdxChecksum,
  withChecksum,
} from "./vhdx-format.ts";
import type { VhdxHeaders } from "./vhdx-headers.ts";

/** Logs have 1 MiB unless their maker asks for more. */
const MAX_LOG_SIZE = 256 * MiB;
/** An entry has at most as many pages as one sector has descriptors for. It then fits in half of the smallest log. */
const MAX_PAGES_PER_ENTRY = (LOG_SECTOR - LogEntry.size) / LogDescriptor.size;

/** `LOG_SECTOR` bytes, and where they belong in the file. */
export type Page = readonly [position: number, bytes: Uint8Array];

/** What a log has yet to do to its file. */
export interface Replay {
  readonly patches: MemoryLayer;
  /** The size that the file has afterwards. */
  readonly size: number;
}

type Entry = ValueOf<typeof LogEntry> & { readonly bytes: Uint8Array };

/** Finds the valid entries of the circular log that have the current log ID, keyed by offset. */
function validEntries(source: ByteSource, log: Uint8Array, logId: string): Map<number, Entry> {
  const entries = new Map<number, Entry>();
  let checked = 0;
  for (let at = 0; at < log.length; at += LOG_SECTOR) {
    const entry = LogEntry.read(log, at);
    const { length } = entry;
    if (entry.signature !== "loge" || entry.logId !== logId) continue;
    if (length === 0 || length > log.length || length % LOG_SECTOR !== 0) continue;
    // Entries that overlap each other many times over would take hours to check.
    checked += length;
    if (checked > 4 * log.length) throw damaged(source, "the entries of its log overlap");
    const bytes = concatBytes([log.subarray(at, at + length), log.subarray(0, Math.max(at + length - log.length, 0))]);
    if (vhdxChecksum(bytes) === entry.checksum) entries.set(at, { ...entry, bytes });
  }
  return entries;
}

/** The newest run of consecutive entries that reaches from the tail that its last one names. */
function activeSequence(entries: ReadonlyMap<number, Entry>, logLength: number): Entry[] {
  const newestFirst = [...entries.values()].sort((a, b) => Number(b.sequence - a.sequence));
  for (const head of newestFirst) {
    const run: Entry[] = [];
    for (let at = head.tail, entry = entries.get(at); entry; entry = entries.get(at)) {
      if (run.length > 0 && entry.sequence !== run.at(-1)!.sequence + 1n) break;
      run.push(entry);
      if (entry === head) return run;
      at = (at + entry.length) % logLength;
    }
  }
  return [];
}

function apply(source: ByteSource, { bytes, descriptorCount, sequence }: Entry, patches: MemoryLayer): void {
  let dataAt = alignUp(LogEntry.size + descriptorCount * LogDescriptor.size, LOG_SECTOR);
  const wrong = (): Error => damaged(source, `entry ${sequence} of its log is wrong`);
  if (dataAt > bytes.length) throw wrong();
  for (let index = 0; index < descriptorCount; index++) {
    const descriptor = LogDescriptor.read(bytes, LogEntry.size + index * LogDescriptor.size);
    const { signature, leading, trailing, position } = descriptor;
    const length = signature === "zero" ? u64Number.get(leading, 0, true) : LOG_SECTOR;
    const aligned = position % LOG_SECTOR === 0 && length % LOG_SECTOR === 0;
    if (descriptor.sequence !== sequence || !aligned || !Number.isSafeInteger(position + length)) throw wrong();
    if (signature === "zero") {
      patches.zero(position, length);
    } else {
      if (signature !== "desc" || dataAt === bytes.length) throw wrong();
      patches.write(position, [leading, bytes.subarray(dataAt + leading.length, dataAt + LOG_SECTOR - 4), trailing]);
      dataAt += LOG_SECTOR;
    }
  }
}

/** Reads what the log has yet to do, or returns undefined if the log is empty. */
export async function readLog(source: ByteSource, header: ValueOf<typeof Header>): Promise<Replay | undefined> {
  const { logId, logLength, logOffset, logVersion } = header;
  if (logId === NIL_GUID || logLength === 0) return undefined;
  if (logVersion !== 0) throw unsupported(source, `has a log of version ${logVersion}`);
  if (logLength > MAX_LOG_SIZE) throw unsupported(source, `has a log of ${logLength} bytes`);
  if (logLength % LOG_SECTOR !== 0) throw damaged(source, `its log has ${logLength} bytes`);
  const log = await readPart(source, logOffset, logLength, "its log");
  const entries = activeSequence(validEntries(source, log, logId), logLength);
  const head = entries.at(-1);
  if (!head) return undefined;
  checkWithin(source, 0, head.flushedFileSize, "what its log describes");
  const patches = new MemoryLayer();
  for (const entry of entries) apply(source, entry, patches);
  return { patches, size: Math.max(source.size, head.lastFileSize) };
}

/** The file as it would be after its log had been replayed. The file itself is not changed. */
export function replayInMemory(source: ByteSource, { patches, size }: Replay): ByteSource {
  const { name, stamp, remote } = source;
  return readOnlySource({
    name,
    stamp,
    remote,
    size,
    async read(offset, buffers) {
      const start = alignDown(offset, LOG_SECTOR);
      const bytes = new Uint8Array(alignUp(offset + totalLength(buffers), LOG_SECTOR) - start);
      await forAll(patches.read(start, [bytes]), (absent) => {
        const end = Math.min(absent.offset + absent.length, source.size);
        if (end > absent.offset) return source.read(absent.offset, [bytes.subarray(absent.offset - start, end - start)]);
      });
      scatter(bytes.subarray(offset - start), buffers);
    },
    close: () => source.close(),
  });
}

/**
 * Replays the log into the file. The disk's content does not change, so its DataWriteGuid stays. If this is cut off, the next reader
 * replays the log again.
 */
export async function replayInFile(file: ByteSource, headers: VhdxHeaders, { patches, size }: Replay): Promise<void> {
  const { logOffset, logLength } = headers.current;
  if (!Number.isSafeInteger(size)) throw notWritable(file, `its log gives it ${size} bytes`);
  const changes = patches.extents(0, alignUp(size, LOG_SECTOR));
  for (const { offset, length } of changes) {
    const changesLog = offset < logOffset + logLength && offset + length > logOffset;
    if (changesLog || offset < REGION_TABLE_OFFSETS[0]!) throw notWritable(file, "its log would overwrite itself or the headers");
  }
  await headers.update({ fileWriteId: crypto.randomUUID() });
  const oldSize = file.size;
  if (size > oldSize) await file.truncate(size);
  for (const { offset, length, zero } of changes) {
    if (zero) {
      await zeroRange(file, offset, Math.min(length, oldSize - offset));
    } else {
      const bytes = new Uint8Array(length);
      patches.read(offset, [bytes]);
      await file.write(offset, [bytes]);
    }
  }
  await file.flush();
  await headers.update({ logId: NIL_GUID });
}

/** An entry that is a whole sequence by itself, at the start of the log. */
function encodeEntry(pages: readonly Page[], logId: Guid, fileSize: number): Uint8Array {
  const entry = new Uint8Array((1 + pages.length) * LOG_SECTOR);
  const sizes = { flushedFileSize: fileSize, lastFileSize: fileSize };
  LogEntry.write(entry, { signature: "loge", length: entry.length, sequence: 1n, descriptorCount: pages.length, logId, ...sizes });
  for (const [index, [position, page]] of pages.entries()) {
    const descriptor = { signature: "desc", leading: page.subarray(0, 8), trailing: page.subarray(-4), position, sequence: 1n };
    LogDescriptor.write(entry, descriptor, LogEntry.size + index * LogDescriptor.size);
    LogData.write(entry, { signature: "data", data: page.subarray(8, -4), sequenceLow: 1 }, (1 + index) * LOG_SECTOR);
  }
  return withChecksum(entry, entry.length);
}

/**
 * Flushes the file, and then stores the pages in order. Each entry has a new LogGuid, and counts from the moment that a header names it.
 * The log is empty again at the end, because many readers refuse a file whose log needs replaying, or ignore the log.
 */
export async function writeThroughLog(file: ByteSource, headers: VhdxHeaders, pages: readonly Page[]): Promise<void> {
  for (let first = 0; first < pages.length; first += MAX_PAGES_PER_ENTRY) {
    // An entry takes effect as a whole, so it needs only the last version of a page.
    const batch = [...new Map(pages.slice(first, first + MAX_PAGES_PER_ENTRY))];
    const logId = crypto.randomUUID();
    await file.write(headers.current.logOffset, [encodeEntry(batch, logId, file.size)]);
    await file.flush();
    await headers.write({ logId });
    await file.flush();
    for (const [position, page] of batch) await file.write(position, [page]);
    await file.flush();
    await headers.write({ logId: NIL_GUID });
    await file.flush();
    // This makes the two headers agree. Nothing depends on it, so it waits for the next flush.
    await headers.write();
  }
}
