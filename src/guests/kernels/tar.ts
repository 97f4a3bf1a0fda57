// Lists where a tar archive has its files, so that they can be read in place.
import { alignUp } from "../../base/size.ts";
import { ascii, reserved, struct } from "../../base/wire.ts";

const BLOCK = 512;
const Header = struct("tar header", {
  name: ascii(100),
  modeAndOwner: reserved(24),
  size: ascii(12),
  timeAndChecksum: reserved(20),
  type: ascii(1),
  link: reserved(100),
  magic: ascii(6),
  namesAndDevice: reserved(82),
  prefix: ascii(155),
});

export type TarFile = [path: string, offset: number, length: number];

/** The regular files. A long path may be stored in GNU's, pax's or ustar's way. Throws if the archive is damaged. */
export function listTar(tar: Uint8Array): TarFile[] {
  const files: TarFile[] = [];
  let longPath: string | undefined;
  for (let at = 0; tar[at];) {
    const { name, size, type, magic, prefix } = Header.read(tar, at);
    const [offset, length] = [at + BLOCK, Number.parseInt(size, 8)];
    if (!(length >= 0 && offset + length <= tar.length)) throw new Error("it is not a whole tar archive");
    const text = (): string => new TextDecoder().decode(tar.subarray(offset, offset + length));
    const path = longPath ?? (magic === "ustar" && prefix ? `${prefix}/${name}` : name);
    if (type === "0" || type === "") files.push([path.replace(/^(\.?\/)+/, ""), offset, length]);
    longPath = type === "L" ? text().split("\0")[0] : type === "x" ? /^\d+ path=(.*)/m.exec(text())?.[1] : undefined;
    at = offset + alignUp(length, BLOCK);
  }
  return files;
}
