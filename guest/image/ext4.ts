// Writes an ext4 file system, with the structures of Documentation/filesystems/ext4 in the Linux source.
//
// With flex_bg all groups keep their bitmaps and inode tables at the start of the disk, and with sparse_super2
// they need no copy of the superblock. So the journal and the files follow in one unbroken run of blocks.
import { createHash } from "node:crypto";
import type { SparseImage } from "./qcow2.ts";
import { type FileTree, FileType, type Inode, sortedEntries } from "./tree.ts";

const BLOCK = 4096;
const BLOCKS_PER_GROUP = 8 * BLOCK;
const INODE_SIZE = 256;
const INODES_PER_GROUP = 8192;
const TABLE_BLOCKS = (INODES_PER_GROUP * INODE_SIZE) / BLOCK;
const DESCRIPTOR_SIZE = 32;
const EXTRA_INODE_SIZE = 32;
const JOURNAL_BLOCKS = 8192;
const MAX_EXTENT_BLOCKS = 32_768;
const EXTENTS_IN_INODE = 4;
const MAX_INLINE_SYMLINK = 59;
const ROOT_INODE = 2;
const JOURNAL_INODE = 8;
const FIRST_INODE = 11;

const COMPAT = { hasJournal: 0x4, extAttr: 0x8, dirIndex: 0x20, sparseSuper2: 0x200 };
const INCOMPAT = { filetype: 0x2, extents: 0x40, flexBg: 0x200 };
const RO_COMPAT = { sparseSuper: 0x1, largeFile: 0x2, hugeFile: 0x8, dirNlink: 0x20, extraIsize: 0x40 };
const ENTRY_TYPES = {
  [FileType.file]: 1,
  [FileType.directory]: 2,
  [FileType.character]: 3,
  [FileType.block]: 4,
  [FileType.fifo]: 5,
  [FileType.symlink]: 7,
};

/** An inode with its place in the file system. */
interface Placed {
  inode: Inode;
  path: string;
  number: number;
  links: number;
  parent: Inode;
}

type Field = [offset: number, width: 1 | 2 | 4, value: number];

function structure(size: number, fields: Record<string, Field>): Buffer {
  const bytes = Buffer.alloc(size);
  for (const [offset, width, value] of Object.values(fields)) bytes.writeUIntLE(value, offset, width);
  return bytes;
}

function allOf(features: Record<string, number>): number {
  return Object.values(features).reduce((mask, bit) => mask | bit);
}

function clamp(value: number, limit: number): number {
  return Math.max(0, Math.min(value, limit));
}

/** One block of bits, of which the first `used` are set, and the padding from `length` on. */
function bitmap(used: number, length: number): Buffer {
  const bits = Buffer.alloc(BLOCK).fill(0xff, 0, used >> 3);
  if (used % 8) bits[used >> 3] = (1 << (used % 8)) - 1;
  return bits.fill(0xff, length / 8);
}

function placeInodes(tree: FileTree): Map<Inode, Placed> {
  const { root } = tree;
  const placed = new Map([[root, { inode: root, path: "", number: ROOT_INODE, links: 2, parent: root }]]);
  for (const directory of placed.values()) {
    for (const [name, inode] of sortedEntries(directory.inode)) {
      const path = `${directory.path}/${name}`;
      const number = FIRST_INODE + placed.size - 1;
      const entry = placed.get(inode) ?? { inode, path, number, links: 0, parent: directory.inode };
      placed.set(inode, entry);
      entry.links++;
      if (inode.type === FileType.directory) {
        entry.links++;
        directory.links++;
      }
    }
  }
  return placed;
}

function directoryBlocks({ inode, parent }: Placed, placed: Map<Inode, Placed>): Buffer {
  const blocks: Buffer[] = [];
  let block = Buffer.alloc(0);
  let at = 0;
  let last = 0;
  for (const [text, child] of [[".", inode] as const, ["..", parent] as const, ...sortedEntries(inode)]) {
    const name = Buffer.from(text);
    if (name.length > 255) throw new Error(`the name ${text} is longer than 255 bytes`);
    const length = 8 + ((name.length + 3) & ~3);
    if (at + length > block.length) {
      blocks.push((block = Buffer.alloc(BLOCK)));
      at = 0;
    } else {
      block.writeUInt16LE(at - last, last + 4);
    }
    // An entry reaches to the end of its block, until another follows it.
    structure(8, {
      inode: [0, 4, placed.get(child)!.number],
      rec_len: [4, 2, BLOCK - at],
      name_len: [6, 1, name.length],
      file_type: [7, 1, ENTRY_TYPES[child.type]],
    }).copy(block, at);
    name.copy(block, at + 8);
    last = at;
    at += length;
  }
  return Buffer.concat(blocks);
}

