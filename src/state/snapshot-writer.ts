import { freeBuffer } from "../base/free.ts";
import { Pacer } from "../base/pacer.ts";
import { SavedStateError } from "../base/saved-state.ts";
import { concatBytes } from "../base/wire.ts";
import { totalLength } from "../disk/buffers.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import { MAX_DATA } from "./data.ts";
import { countPages } from "./pages.ts";
import { encodeRecord, type RecordBody } from "./record.ts";
import { checksumOf, END_MARK, FORMAT_VERSION, Frame, MAGIC, MAX_RECORD_SIZE, Preamble, Trailer } from "./snapshot-format.ts";
import type { Header, Pages, Sectors, State } from "./snapshot_pb.ts";

/** Writes a snapshot from its first byte to its last, and holds no more than one record. */
export class SnapshotWriter {
  readonly #sink: ImageSink;
  readonly #chunks: { gpa: bigint; position: bigint; pages: number }[] = [];
  readonly #drives: { lun: number; start: bigint; end: bigint }[] = [];
  #position = 0;
  #chunksStart = 0;
  #chunksEnd = 0;
  readonly #guestFiles: { sha256: string; start: bigint; end: bigint }[] = [];
  readonly #pacer = new Pacer();

  constructor(sink: ImageSink) {
    this.#sink = sink;
  }

  async begin(header: Header): Promise<void> {
    await this.#append(Preamble.encode({ magic: MAGIC, version: FORMAT_VERSION }));
    await this.write({ case: "header", value: header });
  }

  async write(body: RecordBody): Promise<void> {
    const parts = encodeRecord(body);
    const length = totalLength(parts);
    if (length > MAX_RECORD_SIZE) throw new SavedStateError("a snapshot holds at most 2 GiB of shares in memory and of deleted files");
    const record = concatBytes([Frame.encode({ length, checksum: checksumOf(parts, this.#position) }), ...parts]);
    await this.#append(record);
    freeBuffer(record);
  }

  /** Writes the guest's files, keyed by hash. Call this after the attachments. They are not packed, since most are compressed already. */
  async writeGuestFiles(files: ReadonlyMap<string, Uint8Array>): Promise<void> {
    for (const [sha256, bytes] of files) {
      const start = BigInt(this.#position);
      for (let at = 0; at < bytes.length; at += MAX_DATA) {
        await this.write({
          case: "guestFilePart",
          value: { data: { encoding: { case: "plain", value: bytes.subarray(at, at + MAX_DATA) } } },
        });
      }
      this.#guestFiles.push({ sha256, start, end: BigInt(this.#position) });
    }
  }

  /** Call it once, with the first copy of guest memory. */
  async writeChunks(chunks: Iterable<Pages>): Promise<void> {
    this.#chunksStart = this.#position;
    for (const pages of chunks) {
      this.#chunks.push({ gpa: pages.gpa, position: BigInt(this.#position), pages: countPages(pages) });
      await this.write({ case: "pages", value: pages });
    }
    this.#chunksEnd = this.#position;
  }

  /** Call it for each drive, after all other records. */
  async writeDrive(lun: number, records: AsyncIterable<Sectors> | Iterable<Sectors>): Promise<void> {
    const start = BigInt(this.#position);
    for await (const value of records) await this.write({ case: "sectors", value });
    this.#drives.push({ lun, start, end: BigInt(this.#position) });
  }

  async finish(state: State): Promise<void> {
    const statePosition = BigInt(this.#position);
    await this.write({ case: "state", value: state });
    const indexPosition = BigInt(this.#position);
    const places = { chunks: this.#chunks, guestFiles: this.#guestFiles, drives: this.#drives };
    const index = { ...places, chunksStart: BigInt(this.#chunksStart), chunksEnd: BigInt(this.#chunksEnd), statePosition };
    await this.write({ case: "index", value: index });
    await this.#append(Trailer.encode({ indexPosition, mark: END_MARK }));
    await this.#sink.setSize(this.#position);
  }

  async #append(bytes: Uint8Array): Promise<void> {
    await this.#sink.write(this.#position, bytes);
    this.#position += bytes.length;
    await this.#pacer.pace();
  }
}
