import { crc32 } from "../../base/crc32.ts";
import { hex } from "../../base/inspect.ts";
import { alignUp, PAGE_SIZE } from "../../base/size.ts";
import { u32 } from "../../base/wire.ts";
import { headerError, IgvmError, type Indexed } from "./error.ts";
import { type Declarations, isCorim } from "./extent.ts";
import type { IgvmFile, IgvmHeader } from "./model.ts";
import * as wire from "./protocol.ts";
import { checkFixedHeader, MAX_HEADERS, Rules } from "./rules.ts";

function isIgvm(bytes: Uint8Array): boolean {
  return String.fromCharCode(...bytes.subarray(0, wire.MAGIC.length)) === wire.MAGIC;
}

export function fixedHeaderSize(version: number): number {
  return wire.FixedHeader.size + (version >= 2 ? wire.FixedHeaderV2.size : 0);
}

/** The CRC of the fixed header, with zero for its checksum, and of the variable headers. */
export function headersChecksum(bytes: Uint8Array): number {
  const { version, headersOffset, headersSize } = wire.FixedHeader.read(bytes);
  const fixed = new Uint8Array(bytes.subarray(0, fixedHeaderSize(version)));
  wire.FixedHeader.write(fixed, { checksum: 0 });
  return crc32(bytes.subarray(headersOffset, headersOffset + headersSize), crc32(fixed));
}

class Reader {
  readonly #bytes: Uint8Array;
  readonly #fixed: ReturnType<typeof wire.FixedHeader.read>;
  readonly #dataOffset: number;

  constructor(bytes: Uint8Array) {
    if (!isIgvm(bytes)) throw new IgvmError('it is not an IGVM file: it does not start with "IGVM"');
    if (bytes.length < fixedHeaderSize(u32.get(bytes, wire.FixedHeader.offsets.version, true))) {
      throw new IgvmError("the file is truncated within its fixed header");
    }
    // Use a plain Uint8Array, so that the headers' data are not Node Buffers even if the file is one.
    this.#bytes = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
    this.#fixed = wire.FixedHeader.read(bytes);
    this.#dataOffset = this.#fixed.headersOffset + this.#fixed.headersSize;
  }