function extentTree(first: number, count: number): Buffer {
  const extents: Buffer[] = [];
  for (let done = 0; done < count; done += MAX_EXTENT_BLOCKS) {
    const length = Math.min(count - done, MAX_EXTENT_BLOCKS);
    extents.push(structure(12, { block: [0, 4, done], len: [4, 2, length], start_lo: [8, 4, first + done] }));
  }
  const header = structure(12, {
    magic: [0, 2, 0xf30a],
    entries: [2, 2, extents.length],
    max: [4, 2, EXTENTS_IN_INODE],
  });
  return Buffer.concat([header, ...extents]);
}

/** What an inode says of its content. `map` goes in i_block. */
interface Content {
  size: number;
  blocks: number;
  map: Buffer;
  extents: boolean;
}

function inodeRecord(inode: Inode, links: number, content: Content): Buffer {
  const record = structure(INODE_SIZE, {
    mode: [0x0, 2, inode.type | inode.permissions],
    uid: [0x2, 2, inode.uid & 0xffff],
    size_lo: [0x4, 4, content.size],
    atime: [0x8, 4, inode.mtime],
    ctime: [0xc, 4, inode.mtime],
    mtime: [0x10, 4, inode.mtime],
    gid: [0x18, 2, inode.gid & 0xffff],
    links_count: [0x1a, 2, links],
    blocks_lo: [0x1c, 4, content.blocks * (BLOCK / 512)],
    flags: [0x20, 4, content.extents ? 0x8_0000 : 0],
    uid_high: [0x78, 2, inode.uid >>> 16],
    gid_high: [0x7a, 2, inode.gid >>> 16],
    extra_isize: [0x80, 2, EXTRA_INODE_SIZE],
    crtime: [0x90, 4, inode.mtime],
  });
  content.map.copy(record, 0x28);
  return record;
}

/** Devices, FIFOs and short symlinks need no block. */
function inlineContent({ type, data, major, minor }: Inode): Content | undefined {
  if (type === FileType.file || type === FileType.directory) return undefined;
  if (type === FileType.symlink) {
    if (data.length > MAX_INLINE_SYMLINK) return undefined;
    return { size: data.length, blocks: 0, map: data, extents: false };
  }
  const device = ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
  // Linux keeps a number that fits 16 bits in the first word, and any other in the second.
  const map = structure(8, { device: [device <= 0xffff ? 0 : 4, 4, device] });
  return { size: 0, blocks: 0, map, extents: false };
}

function journalSuperblock(uuid: Buffer): Buffer {
  const block = Buffer.alloc(1024);
  // Big-endian: magic, the type of a version 2 superblock, 0, block size, length, first block, sequence.
  [0xc03b_3998, 4, 0, BLOCK, JOURNAL_BLOCKS, 1, 1].forEach((word, at) => block.writeUInt32BE(word, 4 * at));
  uuid.copy(block, 0x30);
  block.writeUInt32BE(1, 0x40); // users
  return block;
}

function superblock(groups: number, usedBlocks: number, usedInodes: number, time: number): Buffer {
  return structure(1024, {
    inodes_count: [0x0, 4, groups * INODES_PER_GROUP],
    blocks_count_lo: [0x4, 4, groups * BLOCKS_PER_GROUP],
    free_blocks_count_lo: [0xc, 4, groups * BLOCKS_PER_GROUP - usedBlocks],
    free_inodes_count: [0x10, 4, groups * INODES_PER_GROUP - usedInodes],
    log_block_size: [0x18, 4, 2],
    log_cluster_size: [0x1c, 4, 2],
    blocks_per_group: [0x20, 4, BLOCKS_PER_GROUP],
    clusters_per_group: [0x24, 4, BLOCKS_PER_GROUP],
    inodes_per_group: [0x28, 4, INODES_PER_GROUP],
    wtime: [0x30, 4, time],
    max_mnt_count: [0x36, 2, 0xffff],
    magic: [0x38, 2, 0xef53],
    state_clean: [0x3a, 2, 1],
    errors_remount_ro: [0x3c, 2, 2],
    lastcheck: [0x40, 4, time],
    rev_level: [0x4c, 4, 1],
    first_ino: [0x54, 4, FIRST_INODE],
    inode_size: [0x58, 2, INODE_SIZE],
    feature_compat: [0x5c, 4, allOf(COMPAT)],
    feature_incompat: [0x60, 4, allOf(INCOMPAT)],
    feature_ro_compat: [0x64, 4, allOf(RO_COMPAT)],
    journal_inum: [0xe0, 4, JOURNAL_INODE],
    def_hash_version_half_md4: [0xfc, 1, 1],
    default_mount_opts_xattr_acl: [0x100, 4, 0xc],
    mkfs_time: [0x108, 4, time],
    min_extra_isize: [0x15c, 2, EXTRA_INODE_SIZE],
    want_extra_isize: [0x15e, 2, EXTRA_INODE_SIZE],
    flags_signed_hash: [0x160, 4, 1],
    log_groups_per_flex: [0x174, 1, 4],
  });
}

