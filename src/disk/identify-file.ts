import { KiB, MiB } from "../base/size.ts";
import { concatBytes } from "../base/wire.ts";
import { type ByteSource, readBytes } from "./byte-source.ts";
import { type Identity, MAX_RECORDED_NAME } from "./identity.ts";

/** A local file up to this size is hashed whole, so that a copy passes and any change shows. */
const WHOLE_HASH_LIMIT = 256 * MiB;
const HASH_STEP = 4 * MiB;
const SAMPLES = 5;
const SAMPLE_SIZE = 4 * KiB;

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
  const { name, size, stamp, choice } = source;
  const last = Math.max(size - SAMPLE_SIZE, 0);
  const places = Array.from({ length: SAMPLES }, (_, index) => Math.floor((last * index) / (SAMPLES - 1)));
  const identity = { name: name.slice(-MAX_RECORDED_NAME), size, stamp, choice, sample: await hashParts(source, places, SAMPLE_SIZE) };
  if (source.remote || size > WHOLE_HASH_LIMIT) return identity;
  const steps = Array.from({ length: Math.ceil(size / HASH_STEP) }, (_, index) => index * HASH_STEP);
  return { ...identity, whole: await hashParts(source, steps, HASH_STEP) };
}
