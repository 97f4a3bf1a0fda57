import { type Copy, copyOf, hasChanged, isSamePlace, mayBeSameVersion, stampOf } from "./copy.ts";
import { type ByteRange, type Exchange, exchanger, findSize, rangeHeader, receiveAtMost, receiveWhole, type Reply } from "./exchange.ts";
import { BusyError, fetchReason, Patience, pause, PermanentError } from "./request.ts";
import { TokenError } from "./site-token.ts";
import { Witnesses } from "./witnesses.ts";

/** How often one attempt asks a redirector for a mirror that has the file which is in use. */
const MAX_MIRRORS = 8;

export interface RetryPolicy {
  /** The wait before each further attempt. */
  readonly delaysMs: readonly number[];
  /** An attempt that receives nothing for this long has failed. */
  readonly stallMs: number;
  /** After the last attempt, reads fail at once for this long. A guest's queue and its own retries would take minutes. */
  readonly restMs: number;
  /** How long one request waits in all for a server that says that it is busy. Those waits do not count as attempts. */
  readonly patienceMs?: number;
}

export const DEFAULT_RETRY: RetryPolicy = { delaysMs: [100, 400, 1500], stallMs: 8000, restMs: 1000 };

/** The file as a whole, because the server does not send usable ranges of it. */
export interface WholeFile {
  readonly whole: Blob;
}

export interface FilePart {
  /** The server may send fewer than were asked for. */
  readonly bytes: Uint8Array;
  readonly fileSize: number;
}

/** The place that the file is being read from. */
interface Source {
  readonly url: string;
  readonly copy: Copy;
}

class ChangedError extends PermanentError {
  override readonly message = "the file changed on the server while in use";
}

class OtherMirrorError extends Error {
  override readonly message = "the file changed on the server, or its mirror has failed and no other is known to have the same file";
}

/**
 * Fetches parts of one version of one file. If its URL redirects, the client stays with the place that it was sent to. It asks
 * the redirector again only when that place fails, as it does when a signature expires.
 *
 * Conditional requests are not used, because across origins they need a preflight.
 */
export class RangeClient {
  /** The stamp of the first reply. */
  stamp: string | undefined;
  readonly retry: RetryPolicy;
  readonly #url: string;
  readonly #closing = new AbortController();
  readonly #exchange: Exchange;
  readonly #witnesses = new Witnesses();
  #source: Source | undefined;
  #fileSize: number | undefined;
  /** The server has asked not to hear from this client before this time. */
  #quietUntil = 0;

  constructor(url: string, retry: RetryPolicy) {
    this.#url = url;
    this.retry = retry;
    this.#exchange = exchanger(retry.stallMs, this.#closing.signal);
  }

