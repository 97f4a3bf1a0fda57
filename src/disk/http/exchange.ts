// Single attempts to get part or all of a file from one URL.
import { formatSize, GiB, MiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import { fetchFile, PermanentError, refusalOf } from "./request.ts";

/** A server that cannot send ranges may send a whole file of up to this size. */
const MAX_WHOLE_SIZE = 2 * GiB;
/** A download is handed to the host in parts of this size, which a browser can move out of memory. */
const BLOB_PART_SIZE = 16 * MiB;
/** A range that ends here reaches the end of any file, and the server cuts it off there. */
const BEYOND_ANY_FILE = 2 ** 50;

/** A reply that is either a success or a refusal of the range. */
export interface Reply {
  readonly response: Response;
  /** Where the redirects have ended. */
  readonly url: string;
  receive(take: (chunk: Uint8Array) => void): Promise<void>;
}

export interface ByteRange {
  readonly offset: number;
  readonly length: number;
}

/** Sends a GET, and ends the reply once `use` is done with it. There is no HEAD, because a signature is good for one method. */
export type Exchange = <Result>(url: string, range: ByteRange | undefined, use: (reply: Reply) => Promise<Result>) => Promise<Result>;

export function rangeHeader({ offset, length }: ByteRange): string {
  return `bytes=${offset}-${offset + length - 1}`;
}

/** An attempt fails once it has received nothing for `stallMs`. */
export function exchanger(stallMs: number, closed: AbortSignal): Exchange {
  const attempts = new Set<AbortController>();
  closed.addEventListener("abort", () => attempts.forEach((attempt) => attempt.abort(closed.reason)));
  return async (url, range, use) => {
    closed.throwIfAborted();
    const attempt = new AbortController();
    let timer: ReturnType<typeof setTimeout> | undefined;
    const expectProgress = (): void => {
      clearTimeout(timer);
      timer = setTimeout(() => attempt.abort(new Error("the server does not answer")), stallMs);
    };
    attempts.add(attempt);
    try {
      expectProgress();
      // The browser's cache is bypassed, because it would fetch ranges one at a time, and could mix versions of the file.
      const response = await fetchFile(url, { headers: range && { Range: rangeHeader(range) }, cache: "no-store", signal: attempt.signal });
      if (!response.ok && response.status !== 416) throw refusalOf(response);
      const receive: Reply["receive"] = async (take) => {
        const reader = response.body?.getReader();
        for (let next = await reader?.read(); next && !next.done; next = await reader?.read()) {
          expectProgress();
          take(next.value);
        }
      };
      return await use({ response, url: response.redirected ? response.url : url, receive });
    } finally {
      clearTimeout(timer);
      attempts.delete(attempt);
      attempt.abort();
    }
  };
}

export async function receiveAtMost({ receive }: Reply, length: number): Promise<Uint8Array> {
  const chunks: Uint8Array[] = [];
  let received = 0;
  await receive((chunk) => {
    chunks.push(chunk);
    received += chunk.length;
    if (received > length) throw new Error(`the server sent more than the ${length} bytes of a range`);
  });
  return concatBytes(chunks);
}

export async function receiveWhole({ response, receive }: Reply): Promise<Blob> {
  const checkLimit = (size: number): void => {
    if (size <= MAX_WHOLE_SIZE) return;
    throw new PermanentError(`the server does not send byte ranges, and the file is over ${formatSize(MAX_WHOLE_SIZE)}`);
  };
  checkLimit(Number(response.headers.get("Content-Length")));
  const parts: Blob[] = [];
  const chunks: Uint8Array<ArrayBuffer>[] = [];
  let size = 0;
  await receive((chunk) => {
    chunks.push(chunk as Uint8Array<ArrayBuffer>);
    size += chunk.length;
    checkLimit(size);
    if (size >= (parts.length + 1) * BLOB_PART_SIZE) parts.push(new Blob(chunks.splice(0)));
  });
  return new Blob([...parts, ...chunks]);
}

/**
 * Finds the size of a file when Content-Range does not give it. A page sees that header from another origin only if the server exposes it.
 * It always sees Content-Length, which is the first guess. A size is right if a request for two bytes, starting at the last one, returns a
 * single byte.
 */
export async function findSize(exchange: Exchange, url: string): Promise<number> {
  const announced = async ({ response }: Reply): Promise<number> => Number(response.headers.get("Content-Length"));
  const count = async (reply: Reply): Promise<number> => (reply.response.status === 416 ? 0 : (await receiveAtMost(reply, 2)).length);
  let guess = (await exchange(url, { offset: 0, length: BEYOND_ANY_FILE }, announced)) || 1;
  for (let [least, most] = [1, BEYOND_ANY_FILE]; least <= most; guess = Math.min(2 * least, Math.floor((least + most) / 2))) {
    const bytes = await exchange(url, { offset: guess - 1, length: 2 }, count);
    if (bytes === 1) return guess;
    if (bytes === 0) most = guess - 1;
    else least = guess + 1;
  }
  throw new PermanentError("the server does not tell the file's size: it must expose the header Content-Range");
}
