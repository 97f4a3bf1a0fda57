// Writes an ext4 file system, with the structures of Documentation/filesystems/ext4 in the Linux source.
//
// With flex_bg all groups keep their bitmaps and inode tables at the start of the disk, and with sparse_super2
// they need no copy of the superblock. So the journal and the files follow in one unbroken run of blocks.
import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, u8, u16, u32 } from "../../base/wire.ts";
import { type Content, loadedFile, type SparseImage, type UnsizedFile } from "./content.ts";
import { FileType, type Inode as AnyInode, sortedEntries, type Tree } from "./tree.ts";

type Inode = AnyInode<Content>;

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
/**
 * The inode of an unsized file can be read only once that file has been made. So those take the last numbers, which are further from the
 * others than Linux reads ahead.
 */
const UNSIZED = { count: 8, distance: 1024 };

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

function structure(size: number, fields: Record<string, Field>): Uint8Array {
  const bytes = new Uint8Array(size);
  for (const [offset, width, value] of Object.values(fields)) ({ 1: u8, 2: u16, 4: u32 })[width].set(bytes, offset, value, true);
  return bytes;
}

function allOf(features: Record<string, number>): number {
  return Object.values(features).reduce((mask, bit) => mask | bit);
}

function clamp(value: number, limit: number): number {
  return Math.max(0, Math.min(value, limit));
}

/** One block of bits, of which the first `used` are set, and the padding from `length` on. */
function bitmap(used: number, length: number): Uint8Array {
  const bits = new Uint8Array(BLOCK).fill(0xff, 0, used >> 3);
  if (used % 8) bits[used >> 3] = (1 << (used % 8)) - 1;
  return bits.fill(0xff, length / 8);
}

function isUnsized(data: Content): data is UnsizedFile {
  return "size" in data;
}

function placeInodes(tree: Tree<Content>): Map<Inode, Placed> {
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

function directoryBlocks({ inode, parent }: Placed, placed: Map<Inode, Placed>): Uint8Array {
  const blocks: Uint8Array[] = [];
  let block = new Uint8Array(0);
  let at = 0;
  let last = 0;
  for (const [text, child] of [[".", inode] as const, ["..", parent] as const, ...sortedEntries(inode)]) {
    const name = new TextEncoder().encode(text);
    if (name.length > 255) throw new Error(`the name ${text} is longer than 255 bytes`);
    const length = 8 + ((name.length + 3) & ~3);
    if (at + length > block.length) {
      blocks.push((block = new Uint8Array(BLOCK)));
      at = 0;
    } else {
      u16.set(block, last + 4, at - last, true);
    }
    // An entry reaches to the end of its block, until another follows it.
    const entry = structure(8, {
      inode: [0, 4, placed.get(child)!.number],
      rec_len: [4, 2, BLOCK - at],
      name_len: [6, 1, name.length],
      file_type: [7, 1, ENTRY_TYPES[child.type]],
    });
    block.set(entry, at);
    block.set(name, at + 8);
    last = at;
    at += length;
  }
  return concatBytes(blocks);
}

function extentTree(first: number, count: number): Uint8Array {
  const extents: Uint8Array[] = [];
  for (let done = 0; done < count; done += MAX_EXTENT_BLOCKS) {
    const length = Math.min(count - done, MAX_EXTENT_BLOCKS);
    extents.push(structure(12, { block: [0, 4, done], len: [4, 2, length], start_lo: [8, 4, first + done] }));
  }
  const header = structure(12, {
    magic: [0, 2, 0xf30a],
    entries: [2, 2, extents.length],
    max: [4, 2, EXTENTS_IN_INODE],
  });
  return concatBytes([header, ...extents]);
}

/** What an inode says of its content. `map` goes in i_block. */
interface Storage {
  size: number;
  blocks: number;
  map: Uint8Array;
  extents: boolean;
}

function inodeRecord(inode: Inode, links: number, content: Storage): Uint8Array {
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
  record.set(content.map, 0x28);
  return record;
}

/** Devices, FIFOs and short symlinks need no block. */
function inlineContent({ type, data, major, minor }: Inode): Storage | undefined {
  if (type === FileType.file || type === FileType.directory) return undefined;
  if (type === FileType.symlink) {
    if (data.length > MAX_INLINE_SYMLINK || !(data instanceof Uint8Array)) return undefined;
    return { size: data.length, blocks: 0, map: data, extents: false };
  }
  const device = ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
  // Linux keeps a number that fits 16 bits in the first word, and any other in the second.
  const map = structure(8, { device: [device <= 0xffff ? 0 : 4, 4, device] });
  return { size: 0, blocks: 0, map, extents: false };
}

function journalSuperblock(uuid: Uint8Array): Uint8Array {
  const block = new Uint8Array(1024);
  // Big-endian: magic, the type of a version 2 superblock, 0, block size, length, first block, sequence.
  [0xc03b_3998, 4, 0, BLOCK, JOURNAL_BLOCKS, 1, 1].forEach((word, at) => u32.set(block, 4 * at, word, false));
  block.set(uuid, 0x30);
  u32.set(block, 0x40, 1, false); // users
  return block;
}

function superblock(groups: number, usedBlocks: number, usedInodes: number, time: number, hasJournal: boolean): Uint8Array {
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
    feature_compat: [0x5c, 4, allOf(COMPAT) - (hasJournal ? 0 : COMPAT.hasJournal)],
    feature_incompat: [0x60, 4, allOf(INCOMPAT)],
    feature_ro_compat: [0x64, 4, allOf(RO_COMPAT)],
    journal_inum: [0xe0, 4, hasJournal ? JOURNAL_INODE : 0],
    def_hash_version_half_md4: [0xfc, 1, 1],
    default_mount_opts_xattr_acl: [0x100, 4, 0xc],
    mkfs_time: [0x108, 4, time],
    min_extra_isize: [0x15c, 2, EXTRA_INODE_SIZE],
    want_extra_isize: [0x15e, 2, EXTRA_INODE_SIZE],
    flags_signed_hash: [0x160, 4, 1],
    log_groups_per_flex: [0x174, 1, 4],
  });
}

