import { ConfigError, errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { KiB, MiB } from "../../base/size.ts";
import { withoutSecrets } from "../../base/url.ts";
import { BufferCursor, scatter, totalLength } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { LoadCache } from "../load-cache.ts";
import { blobSource, readOnlySource } from "../sources.ts";
import { choiceOf } from "./copy.ts";
import { DEFAULT_RETRY, RangeClient } from "./range-client.ts";

const log = logger("disk");

const BLOCK_SIZE = 64 * KiB;
/** The cache is only for blocks that were read ahead, since a guest keeps what it has read in its own cache. */
const CACHED_BLOCKS = (32 * MiB) / BLOCK_SIZE;
const MAX_BLOCKS_PER_REQUEST = (4 * MiB) / BLOCK_SIZE;
/** This many sequential streams are tracked, because a guest reads several files at once. */
const TRACKED_STREAMS = 8;
/** Browsers open only this many connections to a server. A further request would wait for one, and could time out. */
const MAX_REQUESTS = 6;

/** Reads that follow one another. */
interface Stream {
  readonly start: number;
  end: number;
}

class BlockReader {
  readonly #name: string;
  readonly #client: RangeClient;
  readonly #size: number;
  readonly #blocks = new LoadCache<Uint8Array>(CACHED_BLOCKS);
  readonly #streams: Stream[] = [];
  readonly #waiting: (() => void)[] = [];
  #requests = 0;
  #failure: { error: unknown; until: number } | undefined;
  /** Set once the server has stopped sending ranges. */
  #whole: Promise<ByteSource> | undefined;

  constructor(name: string, client: RangeClient, size: number, start: Uint8Array) {
    this.#name = name;
    this.#client = client;
    this.#size = size;
    if (start.length === Math.min(size, BLOCK_SIZE)) void this.#blocks.get(0, async () => start);
  }

  async read(offset: number, buffers: readonly Uint8Array[]): Promise<void> {
    const end = offset + totalLength(buffers);
    const first = Math.floor(offset / BLOCK_SIZE);
    const limit = Math.ceil(end / BLOCK_SIZE);
    const wanted = this.#request(first, limit);
    this.#readAhead(offset, end);
    const cursor = new BufferCursor(buffers);
    try {
      for (const block of await Promise.all(wanted)) {
        const bytes = block.subarray(offset % BLOCK_SIZE, (offset % BLOCK_SIZE) + end - offset);
        scatter(bytes, cursor.take(bytes.length));
        offset += bytes.length;
      }
    } catch (error) {
      throw new Error(`cannot read ${this.#name}: ${errorMessage(error)}`, { cause: error });
    }
  }

  /** Stays ahead of a stream by as much as it has read, so that scattered reads cost nothing extra. */
  #readAhead(offset: number, end: number): void {
    const stream = this.#streams.find((candidate) => candidate.end === offset);
    if (!stream) {
      if (this.#streams.push({ start: offset, end }) > TRACKED_STREAMS) this.#streams.shift();
      return;
    }
    stream.end = end;
    const ahead = Math.min(Math.floor((end - stream.start) / BLOCK_SIZE), MAX_BLOCKS_PER_REQUEST);
    const next = Math.ceil(end / BLOCK_SIZE);
    // Wait until half of the window is used up, so that each request is large.
    if (this.#blocks.has(next + (ahead >> 1))) return;
    void this.#request(next, Math.min(next + ahead, Math.ceil(this.#size / BLOCK_SIZE)));
  }

  /** Each run of blocks that are missing is one request. */
  #request(first: number, limit: number): Promise<Uint8Array>[] {
    const blocks: Promise<Uint8Array>[] = [];
    let run: { first: number; limit: number; bytes: Promise<Uint8Array> } | undefined;
    for (let block = first; block < limit; block++) {
      const load = async (): Promise<Uint8Array> => {
        if (!run || block >= run.limit) {
          let next = block + 1;
          while (next < limit && next - block < MAX_BLOCKS_PER_REQUEST && !this.#blocks.has(next)) next++;
          const length = Math.min(next * BLOCK_SIZE, this.#size) - block * BLOCK_SIZE;
          run = { first: block, limit: next, bytes: this.#fetchInTurn(block * BLOCK_SIZE, length) };
        }
        const at = (block - run.first) * BLOCK_SIZE;
        return (await run.bytes).slice(at, at + BLOCK_SIZE);
      };
      blocks.push(this.#blocks.get(block, load));
    }
    return blocks;
  }

  async #fetchInTurn(offset: number, length: number): Promise<Uint8Array> {
    if (this.#requests === MAX_REQUESTS) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    else this.#requests++;
    try {
      if (this.#failure && performance.now() < this.#failure.until) throw this.#failure.error;
      return await this.#fetch(offset, length).catch((error: unknown) => {
        this.#failure = { error, until: performance.now() + this.#client.retry.restMs };
        throw error;
      });
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#requests--;
    }
  }

  async #fetch(offset: number, length: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length;) {
      const part = this.#whole ? undefined : await this.#client.fetchRange(offset + done, length - done);
      if (!part || "whole" in part) return readBytes(await this.#wholeFile(), offset, length);
      bytes.set(part.bytes, done);
      done += part.bytes.length;
    }
    return bytes;
  }

  async #wholeFile(): Promise<ByteSource> {
    try {
      return await (this.#whole ??= this.#client.fetchWhole().then(({ whole }) => blobSource(whole, this.#name)));
    } catch (error) {
      this.#whole = undefined;
      throw error;
    }
  }
}

/** A read-only file that is fetched by ranges as it is read, or whole if the server cannot send ranges. */
export async function openHttpSource(url: string, retry = DEFAULT_RETRY): Promise<ByteSource> {
  const name = withoutSecrets(url);
  if (!URL.canParse(url)) throw new ConfigError(`"${name}" is not a URL`);
  const client = new RangeClient(url, retry);
  try {
    const first = (await client.fetchRange(0, BLOCK_SIZE)) ?? (await client.fetchWhole());
    const version = { stamp: client.stamp, choice: choiceOf(url) };
    if ("whole" in first) {
      if (first.whole.size > BLOCK_SIZE) log.info(`the server of ${name} does not send ranges, so all of it was fetched`);
      return { ...blobSource(first.whole, name), ...version };
    }
    const reader = new BlockReader(name, client, first.fileSize, first.bytes);
    return readOnlySource({
      name,
      size: first.fileSize,
      ...version,
      remote: true,
      read: (offset, buffers) => reader.read(offset, buffers),
      close: () => client.close(),
    });
  } catch (error) {
    throw new ConfigError(`cannot open ${name}: ${errorMessage(error)}`, { cause: error });
  }
}
