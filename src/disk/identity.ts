import * as z from "zod";
import { KiB, MiB } from "../base/size.ts";
import { concatBytes } from "../base/wire.ts";
import { type ByteSource, readBytes } from "./byte-source.ts";

/** A local file up to this size is hashed whole, so that a copy passes and any change shows. */
const WHOLE_HASH_LIMIT = 256 * MiB;
const HASH_STEP = 4 * MiB;
const SAMPLES = 5;
const SAMPLE_SIZE = 4 * KiB;

export const Identity = z.array(
  z.object({
    /** Only for messages: a file may move. */
    name: z.string(),
    size: z.number(),
    /** A hash of a few places. */
    sample: z.string(),
    /** A hash of everything. */
    whole: z.string().optional(),
    /** See `ByteSource`. It decides where `whole` cannot. */
    stamp: z.string().optional(),
  }),
);

/** Plain data that names a disk's content: an entry for each file, from the top down. */
export type Identity = z.infer<typeof Identity>;

async function sha256(bytes: Uint8Array): Promise<Uint8Array> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", bytes as Uint8Array<ArrayBuffer>));
}

async function hashParts(source: ByteSource, offsets: readonly number[], length: number): Promise<string> {
  const hashes: Uint8Array[] = [];
  for (const offset of offsets) {
    hashes.push(await sha256(await readBytes(source, offset, Math.min(length, source.size - offset))));
  }
  const hash = await sha256(concatBytes(hashes));
  return Array.from(hash.subarray(0, 16), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

export async function identifyFile(source: ByteSource): Promise<Identity[number]> {
  const { name, size, stamp } = source;
  const last = Math.max(size - SAMPLE_SIZE, 0);
  const places = Array.from({ length: SAMPLES }, (_, index) => Math.floor((last * index) / (SAMPLES - 1)));
  const identity = { name: name.slice(-100), size, stamp, sample: await hashParts(source, places, SAMPLE_SIZE) };
  if (source.remote || size > WHOLE_HASH_LIMIT) return identity;
  const steps = Array.from({ length: Math.ceil(size / HASH_STEP) }, (_, index) => index * HASH_STEP);
  return { ...identity, whole: await hashParts(source, steps, HASH_STEP) };
}

function splitStamp(stamp = ""): [kind: string, value: string] {
  const colon = stamp.indexOf(": ");
  return [stamp.slice(0, Math.max(colon, 0)), stamp.slice(colon + 2)];
}

/** How a disk differs from the one that was recorded, or nothing if it is the same. */
export function identityMismatch(recorded: Identity, actual: Identity): string | undefined {
  for (const [index, now] of actual.entries()) {
    const then = recorded[index];
    if (!then) break;
    if (now.size !== then.size) return `${now.name} has ${now.size} bytes, and ${then.name} had ${then.size}`;
    const hashed = now.whole !== undefined && then.whole !== undefined;
    if (now.sample !== then.sample || (hashed && now.whole !== then.whole)) {
      return `the content of ${now.name} is not what ${now.name === then.name ? "it" : then.name} held`;
    }
    const [kind, value] = splitStamp(now.stamp);
    const [oldKind, oldValue] = splitStamp(then.stamp);
    if (!hashed && kind === oldKind && value !== oldValue) {
      return `the ${kind} of ${now.name} is ${value}, and was ${oldValue}`;
    }
  }
  if (actual.length === recorded.length) return undefined;
  return `it is made of ${actual.length} files, and was made of ${recorded.length}`;
}
