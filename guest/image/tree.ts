import { type Inode as AnyInode, Tree } from "../../src/guests/image/tree.ts";

export { FileType } from "../../src/guests/image/tree.ts";
export type Inode = AnyInode<Buffer>;

/** The builder runs only in Node, so its files are Buffers. */
export class FileTree extends Tree<Buffer> {
  protected override encode(text: string): Buffer {
    return Buffer.from(text);
  }
}
