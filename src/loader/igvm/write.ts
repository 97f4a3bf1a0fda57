import { errorMessage } from "../../base/errors.ts";
import { alignUp, PAGE_SIZE } from "../../base/size.ts";
import { headerError, IgvmError, type Indexed } from "./error.ts";
import { type Declarations, isCorim } from "./extent.ts";
import type { IgvmFile, IgvmHeader } from "./model.ts";
import * as wire from "./protocol.ts";
import { fixedHeaderSize, headersChecksum } from "./read.ts";
import { checkFixedHeader, Rules } from "./rules.ts";

const MAX_FILE_SIZE = 2 ** 32 - 1;
const NOTHING = new Uint8Array(0);

/** The data section: that of the file which was read, if any, and then whatever is new. */
class FileData {
  readonly parts: { readonly offset: number; readonly bytes: Uint8Array }[];
  end: number;
  readonly #original: Uint8Array;
  readonly #start: number;

  constructor(start: number, original: Uint8Array) {
    this.#start = start;
    this.#original = original;
    this.parts = [{ offset: start, bytes: original }];
    this.end = start + original.length;
  }

  /** Returns the file offset of `bytes`, which zeros must follow up to `size`. Data that is not in the file yet takes `room` bytes. */
  add(bytes: Uint8Array, size: number, room: number): number {
    const within = bytes.byteOffset - this.#original.byteOffset;
    if (bytes.buffer === this.#original.buffer && bytes.length === size && within >= 0 && within + size <= this.#original.length) {
      return this.#start + within;
    }
    this.parts.push({ offset: this.end, bytes });
    this.end += room;
    return this.end - room;
  }
}

function bodySize(header: IgvmHeader): number {
  return header.type === "unknown" ? header.body.length : wire.HEADER_FORMATS[header.type].size;
}

function placeData({ index, header }: Indexed<IgvmHeader>, declarations: Declarations, fileData: FileData): number {
  if (!("data" in header) || !header.data) return 0;
  const size = declarations.dataSize(header, header.data);
  if (header.data.length > size) {
    throw headerError({ index, header }, `its data has ${header.data.length} bytes, and there is room for ${size}`);
  }
  // Other readers take a whole page for a native or a CCA context.
  return fileData.add(header.data, size, header.type === "vpContext" ? alignUp(size, PAGE_SIZE) : size);
}

/** A field that is missing, or too large for the format, would otherwise be written as something else. */
function checkFields(place: Indexed<IgvmHeader>): void {
  const { header } = place;
  if (header.type === "unknown") return;
  if (!Object.hasOwn(wire.HEADER_FORMATS, header.type)) throw headerError(place, "there is no such type");
  const format = wire.HEADER_FORMATS[header.type];
  let stored;
  try {
    stored = format.read(format.encode(header));
  } catch (error) {
    throw headerError(place, errorMessage(error));
  }
  for (const [name, value] of Object.entries(stored)) {
    if (value === undefined || name === "fileOffset" || name === "dataSize") continue;
    const given: unknown = Reflect.get(header, name);
    if (given === undefined) throw headerError(place, `it has no ${name}`);
    if (typeof value !== "object" && value !== given) throw headerError(place, `its ${name} cannot be ${String(given)}`);
  }
  if ((header.type === "vpContext" || isCorim(header)) && !header.data) throw headerError(place, "it has no data");
}

/** Checks a file as `readIgvm` would, and gives its bytes. */
export function writeIgvm(file: IgvmFile): Uint8Array<ArrayBuffer> {
  checkFixedHeader(file);
  const { version, headers, original = { gap: NOTHING, data: NOTHING } } = file;
  const rules = new Rules(file);
  for (const [index, header] of headers.entries()) {
    checkFields({ index, header });
    rules.checkHeader(index, header);
  }
  rules.checkWhole();

  const sizeOf = (header: IgvmHeader): number => wire.VariableHeader.size + alignUp(bodySize(header), wire.HEADER_ALIGNMENT);
  const headersOffset = alignUp(fixedHeaderSize(version) + original.gap.length, wire.HEADER_ALIGNMENT);
  const headersSize = headers.reduce((sum, header) => sum + sizeOf(header), 0);
  const fileData = new FileData(headersOffset + headersSize, original.data);
  const fileOffsets = headers.map((header, index) => placeData({ index, header }, rules.declarations, fileData));
  if (fileData.end > MAX_FILE_SIZE) throw new IgvmError("the file would be too large: the format ends at 4 GiB");

  const bytes = new Uint8Array(fileData.end);
  wire.FixedHeader.write(bytes, { magic: wire.MAGIC, version, headersOffset, headersSize, fileSize: bytes.length });
  if (version === 2) wire.FixedHeaderV2.write(bytes, file, wire.FixedHeader.size);
  bytes.set(original.gap, fixedHeaderSize(version));
  let at = headersOffset;
  for (const [index, header] of headers.entries()) {
    const code = header.type === "unknown" ? header.code : wire.HEADER_FORMATS[header.type].code;
    const fields = { ...header, fileOffset: fileOffsets[index], dataSize: isCorim(header) ? header.data.length : 0 };
    const body = header.type === "unknown" ? header.body : wire.HEADER_FORMATS[header.type].encode(fields);
    wire.VariableHeader.write(bytes, { code: code + (header.optional ? wire.OPTIONAL : 0), length: body.length }, at);
    bytes.set(body, at + wire.VariableHeader.size);
    at += sizeOf(header);
  }
  for (const part of fileData.parts) bytes.set(part.bytes, part.offset);
  wire.FixedHeader.write(bytes, { checksum: headersChecksum(bytes) });
  return bytes;
}
