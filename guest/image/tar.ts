import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { Parser, type ReadEntry } from "tar";
import { FileTree, FileType, type Inode } from "./tree.ts";

const TYPES: Partial<Record<ReadEntry["type"], Inode["type"]>> = {
  File: FileType.file,
  OldFile: FileType.file,
  SymbolicLink: FileType.symlink,
  CharacterDevice: FileType.character,
  BlockDevice: FileType.block,
  FIFO: FileType.fifo,
};

function addEntry(tree: FileTree, entry: ReadEntry, content: Buffer): void {
  const { path, linkpath = "", header } = entry;
  const fields = {
    permissions: (entry.mode ?? 0) & 0o7777,
    uid: entry.uid ?? header.uid ?? 0,
    gid: entry.gid ?? header.gid ?? 0,
    mtime: Math.floor((entry.mtime?.getTime() ?? 0) / 1000),
  };
  const type = TYPES[entry.type];
  if (entry.type === "Directory") tree.directory(path, fields);
  else if (entry.type === "Link") tree.link(path, tree.get(linkpath));
  else if (type === undefined) throw new Error(`${path} is a tar entry of the unsupported type ${entry.type}`);
  else {
    const data = type === FileType.symlink ? Buffer.from(linkpath) : content;
    tree.add(path, { ...fields, type, data, major: header.devmaj ?? 0, minor: header.devmin ?? 0 });
  }
}

/** Unpacks a tar archive in memory. */
export async function readTar(chunks: Iterable<Buffer> | AsyncIterable<Buffer>, tree = new FileTree()): Promise<FileTree> {
  const entries: [ReadEntry, Buffer][] = [];
  const parser = new Parser({
    strict: true,
    onReadEntry(entry) {
      const content = Buffer.alloc(entry.size);
      let filled = 0;
      entry.on("data", (chunk) => (filled += chunk.copy(content, filled)));
      entries.push([entry, content]);
    },
  });
  await pipeline(Readable.from(chunks), parser);
  for (const [entry, content] of entries) addEntry(tree, entry, content);
  return tree;
}
