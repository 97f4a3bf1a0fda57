import { sha256, sha256Hex } from "../base/sha256.ts";
import { KiB, MiB } from "../base/size.ts";
import { isUrl } from "../base/url.ts";
import { concatBytes } from "../base/wire.ts";
import { type ByteSource, readBytes } from "./byte-source.ts";
import { type Identity, MAX_RECORDED_NAME } from "./identity.ts";

/** A local file up to this size is hashed whole, so that a copy passes and any change shows. */
const WHOLE_HASH_LIMIT = 256 * MiB;
const HASH_STEP = 4 * MiB;
/** A URL up to this long is recorded whole, so that a layer can lead back to its base. */
const MAX_RECORDED_URL = 400;
const SAMPLES = 5;
const SAMPLE_SIZE = 4 * KiB;

async function hashParts(source: ByteSource, offsets: readonly number[], length: number): Promise<string> {
  const hashes: Uint8Array[] = [];
  for (const offset of offsets) {
    hashes.push(await sha256(await readBytes(source, offset, Math.min(length, source.size - offset))));
  }
  return (await sha256Hex(concatBytes(hashes))).slice(0, 32);
}

export async function identifyFile(source: ByteSource): Promise<Identity[number]> {
  const { name, size, stamp, choice } = source;
  const last = Math.max(size - SAMPLE_SIZE, 0);
  const places = Array.from({ length: SAMPLES }, (_, index) => Math.floor((last * index) / (SAMPLES - 1)));
  const recorded = isUrl(name) && name.length <= MAX_RECORDED_URL ? name : name.slice(-MAX_RECORDED_NAME);
  const identity = { name: recorded, size, stamp, choice, sample: await hashParts(source, places, SAMPLE_SIZE) };
  if (source.remote || size > WHOLE_HASH_LIMIT) return identity;
  const steps = Array.from({ length: Math.ceil(size / HASH_STEP) }, (_, index) => index * HASH_STEP);
  return { ...identity, whole: await hashParts(source, steps, HASH_STEP) };
}
