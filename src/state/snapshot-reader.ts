import { ConfigError, errorMessage } from "../base/errors.ts";
import { decodeState, SavedStateError } from "../base/saved-state.ts";
import { type ByteSource, type OpenFile, readBytes } from "../disk/byte-source.ts";
import { blobName, blobSource } from "../disk/sources.ts";
import { MAX_DATA, unpackData } from "./data.ts";
import { acceptHeader, checksumOf, END_MARK, FORMAT_VERSION, Frame, MAGIC, MAX_RECORD_SIZE, Preamble, Trailer } from "./snapshot-format.ts";
import { type Chunk, type Header, type Index, type Pages, type Record, RecordSchema, type Sectors, type State } from "./snapshot_pb.ts";

/** A snapshot to restore from. A `lazy` one has its memory read only as the guest uses it. */
export interface SnapshotSource {
  file: string | Blob;
  lazy: boolean;
}

type Body = Record["body"];
type ValueOf<Case extends Body["case"]> = Extract<Body, { case: Case }>["value"];

function startsWith(bytes: Uint8Array, start: Uint8Array): boolean {
  return start.every((byte, index) => bytes[index] === byte);
}

/** Reads a snapshot a record at a time. Whatever is wrong with it is a `ConfigError` that names the cause. */
export class SnapshotReader {
  readonly source: ByteSource;
  header!: Header;
  index!: Index;
  closed = false;
  #indexPosition = 0;

  /** Checks the two ends of the file. The rest is checked as it is read. */
  static async open(file: string | Blob, openFile: OpenFile): Promise<SnapshotReader> {
    const options = { writable: false, unlocked: true };
    const source = typeof file === "string" ? await openFile(file, options) : blobSource(file, blobName(file) ?? "the snapshot");
    const reader = new SnapshotReader(source);
    try {
      await reader.#readEnds();
      return reader;
    } catch (error) {
      await source.close();
      throw error;
    }
  }

  private constructor(source: ByteSource) {
    this.source = source;
  }

  state(): Promise<State> {
    return this.#expect("state", Number(this.index.statePosition));
  }

  /** Reads a chunk of the index. The next chunk's position gives its length, so a single read is enough. */
  async chunk(chunk: Chunk): Promise<Pages> {
    const { chunks, chunksEnd } = this.index;
    const position = Number(chunk.position);
    const length = Number(chunks[chunks.indexOf(chunk) + 1]?.position ?? chunksEnd) - position;
    const mismatch = "its index does not match its pages";
    if (length < Frame.size || length > 2 * MAX_DATA) throw this.#corrupt(mismatch);
    const bytes = await this.#read(position, length);
    const frame = Frame.read(bytes);
    if (Frame.size + frame.length > length) throw this.#corrupt(mismatch);
    const body = this.#decode(bytes.subarray(Frame.size, Frame.size + frame.length), frame.checksum, position);
    if (body.case !== "pages" || body.value.gpa !== chunk.gpa) throw this.#corrupt(mismatch);
    return body.value;
  }

  /** Reads a file of the guest's build. Returns undefined if the snapshot does not carry it. */
  async guestFile(sha256: string, size: number): Promise<Uint8Array<ArrayBuffer> | undefined> {
    const place = this.index.guestFiles.find((file) => file.sha256 === sha256);
    if (!place) return undefined;
    const mismatch = "its index does not match its guest's files";
    if (size > this.source.size) throw this.#corrupt(mismatch);
    const bytes = new Uint8Array(size);
    let at = 0;
    for await (const body of this.#records(Number(place.start), Number(place.end))) {
      if (body.case !== "guestFilePart" || at >= size) throw this.#corrupt(mismatch);
      bytes.set(unpackData(body.value.data, Math.min(MAX_DATA, size - at)), at);
      at += MAX_DATA;
    }
    if (at < size) throw this.#corrupt(mismatch);
    return bytes;
  }

  /** The header and the attachments. */
  recordsBeforeChunks(): AsyncGenerator<Body> {
    return this.#records(Preamble.size, Number(this.index.guestFiles[0]?.start ?? this.index.chunksStart));
  }

  /** The pages that devices changed while the snapshot was written. Sectors are among them if the index lists no drive. */
  recordsAfterChunks(): AsyncGenerator<Body> {
    const { chunksEnd, drives, statePosition } = this.index;
    return this.#records(Number(chunksEnd), Number(drives[0]?.start ?? statePosition));
  }

  /** What the snapshot holds of a drive. */
  async *sectors(lun: number): AsyncGenerator<Sectors> {
    const place = this.index.drives.find((drive) => drive.lun === lun);
    for await (const body of place ? this.#records(Number(place.start), Number(place.end)) : this.recordsAfterChunks()) {
      if (body.case === "sectors" && body.value.lun === lun) yield body.value;
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.source.close();
  }

  async #readEnds(): Promise<void> {
    const { name, size } = this.source;
    const start = await this.#read(0, Math.min(size, Preamble.size));
    if (size === 0) throw new SavedStateError(`${name} is empty, so it is not a tabvisor snapshot`);
    if (!startsWith(start, MAGIC.subarray(0, size))) throw new SavedStateError(`${name} is not a tabvisor snapshot`);
    const truncated = new SavedStateError(`${name} is truncated or corrupt: it does not end as a snapshot does`);
    if (size < Preamble.size + Trailer.size) throw truncated;
    const { version } = Preamble.read(start);
    if (version !== FORMAT_VERSION) {
      throw new SavedStateError(`${name} has format version ${version}, and this tabvisor reads version ${FORMAT_VERSION}`);
    }
    const { indexPosition, mark } = Trailer.read(await this.#read(size - Trailer.size, Trailer.size));
    if (!startsWith(mark, END_MARK)) throw truncated;
    this.#indexPosition = Number(indexPosition);
    this.header = acceptHeader(await this.#expect("header", Preamble.size));
    this.index = await this.#expect("index", this.#indexPosition);
  }

  async *#records(position: number, end: number): AsyncGenerator<Body> {
    while (position < end) {
      const { body, length } = await this.#record(position);
      position += length;
      yield body;
    }
  }

  async #expect<Case extends NonNullable<Body["case"]>>(kind: Case, position: number): Promise<ValueOf<Case>> {
    const { body } = await this.#record(position);
    if (body.case !== kind) throw this.#corrupt(`there is no ${kind} at byte ${position}`);
    return body.value as ValueOf<Case>;
  }

  async #record(position: number): Promise<{ body: Body; length: number }> {
    const { length, checksum } = Frame.read(await this.#read(position, Frame.size));
    if (length > MAX_RECORD_SIZE) throw this.#corrupt(`the record at byte ${position} is too long`);
    return { body: this.#decode(await this.#read(position + Frame.size, length), checksum, position), length: Frame.size + length };
  }

  #decode(record: Uint8Array, checksum: number, position: number): Body {
    if (checksumOf([record], position) !== checksum) throw this.#corrupt(`the checksum of the record at byte ${position} is wrong`);
    return decodeState(RecordSchema, record).body;
  }

  async #read(position: number, length: number): Promise<Uint8Array> {
    if (position + length > this.source.size) throw this.#corrupt("a record runs past its end");
    return readBytes(this.source, position, length).catch((error: unknown) => {
      throw new ConfigError(`cannot read ${this.source.name}: ${errorMessage(error)}`, { cause: error });
    });
  }

  #corrupt(detail: string): SavedStateError {
    return new SavedStateError(`${this.source.name} is corrupt: ${detail}`);
  }
}