  /** Fetches a range. Gives undefined if the reply has other bytes, and the caller must then use `fetchWhole`. */
  fetchRange(offset: number, length: number): Promise<FilePart | WholeFile | undefined> {
    return this.#request({ offset, length }, async (reply) => {
      const { status, headers } = reply.response;
      const first = this.#fileSize === undefined;
      if (status === 416) {
        if (first) return { whole: new Blob() };
        throw new ChangedError();
      }
      if (status !== 206) return first ? this.#receiveWhole(reply) : undefined;
      try {
        const part = await this.#receivePart(reply, { offset, length });
        this.#fileSize = part.fileSize;
        if (first || this.#source?.url !== this.#url) this.#witnesses.add(offset, part.bytes);
        return part;
      } catch (error) {
        // A server that compresses may send a range of the compressed file, which does not decode to that length.
        const compressed = (headers.get("Content-Encoding") ?? "identity") !== "identity";
        if (!compressed || !first) throw error;
        return undefined;
      }
    });
  }

  fetchWhole(): Promise<WholeFile> {
    return this.#request(undefined, (reply) => this.#receiveWhole(reply));
  }

  close(): void {
    this.#closing.abort(new PermanentError("the disk is closed"));
  }

  async #receivePart(reply: Reply, asked: ByteRange): Promise<FilePart> {
    const { offset, length } = asked;
    const range = reply.response.headers.get("Content-Range");
    const [, start, end, total] = /^bytes (\d+)-(\d+)\/(\d+|\*)$/.exec(range ?? "") ?? [];
    const statedSize = Number(total) ? this.#checkSize(Number(total)) : undefined;
    const statedLength = range === null ? undefined : Number(end) - offset + 1;
    if (statedLength !== undefined && (Number(start) !== offset || !(statedLength > 0 && statedLength <= length))) {
      throw new PermanentError(`the server answered ${rangeHeader(asked)} with ${range}`);
    }
    const bytes = await receiveAtMost(reply, statedLength ?? length);
    const fileSize = statedSize ?? this.#fileSize ?? (await findSize(this.#exchange, reply.url));
    const expected = statedLength ?? Math.min(length, fileSize - offset);
    if (bytes.length !== expected) throw new Error(`the server sent ${bytes.length} bytes of a range of ${expected}`);
    return { bytes, fileSize };
  }

  async #receiveWhole(reply: Reply): Promise<WholeFile> {
    const whole = await receiveWhole(reply);
    this.#fileSize = this.#checkSize(whole.size);
    return { whole };
  }

  #checkSize(size: number): number {
    if (!Number.isSafeInteger(size)) throw new PermanentError("the server gives an impossible size");
    if (size !== (this.#fileSize ?? size)) throw new ChangedError();
    return size;
  }

  async #request<Result>(range: ByteRange | undefined, use: (reply: Reply) => Promise<Result>): Promise<Result> {
    const { signal } = this.#closing;
    const patience = new Patience(this.retry.patienceMs);
    for (let failures = 0; ;) {
      while (performance.now() < this.#quietUntil && !signal.aborted) await pause(this.#quietUntil - performance.now(), signal);
      try {
        return await this.#attempt(range, use);
      } catch (error) {
        if (error instanceof PermanentError || error instanceof TokenError) throw error;
        if (error instanceof BusyError) {
          this.#quietUntil = Math.max(this.#quietUntil, performance.now() + patience.nextWait(error));
          continue;
        }
        const delay = this.retry.delaysMs[failures++];
        if (delay === undefined || signal.aborted) throw new Error(fetchReason(error));
        await pause(delay, signal);
      }
    }
  }

  async #attempt<Result>(range: ByteRange | undefined, use: (reply: Reply) => Promise<Result>): Promise<Result> {
    const ask = (url: string): Promise<Result> => this.#exchange(url, range, (reply) => this.#admit(reply).then(() => use(reply)));
    let tried: Source | undefined;
    for (let mirrors = 1; ; mirrors++) {
      // Another request may have found a new place meanwhile.
      const source = this.#fileSize === undefined ? undefined : this.#source;
      if (source && source !== tried && source.url !== this.#url) {
        tried = source;
        try {
          return await ask(source.url);
        } catch (error) {
          if (error instanceof BusyError) throw error;
        }
      }
      try {
        return await ask(this.#url);
      } catch (error) {
        if (!(error instanceof OtherMirrorError) || mirrors === MAX_MIRRORS) throw error;
      }
    }
  }

  /** Makes sure that a reply is of the file that is in use, and has later requests go to where it came from. */
  async #admit({ url, response }: Reply): Promise<void> {
    const copy = copyOf(url, response.headers);
    const known = this.#source;
    if (!known || this.#fileSize === undefined) {
      this.stamp = stampOf(copy, response.redirected);
      this.#source = { url, copy };
    } else if (url === known.url) {
      if (hasChanged(known.copy, copy)) throw new ChangedError();
    } else if (isSamePlace(known.copy, copy) && (copy.tag ?? copy.modified)) {
      // This is usually a new signature, but a redirector may also choose its mirror by the query.
      if (hasChanged(known.copy, copy)) throw new OtherMirrorError();
      this.#source = { url, copy: known.copy };
    } else {
      if (!mayBeSameVersion(known.copy, copy) || !(await this.#hasSameBytes(url))) throw new OtherMirrorError();
      this.#source = { url, copy };
    }
  }

  async #hasSameBytes(url: string): Promise<boolean> {
    for (const { offset, bytes } of this.#witnesses.list) {
      const range = { offset, length: bytes.length };
      const part = await this.#exchange(url, range, async (reply) =>
        reply.response.status === 206 ? this.#receivePart(reply, range) : undefined,
      ).catch((error: unknown) => (error instanceof ChangedError ? undefined : Promise.reject(error)));
      if (!part?.bytes.every((byte, index) => byte === bytes[index])) return false;
    }
    return true;
  }
}
