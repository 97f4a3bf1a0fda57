// The parts of a PE image that Authenticode hashes, and the signatures that it carries.
import { alignUp } from "../../base/size.ts";
import { concatBytes, guid, reserved, struct, u16, u32 } from "../../base/wire.ts";
import { violation } from "./pkcs7.ts";
import { CERT_TYPE_PKCS7, WIN_CERT_TYPE_EFI_GUID, WIN_CERT_TYPE_PKCS_SIGNED_DATA, WinCertificate } from "./protocol.ts";

const DosHeader = struct("the DOS header", { magic: u16, unused: reserved(58), peOffset: u32 });
const FileHeader = struct("the PE header", {
  magic: u32,
  machine: u16,
  sections: u16,
  unused: reserved(12),
  optionalSize: u16,
  flags: u16,
});
const OptionalHeader = struct("the optional header", { magic: u16, unused: reserved(58), headersSize: u32, checksum: u32 });
const Count = struct("the count of data directories", { count: u32 });
const Directory = struct("a data directory", { offset: u32, size: u32 });
const Section = struct("a section header", { before: reserved(16), size: u32, offset: u32, after: reserved(16) });
const GuidCertificate = struct("a signature's header", { header: WinCertificate, type: guid });

const MZ = 0x5a4d;
const PE = 0x4550;
/** Where the count of data directories is in the optional header, for PE32 and PE32+. */
const COUNT_OFFSETS: Readonly<Record<number, number>> = { 0x10b: 92, 0x20b: 108 };
const CERTIFICATE_DIRECTORY = 4;
const MAX_SIGNATURES = 16;

export interface Authenticode {
  /** The bytes whose hash is the image's. */
  hashed: Uint8Array;
  /** Each signature is PKCS#7 signed data. */
  signatures: Uint8Array[];
}

function readSignatures(table: Uint8Array): Uint8Array[] {
  const signatures: Uint8Array[] = [];
  for (let at = 0; at < table.length;) {
    const { length, type } = WinCertificate.read(table, at);
    if (length <= WinCertificate.size || length > table.length - at) throw violation("its table of signatures is damaged");
    const entry = table.subarray(at, at + length);
    if (type === WIN_CERT_TYPE_PKCS_SIGNED_DATA) signatures.push(entry.subarray(WinCertificate.size));
    if (type === WIN_CERT_TYPE_EFI_GUID && GuidCertificate.read(entry).type === CERT_TYPE_PKCS7)
      signatures.push(entry.subarray(GuidCertificate.size));
    if (signatures.length > MAX_SIGNATURES) throw violation(`it has more than ${MAX_SIGNATURES} signatures`);
    at += alignUp(length, 8);
  }
  return signatures;
}

/** Throws a `Refusal` or a `GuestError` for an image that is malformed. */
export function readAuthenticode(image: Uint8Array): Authenticode {
  const range = (start: number, end: number, what: string): Uint8Array => {
    if (start > end || end > image.length) throw violation(`the file does not hold all of ${what}`);
    return image.subarray(start, end);
  };
  const dos = image.length < DosHeader.size ? undefined : DosHeader.read(image);
  const file = dos?.magic === MZ && FileHeader.read(image, dos.peOffset);
  if (!file || file.magic !== PE) throw violation("it is not a PE image");
  const optionalAt = dos.peOffset + FileHeader.size;
  const { magic, headersSize } = OptionalHeader.read(image, optionalAt);
  const countOffset = COUNT_OFFSETS[magic];
  if (!countOffset) throw violation("it is neither PE32 nor PE32+");
  const sectionsAt = optionalAt + file.optionalSize;
  // The section headers must lie within the signed headers. Otherwise a loader would obey section headers that nobody signed.
  if (sectionsAt + file.sections * Section.size > headersSize) throw violation("its section headers are outside its headers");

  // The checksum and the place of the signatures change when an image is signed, so they are left out.
  const checksumAt = optionalAt + OptionalHeader.offsets.checksum;
  const directoryAt = optionalAt + countOffset + Count.size + CERTIFICATE_DIRECTORY * Directory.size;
  const hasDirectory = Count.read(image, optionalAt + countOffset).count > CERTIFICATE_DIRECTORY;
  const table = hasDirectory ? Directory.read(image, directoryAt) : { offset: 0, size: 0 };
  const edges = [0, checksumAt, checksumAt + u32.size, ...(hasDirectory ? [directoryAt, directoryAt + Directory.size] : []), headersSize];
  const parts = edges.flatMap((edge, index) => (index % 2 ? [] : [range(edge, edges[index + 1]!, "its headers")]));

  const sections = Array.from({ length: file.sections }, (_, index) => Section.read(image, sectionsAt + index * Section.size));
  const filled = sections.filter(({ size }) => size > 0).sort((a, b) => a.offset - b.offset);
  parts.push(...filled.map(({ offset, size }) => range(offset, offset + size, "its sections")));
  const total = filled.reduce((sum, { size }) => sum + size, headersSize);
  if (total + table.size > image.length) throw violation("its sections and signatures take more bytes than the file has");
  parts.push(image.subarray(total, image.length - table.size));

  const signatures = table.size === 0 ? [] : readSignatures(range(table.offset, table.offset + table.size, "its signatures"));
  return { hashed: concatBytes(parts), signatures };
}
