// The disc on which cloud-init looks for a seed: ISO 9660 (ECMA-119), with a few small files in its root.

import { concatBytes } from "../../base/wire.ts";
import type { Disk } from "../../disk/disk.ts";
import { FatVolume } from "../../firmware/uefi/fat/volume.ts";
import { DISC_BLOCK_SIZE as BLOCK, diskMedium } from "../../firmware/uefi/medium.ts";
import { volumesOf } from "../../firmware/uefi/volumes.ts";
import { field } from "../storage/scsi/protocol.ts";

const Block = { descriptor: 16, terminator: 17, littlePaths: 18, bigPaths: 19, root: 20, files: 21 };
const LABEL_OFFSET = 40;
const LABEL_SIZE = 32;
const DIRECTORY = 2;
/** The labels of NoCloud's seed and of OpenStack's. */
const SEED_LABELS = /^(cidata|config-2) *$/i;

const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);
const bothEndian = (width: number, value: number): Uint8Array => concatBytes([field(width, value).reverse(), field(width, value)]);

/** A directory's entry. Its date is the start of 1970. */
function record(name: string, block: number, size: number, flags = 0): Uint8Array {
  const fields = [bothEndian(4, block), bothEndian(4, size), [70, 1, 1, 0, 0, 0, 0, flags, 0, 0], bothEndian(2, 1)];
  const body = concatBytes([...fields, [name.length], utf8(name), name.length % 2 === 0 ? [0] : []]);
  return concatBytes([[body.length + 2, 0], body]);
}

export function seedDisc(files: Record<string, string>): Uint8Array {
  let end = Block.files;
  const placed = Object.keys(files)
    .sort()
    .map((name) => {
      const [content, block] = [utf8(files[name]!), end];
      end += Math.ceil(content.length / BLOCK);
      return { name, content, block };
    });
  const disc = new Uint8Array(end * BLOCK);
  const put = (block: number, offset: number, ...parts: ArrayLike<number>[]): void => disc.set(concatBytes(parts), block * BLOCK + offset);
  const root = (name: string): Uint8Array => record(name, Block.root, BLOCK, DIRECTORY);
  const paths = (order: (bytes: Uint8Array) => Uint8Array): Uint8Array =>
    concatBytes([[1, 0], order(field(4, Block.root)), order(field(2, 1)), [0, 0]]);
  const [littlePaths, bigPaths] = [paths((bytes) => bytes.reverse()), paths((bytes) => bytes)];

  put(Block.descriptor, 0, [1], utf8("CD001"), [1, 0], utf8(" ".repeat(LABEL_SIZE) + "CIDATA".padEnd(LABEL_SIZE)));
  put(Block.descriptor, 80, bothEndian(4, end));
  put(Block.descriptor, 120, bothEndian(2, 1), bothEndian(2, 1), bothEndian(2, BLOCK), bothEndian(4, bigPaths.length));
  put(Block.descriptor, 140, field(8, Block.littlePaths).reverse(), field(4, Block.bigPaths), field(4, 0), root("\0"));
  // The version of the file structure.
  put(Block.descriptor, 881, [1]);
  put(Block.terminator, 0, [0xff], utf8("CD001"), [1]);
  put(Block.littlePaths, 0, littlePaths);
  put(Block.bigPaths, 0, bigPaths);
  // Linux shows such a name in lower case, and without its ending.
  const entries = placed.map(({ name, block, content }) => record(`${name.toUpperCase()}.;1`, block, content.length));
  put(Block.root, 0, root("\0"), root("\x01"), ...entries);
  for (const { block, content } of placed) put(block, 0, content);
  return disc;
}

/** Whether cloud-init would take a disk for its seed. */
export async function isSeed(disk: Disk): Promise<boolean> {
  const medium = diskMedium(disk);
  const labelAt = Block.descriptor * BLOCK + LABEL_OFFSET;
  const discLabel = medium.size >= labelAt + LABEL_SIZE ? new TextDecoder().decode(await medium.read(labelAt, LABEL_SIZE)) : "";
  if (SEED_LABELS.test(discLabel)) return true;
  for (const volume of (await volumesOf(medium)).volumes) {
    if (SEED_LABELS.test((await (await FatVolume.open(volume))?.label()) ?? "")) return true;
  }
  return false;
}
