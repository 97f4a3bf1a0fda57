import type { ValueOf } from "../../base/wire.ts";
import type { ByteSource } from "../byte-source.ts";
import { damaged, readPart, unsupported } from "./mapped-disk.ts";
import { Header, HEADER_OFFSETS, HEADER_SIZE, RegionTable, vhdxChecksum, withChecksum } from "./vhdx-format.ts";

type Fields = ValueOf<typeof Header>;

/** Reads one copy of a header or of the region table. Returns undefined if that copy is damaged. */
export async function readCopy(source: ByteSource, offset: number, size: number, signature: string): Promise<Uint8Array | undefined> {
  const bytes = await readPart(source, offset, size, "its VHDX header section");
  const found = RegionTable.read(bytes);
  return found.signature === signature && found.checksum === vhdxChecksum(bytes) ? bytes : undefined;
}

/** A VHDX's two headers. The valid one with the higher sequence number is current, so an update overwrites the other. */
export class VhdxHeaders {
  current: Fields;
  readonly #file: ByteSource;
  #currentIndex: number;

  static async read(file: ByteSource): Promise<VhdxHeaders> {
    let headers: VhdxHeaders | undefined;
    for (const [index, offset] of HEADER_OFFSETS.entries()) {
      const bytes = await readCopy(file, offset, HEADER_SIZE, "head");
      const header = bytes && Header.read(bytes);
      if (header && (!headers || header.sequence > headers.current.sequence)) headers = new VhdxHeaders(file, header, index);
    }
    if (!headers) throw damaged(file, "the checksums of both VHDX headers are wrong");
    if (headers.current.version !== 1) throw unsupported(file, `is a VHDX of version ${headers.current.version}`);
    return headers;
  }

  private constructor(file: ByteSource, current: Fields, index: number) {
    this.#file = file;
    this.current = current;
    this.#currentIndex = index;
  }

  /** Writes one header. The file must have been flushed since the last one was written. */
  async write(changes: Partial<Fields> = {}): Promise<void> {
    const next = { ...this.current, ...changes, sequence: this.current.sequence + 1n };
    const index = 1 - this.#currentIndex;
    await this.#file.write(HEADER_OFFSETS[index]!, [withChecksum(Header.encode(next), HEADER_SIZE)]);
    this.current = next;
    this.#currentIndex = index;
  }

  /** Writes and flushes both headers in turn, so that the change outlasts the loss of either. */
  async update(changes: Partial<Fields>): Promise<void> {
    for (const _ of HEADER_OFFSETS) {
      await this.write(changes);
      await this.#file.flush();
    }
  }
}