function layOut(tree: Tree<Content>, groups: number, label: string, hasJournal: boolean): SparseImage<Content> {
  const size = groups * BLOCKS_PER_GROUP * BLOCK;
  const blockBitmaps = 1 + Math.ceil((groups * DESCRIPTOR_SIZE) / BLOCK);
  const inodeBitmaps = blockBitmaps + groups;
  const inodeTables = inodeBitmaps + groups;
  let usedBlocks = inodeTables + groups * TABLE_BLOCKS;

  const pieces: SparseImage<Content>["pieces"] = [];
  const put = (block: number, bytes: Content, within = 0): void => {
    pieces.push({ offset: block * BLOCK + within, bytes });
  };
  const store = (path: string, bytes: Content, length = bytes.length): Storage => {
    const blocks = Math.ceil(length / BLOCK);
    if (blocks > EXTENTS_IN_INODE * MAX_EXTENT_BLOCKS) throw new Error(`${path} is larger than 512 MiB`);
    const map = extentTree(usedBlocks, blocks);
    put(usedBlocks, bytes);
    usedBlocks += blocks;
    return { size: length, blocks, map, extents: true };
  };
  const putInode = (number: number, record: Content): void => put(inodeTables, record, (number - 1) * INODE_SIZE);

  const identity = sha256(new TextEncoder().encode(`${label} ${size} ${tree.mtime}`));
  const uuid = identity.subarray(0, 16);
  if (hasJournal) {
    const lostAndFound = tree.directory("lost+found", { permissions: 0o700 });
    const journal = store("the journal", journalSuperblock(uuid), JOURNAL_BLOCKS * BLOCK);
    putInode(JOURNAL_INODE, inodeRecord({ ...lostAndFound, type: FileType.file, permissions: 0o600 }, 1, journal));
  }

  const placed = placeInodes(tree);
  const unsized = [...placed.values()].filter(({ inode }) => isUnsized(inode.data));
  if (unsized.length > UNSIZED.count) throw new Error("too many files have no size");
  for (const [index, entry] of unsized.entries()) entry.number = groups * INODES_PER_GROUP - index;
  const directories = Array.from({ length: groups }, () => 0);
  for (const entry of placed.values()) {
    const { inode, path, number, links } = entry;
    const isDirectory = inode.type === FileType.directory;
    const content = inlineContent(inode) ?? store(path, isDirectory ? directoryBlocks(entry, placed) : inode.data);
    const { data } = inode;
    const record = (length: number): Uint8Array => inodeRecord(inode, links, { ...content, size: length });
    putInode(number, isUnsized(data) ? loadedFile(INODE_SIZE, () => data.size().then(record)) : record(content.size));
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
    put(inodeBitmaps + group, bitmap(inodes, INODES_PER_GROUP - (group === groups - 1 && unsized.length > 0 ? UNSIZED.count : 0)));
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

  const head = superblock(groups, usedBlocks, usedInodes, tree.mtime, hasJournal);
  head.set(uuid, 0x68);
  head.set(new TextEncoder().encode(label).subarray(0, 16), 0x78);
  head.set(identity.subarray(16), 0xec); // the seed of the directory hashes
  put(0, head, 1024);
  return { size, pieces };
}

/** Lays out `tree`, to which it adds lost+found. The image refers to the files' bytes, and copies none. */
export function writeExt4(tree: Tree<Uint8Array>, size: number, label: string): SparseImage {
  const groups = size / (BLOCKS_PER_GROUP * BLOCK);
  if (!Number.isInteger(groups) || groups < 1) throw new Error("an ext4 image takes a multiple of 128 MiB");
  return layOut(tree, groups, label, true) as SparseImage;
}

/** Lays out a file system that has no journal and little room to spare. Its files need not have been read yet. */
export function writeReadOnlyExt4(tree: Tree<Content>, label: string): SparseImage<Content> {
  const inodes = Array.from(tree.walk(), ([, inode]) => inode);
  // Each file may have a block to round it up, and a block in its directory.
  const blocks = inodes.reduce((sum, { data }) => sum + data.length / BLOCK + 2, 0);
  const forBlocks = blocks / (BLOCKS_PER_GROUP - 2 * TABLE_BLOCKS);
  return layOut(tree, Math.ceil(Math.max(forBlocks, (inodes.length + UNSIZED.distance) / INODES_PER_GROUP)), label, false);
}
