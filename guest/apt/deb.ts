import xz from "xz-decompress";
import { readTar } from "../image/tar.ts";
import type { FileTree } from "../image/tree.ts";

const AR_MAGIC = "!<arch>\n";
const AR_HEADER_SIZE = 60;

export async function* unxz(bytes: Buffer): AsyncGenerator<Buffer> {
  const reader = new xz.XzReadableStream(new Blob([new Uint8Array(bytes)]).stream()).getReader();
  for (let next = await reader.read(); !next.done; next = await reader.read()) yield Buffer.from(next.value);
}

/** The files of a .deb, which is an ar archive that holds them as data.tar.xz. */
export async function unpackDeb(deb: Buffer): Promise<FileTree> {
  if (deb.toString("latin1", 0, AR_MAGIC.length) !== AR_MAGIC) throw new Error("not a Debian package");
  for (let at = AR_MAGIC.length; at + AR_HEADER_SIZE <= deb.length;) {
    const header = deb.toString("latin1", at, at + AR_HEADER_SIZE);
    const size = Number(/^\d+/.exec(header.slice(48, 58)));
    const start = at + AR_HEADER_SIZE;
    if (header.startsWith("data.tar.xz")) return readTar(unxz(deb.subarray(start, start + size)));
    at = start + size + (size % 2);
  }
  throw new Error("the Debian package has no data.tar.xz");
}
