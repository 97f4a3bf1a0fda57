import { hex } from "../../base/inspect.ts";
import { alignUp } from "../../base/size.ts";
import type { ValueOf } from "../../base/wire.ts";
import type { ByteSource } from "../byte-source.ts";
import { damaged, readPart, unsupported } from "./mapped-disk.ts";
import * as qcow from "./qcow2-format.ts";
import { ENTRY_SIZE, Incompatible, SUBCLUSTERS } from "./qcow2-format.ts";

const MAX_BACKING_NAME = 1023;
const KNOWN_FEATURES = Object.values(Incompatible).reduce<bigint>((all, bit) => all | bit, 0n);

/** What the first cluster of a qcow2 file said when the file was opened. */
export interface Layout {
  readonly header: ValueOf<typeof qcow.Header>;
  readonly v3: ValueOf<typeof qcow.HeaderV3> | undefined;
  /** The content of each header extension, by type. */
  readonly extensions: ReadonlyMap<number, Uint8Array>;
  readonly backingName: string | undefined;
  readonly clusterSize: number;
  /** Each L2 entry has two bitmaps, with a bit for each subcluster. */
  readonly extended: boolean;
  /** How many bytes an L2 entry has. */
  readonly entrySize: number;
  /** How much of the disk one L2 table covers. */
  readonly tableSpan: number;
  readonly zstd: boolean;
  /** The clusters are in a data file, each at its offset in the disk. */
  readonly external: boolean;
}

function readExtensions(source: ByteSource, bytes: Uint8Array, at: number): Map<number, Uint8Array> {
  const extensions = new Map<number, Uint8Array>();
  while (at + qcow.Extension.size <= bytes.length) {
    const { type, length } = qcow.Extension.read(bytes, at);
    if (type === qcow.ExtensionType.END) break;
    at += qcow.Extension.size;
    if (at + length > bytes.length) throw damaged(source, "a header extension is too long");
    extensions.set(type, bytes.slice(at, at + length));
    at += alignUp(length, 8);
  }
  return extensions;
}

export async function readLayout(source: ByteSource): Promise<Layout> {
  const header = qcow.Header.read(await readPart(source, 0, qcow.Header.size, "its qcow2 header"));
  const { version, clusterBits, backingOffset, backingLength } = header;
  if (version !== 2 && version !== 3) throw unsupported(source, `is in qcow format, version ${version}`);
  if (header.encryption !== 0) throw unsupported(source, "is an encrypted qcow2");
  if (clusterBits < 9 || clusterBits > 21) throw damaged(source, `its clusters have 2^${clusterBits} bytes`);

  const clusterSize = 2 ** clusterBits;
  const firstCluster = await readPart(source, 0, clusterSize, "its qcow2 header");
  const v3 = version === 3 ? qcow.HeaderV3.read(firstCluster, qcow.Header.size) : undefined;
  const features = v3?.incompatible ?? 0n;
  const has = (feature: bigint): boolean => (features & feature) !== 0n;
  if (has(~KNOWN_FEATURES)) throw unsupported(source, `needs the qcow2 features ${hex(features & ~KNOWN_FEATURES)}`);
  if (has(Incompatible.CORRUPT)) throw damaged(source, "it is marked as corrupt; qemu-img check -r all may repair it");
  const compression = v3 && has(Incompatible.COMPRESSION) ? v3.compression : qcow.Compression.ZLIB;
  if (compression > qcow.Compression.ZSTD) throw unsupported(source, `uses compression type ${compression}`);
  const extended = has(Incompatible.EXTENDED_L2);
  if (extended && clusterSize < 512 * SUBCLUSTERS) throw damaged(source, "its subclusters are too small");

  // The backing file's name must not lie among the header's fields or in a data cluster, where writing the image would change it.
  const headerLength = v3?.headerLength ?? qcow.Header.size;
  if (v3 && headerLength < qcow.Header.size + qcow.HeaderV3.offsets.compression) throw damaged(source, "its qcow2 header is too short");
  const backing = backingOffset ? firstCluster.subarray(backingOffset, backingOffset + backingLength) : undefined;
  if (backing && (backingOffset < headerLength || backingLength > Math.min(backing.length, MAX_BACKING_NAME))) {
    throw damaged(source, "its backing name is too long, or in the wrong place");
  }

  const entrySize = extended ? 2 * ENTRY_SIZE : ENTRY_SIZE;
  return {
    header,
    v3,
    extensions: readExtensions(source, firstCluster.subarray(0, backingOffset || undefined), headerLength),
    backingName: backing?.length ? new TextDecoder().decode(backing) : undefined,
    clusterSize,
    extended,
    entrySize,
    tableSpan: (clusterSize / entrySize) * clusterSize,
    zstd: compression === qcow.Compression.ZSTD,
    external: has(Incompatible.DATA_FILE),
  };
}