/** Lays out `tree`, to which it adds lost+found. The image refers to the files' bytes, and copies none. */
export function writeExt4(tree: FileTree, size: number, label: string): SparseImage {
  const groups = size / (BLOCKS_PER_GROUP * BLOCK);
  if (!Number.isInteger(groups) || groups < 1) throw new Error("an ext4 image takes a multiple of 128 MiB");
  const blockBitmaps = 1 + Math.ceil((groups * DESCRIPTOR_SIZE) / BLOCK);
  const inodeBitmaps = blockBitmaps + groups;
  const inodeTables = inodeBitmaps + groups;
  let usedBlocks = inodeTables + groups * TABLE_BLOCKS;

  const pieces: SparseImage["pieces"] = [];
  const put = (block: number, bytes: Uint8Array, within = 0): void => {
    pieces.push({ offset: block * BLOCK + within, bytes });
  };
  const store = (path: string, bytes: Buffer, length = bytes.length): Content => {
    const blocks = Math.ceil(length / BLOCK);
    if (blocks > EXTENTS_IN_INODE * MAX_EXTENT_BLOCKS) throw new Error(`${path} is larger than 512 MiB`);
    const map = extentTree(usedBlocks, blocks);
    put(usedBlocks, bytes);
    usedBlocks += blocks;
    return { size: length, blocks, map, extents: true };
  };
  const putInode = (number: number, record: Buffer): void => put(inodeTables, record, (number - 1) * INODE_SIZE);

  const identity = createHash("sha256").update(`${label} ${size} ${tree.mtime}`).digest();
  const uuid = identity.subarray(0, 16);
  const lostAndFound = tree.directory("lost+found", { permissions: 0o700 });
  const journal = store("the journal", journalSuperblock(uuid), JOURNAL_BLOCKS * BLOCK);
  putInode(JOURNAL_INODE, inodeRecord({ ...lostAndFound, type: FileType.file, permissions: 0o600 }, 1, journal));

  const placed = placeInodes(tree);
  const directories = Array.from({ length: groups }, () => 0);
  for (const entry of placed.values()) {
    const { inode, path, number, links } = entry;
    const isDirectory = inode.type === FileType.directory;
    const content = inlineContent(inode) ?? store(path, isDirectory ? directoryBlocks(entry, placed) : inode.data);
    putInode(number, inodeRecord(inode, links, content));
    if (isDirectory) directories[Math.floor((number - 1) / INODES_PER_GROUP)]!++;
  }
  const usedInodes = FIRST_INODE + placed.size - 2;
  if (usedBlocks > groups * BLOCKS_PER_GROUP || usedInodes > groups * INODES_PER_GROUP) {
    throw new Error(`the files do not fit a file system of ${size / 2 ** 20} MiB`);
  }

  for (const [group, directoryCount] of directories.entries()) {
    const blocks = clamp(usedBlocks - group * BLOCKS_PER_GROUP, BLOCKS_PER_GROUP);
    const inodes = clamp(usedInodes - group * INODES_PER_GROUP, INODES_PER_GROUP);
    put(blockBitmaps + group, bitmap(blocks, BLOCKS_PER_GROUP));
    put(inodeBitmaps + group, bitmap(inodes, INODES_PER_GROUP));
    const descriptor = structure(DESCRIPTOR_SIZE, {
      block_bitmap_lo: [0x0, 4, blockBitmaps + group],
      inode_bitmap_lo: [0x4, 4, inodeBitmaps + group],
      inode_table_lo: [0x8, 4, inodeTables + group * TABLE_BLOCKS],
      free_blocks_count_lo: [0xc, 2, BLOCKS_PER_GROUP - blocks],
      free_inodes_count_lo: [0xe, 2, INODES_PER_GROUP - inodes],
      used_dirs_count_lo: [0x10, 2, directoryCount],
    });
    put(1, descriptor, group * DESCRIPTOR_SIZE);
  }

  const head = superblock(groups, usedBlocks, usedInodes, tree.mtime);
  uuid.copy(head, 0x68);
  head.write(label, 0x78, 16);
  identity.copy(head, 0xec, 16); // the seed of the directory hashes
  put(0, head, 1024);
  return { size, pieces };
}
