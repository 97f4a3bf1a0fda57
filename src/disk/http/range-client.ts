import { errorMessage } from "../../base/errors.ts";
import { formatSize, GiB, MiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";

/** What a server that cannot send ranges may send whole. */
const MAX_WHOLE_SIZE = 2 * GiB;
/** A download is handed to the host in parts of this size, which a browser can move out of memory. */
const BLOB_PART_SIZE = 16 * MiB;

export interface RetryPolicy {
  /** The wait before each further attempt. */
  readonly delaysMs: readonly number[];
  /** An attempt that receives nothing for this long has failed. */
  readonly stallMs: number;
  /** After the last attempt, reads fail at once for this long. A guest's queue and its own retries would take minutes. */
  readonly restMs: number;
}

export const DEFAULT_RETRY: RetryPolicy = { delaysMs: [100, 400, 1500], stallMs: 8000, restMs: 1000 };

/** Trying again would not help. */
class PermanentError extends Error {}

/** The file as a whole, because the server does not send usable ranges of it. */
export interface WholeFile {
  readonly whole: Blob;
}

export interface FilePart {
  /** The server may send fewer than were asked for. */
  readonly bytes: Uint8Array;
  readonly fileSize: number;
}

type Receive = (take: (chunk: Uint8Array) => void) => Promise<void>;
type UseResponse<Result> = (response: Response, receive: Receive) => Promise<Result>;

/** Node's "fetch failed" keeps the useful part in its cause. */
export function fetchReason(error: unknown): string {
  return errorMessage(error instanceof Error && error.cause instanceof Error ? error.cause : error);
}

function stampOf({ headers }: Response): string | undefined {
  // Servers weaken or suffix the tag of a reply that they compress.
  const tag = headers.get("ETag")?.replace(/^W\/|-(gzip|br|zstd)(?="$)/g, "");
  const modified = headers.get("Last-Modified");
  return tag ? `ETag: ${tag}` : modified ? `Last-Modified: ${modified}` : undefined;
}

/** Fetches parts of one version of one file. */
export class RangeClient {
  /** Of the first reply. Conditional requests are not used, because across origins they need a preflight. */
  stamp: string | undefined;
  readonly retry: RetryPolicy;
  readonly #url: string;
  readonly #attempts = new Set<AbortController>();
  #closed = false;
  #fileSize: number | undefined;

  constructor(url: string, retry: RetryPolicy) {
    this.#url = url;
    this.retry = retry;
  }

  /** Nothing if the reply is not those bytes, in which case only `fetchWhole` will do. */
  fetchRange(offset: number, length: number): Promise<FilePart | WholeFile | undefined> {
    const headers = { Range: `bytes=${offset}-${offset + length - 1}` };
    return this.#request({ headers }, async (response, receive) => {
      const first = this.#fileSize === undefined;
      if (response.status === 416) {
        if (first) return { whole: new Blob() };
        throw this.#changed();
      }
      if (response.status !== 206) return first ? this.#receiveWhole(response, receive) : undefined;
      const range = response.headers.get("Content-Range");
      const [, start, end, total] = /^bytes (\d+)-(\d+)\/(\d+|\*)$/.exec(range ?? "") ?? [];
      // A page sees that header from another origin only if the server exposes it.
      const fileSize = this.#checkSize(Number(total) || (this.#fileSize ?? (await this.#fetchSize())));
      const expected = range === null ? Math.min(length, fileSize - offset) : Number(end) - offset + 1;
      if ((range !== null && Number(start) !== offset) || !(expected > 0 && expected <= length)) {
        throw new PermanentError(`the server answered ${headers.Range} with ${range}`);
      }
      // A server that compresses may send a range of the compressed file, which does not decode to that length.
      const compressed = (response.headers.get("Content-Encoding") ?? "identity") !== "identity";
      try {
        return { bytes: await receiveExactly(receive, expected), fileSize };
      } catch (error) {
        if (!compressed || !first) throw error;
        this.#fileSize = undefined;
        return undefined;
      }
    });
  }

  fetchWhole(): Promise<WholeFile> {
    return this.#request({}, (response, receive) => this.#receiveWhole(response, receive));
  }

  close(): void {
    this.#closed = true;
    for (const attempt of this.#attempts) attempt.abort();
  }

  #fetchSize(): Promise<number> {
    return this.#request({ method: "HEAD" }, async ({ headers }) => {
      const size = Number(headers.get("Content-Length"));
      if (size > 0) return size;
      throw new PermanentError("the server does not tell the file's size: it must expose the header Content-Range");
    });
  }

  async #receiveWhole(response: Response, receive: Receive): Promise<WholeFile> {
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
    this.#checkSize(size);
    return { whole: new Blob([...parts, ...chunks]) };
  }

  #checkSize(size: number): number {
    if (!Number.isSafeInteger(size)) throw new PermanentError("the server gives an impossible size");
    if (size !== (this.#fileSize ??= size)) throw this.#changed();
    return size;
  }

  #changed(): PermanentError {
    return new PermanentError("the file changed on the server while in use");
  }

  async #request<Result>(init: RequestInit, use: UseResponse<Result>): Promise<Result> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#attempt(init, use);
      } catch (error) {
        const delay = this.retry.delaysMs[attempt];
        if (error instanceof PermanentError) throw error;
        if (delay === undefined || this.#closed) throw new Error(fetchReason(error), { cause: error });
        await new Promise((resolve) => setTimeout(resolve, delay));
      }
    }
  }

  async #attempt<Result>(init: RequestInit, use: UseResponse<Result>): Promise<Result> {
    if (this.#closed) throw new PermanentError("the disk is closed");
    const attempt = new AbortController();
    let timer: ReturnType<typeof setTimeout> | undefined;
    const expectProgress = (): void => {
      clearTimeout(timer);
      timer = setTimeout(() => attempt.abort(new Error("the server does not answer")), this.retry.stallMs);
    };
    this.#attempts.add(attempt);
    try {
      expectProgress();
      // A browser's cache would take ranges one at a time, and could mix versions of the file.
      const response = await fetch(this.#url, { ...init, cache: "no-store", signal: attempt.signal });
      this.#checkResponse(response);
      return await use(response, async (take) => {
        const reader = response.body?.getReader();
        for (let next = await reader?.read(); next && !next.done; next = await reader?.read()) {
          expectProgress();
          take(next.value);
        }
      });
    } finally {
      clearTimeout(timer);
      this.#attempts.delete(attempt);
      attempt.abort();
    }
  }

  #checkResponse(response: Response): void {
    const { ok, status, statusText } = response;
    if (status === 416) return;
    if (!ok) {
      const transient = status >= 500 || status === 408 || status === 429;
      throw new (transient ? Error : PermanentError)(`the server answered ${status} ${statusText}`);
    }
    const stamp = stampOf(response);
    if (this.#fileSize === undefined) this.stamp = stamp;
    else if (stamp && this.stamp && stamp !== this.stamp) throw this.#changed();
  }
}

async function receiveExactly(receive: Receive, length: number): Promise<Uint8Array> {
  const chunks: Uint8Array[] = [];
  let received = 0;
  await receive((chunk) => {
    chunks.push(chunk);
    received += chunk.length;
    if (received > length) throw new Error(`the server sent more than the ${length} bytes of a range`);
  });
  if (received < length) throw new Error(`the server sent ${received} bytes of a range of ${length}`);
  return concatBytes(chunks);
}
