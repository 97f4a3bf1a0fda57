// Identifies a guest's root image by its content.
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import { workerHost } from "#worker-host";
import { sha256Hex } from "../../base/sha256.ts";
import { KiB, MiB } from "../../base/size.ts";
import { type ByteSource, readBytes } from "../../disk/byte-source.ts";
import { diskSize } from "../../disk/disk.ts";
import { dataExtents } from "../../disk/extents.ts";
import { openImage, openSource } from "../../disk/formats/image.ts";
import { identifyFile } from "../../disk/identify-file.ts";
import { type Identity, identityMismatch } from "../../disk/identity.ts";
import type { ImageFile } from "../../disk/spec.ts";
import type { GuestFile } from "../../guests/manifest.ts";
import { isSmallRoot } from "../../guests/build.ts";

/** What a snapshot or a layer has recorded of the root beneath it. */
export type RootIdentity = Identity[number];

const HASH_STAMP = "SHA-256: ";
const TIME_STAMP = "modification time: ";
const STEP = 1 * MiB;
/** Each kernel module names the release that it was built for. */
const MODULE_RELEASE = /vermagic=(\d[\w.+~-]{0,63}) /;

/** A root's disk has this stamp in place of its file's time or tag, so that any copy of the file has the same identity. */
export function hashStamp({ sha256: hash }: GuestFile): string {
  return HASH_STAMP + hash;
}

export function stampedHash({ stamp }: RootIdentity): string | undefined {
  return stamp?.startsWith(HASH_STAMP) ? stamp.slice(HASH_STAMP.length) : undefined;
}

export async function closing<Source extends ByteSource, Result>(
  opening: Promise<Source>,
  use: (source: Source) => Promise<Result>,
): Promise<Result> {
  const source = await opening;
  return use(source).finally(() => source.close());
}

/** The entry that a manifest would have for the image. */
export function describeRoot(image: ImageFile): Promise<GuestFile> {
  return closing(openSource(image, workerHost.openFile), async (source) => {
    const entry = { file: "root.qcow2", size: source.size };
    if (isSmallRoot(entry)) return { ...entry, sha256: await sha256Hex(await readBytes(source, 0, source.size)) };
    const hash = sha256.create();
    for (let at = 0; at < source.size; at += STEP) hash.update(await readBytes(source, at, Math.min(STEP, source.size - at)));
    return { ...entry, sha256: bytesToHex(hash.digest()) };
  });
}

/**
 * Compares an image with a recorded identity. For a large root the first release recorded only samples and a time, and its builder
 * installed copies of a cached file. So matching samples are accepted, unless the image is newer than that time.
 */
export function compareRoot(image: ImageFile, wanted: RootIdentity): Promise<"same" | "sampled" | "newer" | "different"> {
  return closing(openSource(image, workerHost.openFile), async (source) => {
    if (source.size !== wanted.size) return "different";
    const actual = await identifyFile(source);
    if (identityMismatch([{ ...wanted, stamp: actual.stamp }], [actual])) return "different";
    if (wanted.whole && actual.whole) return "same";
    const timed = wanted.stamp?.startsWith(TIME_STAMP) && actual.stamp?.startsWith(TIME_STAMP);
    return timed && actual.stamp! > wanted.stamp! ? "newer" : "sampled";
  }).catch(() => "different" as const);
}

/** The release of Linux that the image's modules belong to, or "" if it has none. */
export async function moduleRelease(image: ImageFile): Promise<string> {
  const disk = await openImage({ file: image }, workerHost.openFile);
  try {
    for (const { offset, length } of await dataExtents(disk, 0, diskSize(disk))) {
      for (let at = offset; at < offset + length; at += STEP) {
        // The pieces overlap, so that no text is cut in two.
        const bytes = new Uint8Array(Math.min(STEP + 4 * KiB, offset + length - at));
        await disk.read(at / disk.sectorSize, [bytes]);
        const release = MODULE_RELEASE.exec(new TextDecoder().decode(bytes))?.[1];
        if (release) return release;
      }
    }
    return "";
  } finally {
    await disk.close();
  }
}
