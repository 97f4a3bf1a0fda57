// An initramfs is a cpio archive in the "newc" format.
import { alignUp } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import { FileType, type Inode, Tree } from "./tree.ts";

const MAGIC = "070701";
const HEADER_SIZE = 110;
const [SIZE_FIELD, NAME_SIZE_FIELD] = [6, 11];

function padded(bytes: Uint8Array): Uint8Array[] {
  return [bytes, new Uint8Array(-bytes.length & 3)];
}

function record(number: number, path: string, inode: Inode<Uint8Array>): Uint8Array[] {
  const { type, permissions, uid, gid, mtime, data, major, minor } = inode;
  const name = new TextEncoder().encode(`${path}\0`);
  const links = type === FileType.directory ? 2 : 1;
  const fields = [number, type | permissions, uid, gid, links, mtime, data.length, 0, 0, major, minor, name.length, 0];
  const header = new TextEncoder().encode(MAGIC + fields.map((field) => field.toString(16).padStart(8, "0")).join(""));
  return [...padded(concatBytes([header, name])), ...padded(data)];
}

/** Hard links become copies. */
export function writeCpio(tree: Tree<Uint8Array>): Uint8Array<ArrayBuffer> {
  const records = [...tree.walk()].flatMap(([path, inode], index) => record(index + 1, path, inode));
  return concatBytes([...records, ...record(0, "TRAILER!!!", new Tree().root)]) as Uint8Array<ArrayBuffer>;
}

export function fileInCpio(archive: Uint8Array, path: string): Uint8Array {
  const text = (at: number, length: number): string => new TextDecoder().decode(archive.subarray(at, at + length));
  for (let at = 0; text(at, MAGIC.length) === MAGIC;) {
    const field = (index: number): number => Number.parseInt(text(at + MAGIC.length + 8 * index, 8), 16);
    const start = alignUp(at + HEADER_SIZE + field(NAME_SIZE_FIELD), 4);
    const end = start + field(SIZE_FIELD);
    if (text(at + HEADER_SIZE, field(NAME_SIZE_FIELD) - 1) === path) return archive.subarray(start, end);
    at = alignUp(end, 4);
  }
  throw new Error(`the initramfs has no ${path}`);
}
