import { ConfigError, errorMessage } from "../base/errors.ts";
import { scatter, totalLength } from "../disk/buffers.ts";
import type { ByteSource } from "../disk/byte-source.ts";

/** A server that stops answering becomes a disk error. Otherwise it would hold up a reset or a stop forever. */
const RANGE_TIMEOUT_MS = 30_000;

export function isHttp(location: string): boolean {
  return /^https?:\/\//i.test(location);
}

/** Node's "fetch failed" keeps the useful part in its cause. */
export function fetchReason(error: unknown): string {
  return errorMessage(error instanceof Error && error.cause instanceof Error ? error.cause : error);
}

export async function fetchOk(url: string, init: RequestInit): Promise<Response> {
  const response = await fetch(url, init);
  if (response.ok) return response;
  await response.body?.cancel();
  throw new Error(`the server answered ${response.status} ${response.statusText}`);
}

/** The bytes of a range, and the size of the whole file. */
async function fetchRange(url: string, offset: number, length: number): Promise<[Uint8Array, number]> {
  const range = `${offset}-${offset + length - 1}`;
  const headers = { Range: `bytes=${range}` };
  const response = await fetchOk(url, { headers, signal: AbortSignal.timeout(RANGE_TIMEOUT_MS) });
  const [, sent, size] = /^bytes (\d+-\d+)\/(\d+)$/.exec(response.headers.get("Content-Range") ?? "") ?? [];
  if (response.status !== 206 || sent !== range) {
    await response.body?.cancel();
    throw new Error("the server does not send byte ranges");
  }
  const bytes = new Uint8Array(await response.arrayBuffer());
  if (bytes.length !== length) throw new Error(`the server sent ${bytes.length} bytes of a range of ${length}`);
  return [bytes, Number(size)];
}

/** A read-only file that is fetched by ranges as it is read. */
export async function openHttpSource(url: string): Promise<ByteSource> {
  const [, size] = await fetchRange(url, 0, 1).catch((error: unknown) => {
    throw new ConfigError(`cannot open ${url}: ${fetchReason(error)}`, { cause: error });
  });
  return {
    name: url,
    size,
    writable: false,
    async read(offset, buffers) {
      const length = totalLength(buffers);
      if (length === 0) return;
      const [bytes, sizeNow] = await fetchRange(url, offset, length);
      if (sizeNow !== size) throw new Error(`${url} changed while in use`);
      scatter(bytes, buffers);
    },
    write() {
      throw new Error(`${url} is read-only`);
    },
    flush() {},
    close() {},
  };
}
