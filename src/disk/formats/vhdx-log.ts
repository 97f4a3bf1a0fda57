import { NIL_GUID } from "../../base/guid.ts";
import { alignDown, alignUp, MiB } from "../../base/size.ts";
import { concatBytes, u64Number, type ValueOf } from "../../base/wire.ts";
import { scatter, totalLength } from "../buffers.ts";
import type { ByteSource } from "../byte-source.ts";
import { forAll } from "../completion.ts";
import { MemoryLayer } from "../layers/memory-layer.ts";
import { readOnlySource } from "../sources.ts";
import { checkWithin, damaged, readPart, unsupported } from "./mapped-disk.ts";
import { type Header, LOG_SECTOR, LogDescriptor, LogEntry, vhdxChecksum } from "./vhdx-format.ts";

/** Logs have 1 MiB unless their maker asks for more. */
const MAX_LOG_SIZE = 256 * MiB;

type Entry = ValueOf<typeof LogEntry> & { readonly bytes: Uint8Array };

/** The whole and current entries of the circular log, by offset. */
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

/** The file as it would be after its log had been replayed. The file itself is not changed. */
export async function replayLog(source: ByteSource, header: ValueOf<typeof Header>): Promise<ByteSource> {
  const { logId, logLength, logOffset, logVersion } = header;
  if (logId === NIL_GUID || logLength === 0) return source;
  if (logVersion !== 0) throw unsupported(source, `has a log of version ${logVersion}`);
  if (logLength > MAX_LOG_SIZE) throw unsupported(source, `has a log of ${logLength} bytes`);
  if (logLength % LOG_SECTOR !== 0) throw damaged(source, `its log has ${logLength} bytes`);
  const log = await readPart(source, logOffset, logLength, "its log");
  const entries = activeSequence(validEntries(source, log, logId), logLength);
  const head = entries.at(-1);
  if (!head) return source;
  checkWithin(source, 0, head.flushedFileSize, "what its log describes");
  const patches = new MemoryLayer();
  for (const entry of entries) apply(source, entry, patches);

  const { name, stamp, remote } = source;
  return readOnlySource({
    name,
    stamp,
    remote,
    size: Math.max(source.size, head.lastFileSize),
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
