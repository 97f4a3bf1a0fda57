// A volume behind a web server. A call or an answer is the length of some JSON, the JSON, and raw bytes.
import { ConfigError, errorMessage } from "../base/errors.ts";
import { concatBytes, struct, u32 } from "../base/wire.ts";
import { fetchFromSite } from "../disk/http/site-token.ts";
import { VolumeError } from "./linux.ts";
import { remoteVolume, type VolumeAnswer, type VolumeCall } from "./remote.ts";
import type { Volume } from "./volume.ts";

/** Tells one client's open files from another's. */
export const CLIENT_HEADER = "x-tabvisor-client";
const TIMEOUT_MS = 60_000;

const Prefix = struct("volume message", { length: u32 });

/** A value that JSON cannot hold is encoded as an object with one of these keys. */
interface Special {
  $bigint?: string;
  $number?: string;
  $bytes?: [start: number, end: number];
}

export function encodeMessage(message: object): Uint8Array<ArrayBuffer> {
  const blocks: Uint8Array[] = [];
  let end = 0;
  const json = JSON.stringify(message, (_, value: unknown): unknown => {
    if (typeof value === "bigint") return { $bigint: `${value}` };
    if (value === Infinity) return { $number: `${value}` };
    if (!(value instanceof Uint8Array)) return value;
    blocks.push(value);
    return { $bytes: [end, (end += value.length)] };
  });
  const text = new TextEncoder().encode(json);
  return concatBytes([Prefix.encode({ length: text.length }), text, ...blocks]) as Uint8Array<ArrayBuffer>;
}

export function decodeMessage(body: Uint8Array): unknown {
  const blocksAt = Prefix.size + Prefix.read(body).length;
  return JSON.parse(new TextDecoder().decode(body.subarray(Prefix.size, blocksAt)), (_, value: Special | null): unknown => {
    if (value?.$bigint) return BigInt(value.$bigint);
    if (value?.$number) return Number(value.$number);
    if (value?.$bytes) return body.subarray(blocksAt + value.$bytes[0], blocksAt + value.$bytes[1]);
    // No call takes a null, so it is an argument that was left out.
    return value ?? undefined;
  });
}

export async function httpVolume(url: string, readOnly: boolean): Promise<Volume> {
  const headers = { [CLIENT_HEADER]: crypto.randomUUID() };
  const send = async (call: VolumeCall): Promise<VolumeAnswer> => {
    try {
      const signal = AbortSignal.timeout(TIMEOUT_MS);
      const response = await fetchFromSite(url, { method: "POST", headers, body: encodeMessage(call), signal });
      if (!response.ok) throw new Error(`HTTP status ${response.status}`);
      return decodeMessage(new Uint8Array(await response.arrayBuffer())) as VolumeAnswer;
    } catch (error) {
      throw new VolumeError("EIO", `the folder's server has failed: ${errorMessage(error)}`);
    }
  };
  const volume = remoteVolume(send, readOnly);
  await volume.lstat([]).catch((error: unknown) => {
    throw new ConfigError(`cannot open a served folder: ${errorMessage(error)}`, { cause: error });
  });
  return volume;
}