  read(): IgvmFile {
    const bytes = this.#bytes;
    const { version, headersOffset, fileSize, checksum } = this.#fixed;
    const shape = version === 2 ? wire.FixedHeaderV2.read(bytes, wire.FixedHeader.size) : { architecture: "x64", pageSize: PAGE_SIZE };
    const original = { gap: bytes.subarray(fixedHeaderSize(version), headersOffset), data: bytes.subarray(this.#dataOffset) };
    const file = { version, ...shape, headers: [], original } as IgvmFile;
    checkFixedHeader(file);

    const offsets = this.#findHeaders();
    const actual = headersChecksum(bytes);
    if (actual !== checksum) {
      const covered = `the fixed header and headers 0 to ${Math.max(0, offsets.length - 1)}`;
      throw new IgvmError(`the checksum is wrong: it is ${hex(checksum, 8)}, and ${covered} give ${hex(actual, 8)}`);
    }
    const rules = new Rules(file);
    for (const [index, offset] of offsets.entries()) {
      const header = this.#readHeader(index, offset, rules.declarations);
      rules.checkHeader(index, header);
      file.headers.push(header);
    }
    if (bytes.length < fileSize) throw new IgvmError(`${this.#truncated()}, after the data of every header`);
    if (bytes.length > fileSize) throw new IgvmError(`it has ${bytes.length} bytes, and its fixed header says ${fileSize}`);
    rules.checkWhole();
    return file;
  }

  #truncated(): string {
    return `the file is truncated at ${this.#bytes.length} of ${this.#fixed.fileSize} bytes`;
  }

  /** Where each variable header starts. */
  #findHeaders(): number[] {
    const { version, headersOffset, fileSize } = this.#fixed;
    if (headersOffset < fixedHeaderSize(version) || headersOffset % wire.HEADER_ALIGNMENT !== 0) {
      throw new IgvmError(`the variable headers' offset, ${hex(headersOffset)}, is misaligned or inside the fixed header`);
    }
    if (this.#dataOffset > fileSize) throw new IgvmError("the fixed header puts the variable headers outside the file");
    const offsets: number[] = [];
    for (let at = headersOffset; at < this.#dataOffset;) {
      const index = offsets.push(at) - 1;
      const error = (problem: string): IgvmError => new IgvmError(`header ${index}: ${problem}`, index);
      if (index >= MAX_HEADERS) throw error(`a file may have at most ${MAX_HEADERS} headers`);
      const bodyOffset = at + wire.VariableHeader.size;
      const length = bodyOffset <= this.#bytes.length ? wire.VariableHeader.read(this.#bytes, at).length : 0;
      at = bodyOffset + alignUp(length, wire.HEADER_ALIGNMENT);
      if (at > this.#dataOffset) throw error(`its length, ${length}, reaches past the end of the variable headers`);
      if (at > this.#bytes.length) throw error(this.#truncated());
    }
    return offsets;
  }

  #readHeader(index: number, offset: number, declarations: Declarations): IgvmHeader {
    const { code: typeField, length } = wire.VariableHeader.read(this.#bytes, offset);
    const code = typeField % wire.OPTIONAL;
    const optional = typeField >= wire.OPTIONAL;
    const type = wire.TYPES_BY_CODE.get(code);
    const place = { index, header: { type: type ?? `type ${hex(code)}` } };
    const start = offset + wire.VariableHeader.size;
    const body = this.#bytes.subarray(start, start + length);
    if (this.#bytes.subarray(start + length, start + alignUp(length, wire.HEADER_ALIGNMENT)).some(Boolean)) {
      throw headerError(place, "its padding is not zero");
    }
    if (!type) {
      if (!optional) throw headerError(place, "the type is unknown, and is not marked optional");
      return { type: "unknown", optional, code, body };
    }

    const format = wire.HEADER_FORMATS[type];
    if (length !== format.size) throw headerError(place, `it has ${length} bytes, and should have ${format.size}`);
    const fields = format.read(body);
    if (format.encode(fields).some((byte, at) => byte !== body[at])) throw headerError(place, "reserved bits are set");
    const { fileOffset, dataSize, padding: _, endPadding: __, ...rest } = fields;
    const header = { type, ...(optional && { optional }), ...rest } as IgvmHeader;
    if (isCorim(header)) {
      header.data = fileOffset || dataSize ? this.#readData(place, Number(fileOffset), () => Number(dataSize)) : new Uint8Array();
    } else if (header.type === "vpContext" || ((header.type === "pageData" || header.type === "parameterArea") && fileOffset)) {
      header.data = this.#readData(place, Number(fileOffset), (data) => declarations.dataSize(header, data));
    }
    return header;
  }

  #readData(place: Indexed<{ type: string }>, offset: number, sizeOf: (data: Uint8Array) => number): Uint8Array {
    const end = offset + sizeOf(this.#bytes.subarray(offset));
    if (offset < this.#dataOffset || end > this.#fixed.fileSize) {
      const section = `${hex(this.#dataOffset)}-${hex(this.#fixed.fileSize)}`;
      throw headerError(place, `its data at offset ${hex(offset)}-${hex(end)} is outside the file's data, ${section}`);
    }
    if (end > this.#bytes.length) throw headerError(place, `its data is missing: ${this.#truncated()}`);
    return this.#bytes.subarray(offset, end);
  }
}

/** Reads and checks a file, or throws an `IgvmError`. Each `data` in the result is a view of `bytes`, not a copy. */
export function readIgvm(bytes: Uint8Array): IgvmFile {
  return new Reader(bytes).read();
}
