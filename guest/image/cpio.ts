import { FileTree, FileType, type Inode } from "./tree.ts";

function padded(bytes: Buffer): Buffer[] {
  return [bytes, Buffer.alloc(-bytes.length & 3)];
}

function record(number: number, path: string, inode: Inode): Buffer[] {
  const { type, permissions, uid, gid, mtime, data, major, minor } = inode;
  const name = `${path}\0`;
  const links = type === FileType.directory ? 2 : 1;
  const fields = [number, type | permissions, uid, gid, links, mtime, data.length, 0, 0, major, minor];
  const header = [...fields, Buffer.byteLength(name), 0].map((field) => field.toString(16).padStart(8, "0"));
  return [...padded(Buffer.from(`070701${header.join("")}${name}`)), ...padded(data)];
}

/** An initramfs: a cpio archive in the "newc" format. Hard links become copies. */
export function writeCpio(tree: FileTree): Buffer {
  const records = [...tree.walk()].flatMap(([path, inode], index) => record(index + 1, path, inode));
  return Buffer.concat([...records, ...record(0, "TRAILER!!!", new FileTree().root)]);
}
