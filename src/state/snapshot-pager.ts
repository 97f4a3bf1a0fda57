import { freeBuffer } from "../base/free.ts";
import { hex } from "../base/inspect.ts";
import { checkState } from "../base/saved-state.ts";
import { MiB } from "../base/size.ts";
import { PageStates } from "../memory/page-states.ts";
import { Pager } from "../memory/pager.ts";
import { publishedRegions } from "../memory/regions.ts";
import { type Span, spansOf, unpackPages } from "./pages.ts";
import type { SnapshotReader } from "./snapshot-reader.ts";
import type { Chunk, Pages } from "./snapshot_pb.ts";

/** At most this many bytes of checked records wait to be unpacked. Further records are unpacked as they are read. */
const MAX_HELD = 256 * MiB;
/** Reads are made in parallel, because each is a round trip to another process or to a server. */
const READS_AT_ONCE = 16;

interface Absent {
  readonly span: Span;
  readonly chunk: Chunk;
  /** Set once the chunk has been read and checked. */
  pages?: Pages;
}

/** Reads and checks the first chunks, up to `MAX_HELD`. This can start before guest memory exists. */
export async function readAhead(reader: SnapshotReader): Promise<Pages[]> {
  const { chunks, chunksStart } = reader.index;
  const ahead: Pages[] = [];
  while (ahead.length < chunks.length && chunks[ahead.length]!.position - chunksStart < MAX_HELD) {
    ahead.push(...(await Promise.all(chunks.slice(ahead.length, ahead.length + READS_AT_ONCE).map((chunk) => reader.chunk(chunk)))));
  }
  return ahead;
}

/** Fills guest memory from a snapshot, each 2 MiB when it is first used. It needs a thread of its own. */
export class SnapshotPager {
  readonly #shared: SharedArrayBuffer;
  readonly #reader: SnapshotReader;
  readonly #pager: Pager;
  readonly #states: PageStates;
  readonly #absent = new Set<Absent>();

  /** The pager takes over the reader. From now on, a thread that uses an absent page blocks until `serve` loads it. */
  constructor(shared: SharedArrayBuffer, reader: SnapshotReader) {
    this.#shared = shared;
    this.#reader = reader;
    this.#states = new PageStates(shared);
    this.#pager = new Pager(shared, (offset) => this.#load(this.#at(offset)));
    const spans = new Map(spansOf({ regions: publishedRegions(shared) }).map((span) => [span.gpa, span]));
    for (const chunk of reader.index.chunks) {
      const span = spans.get(Number(chunk.gpa));
      checkState(span, `the address of a page, ${hex(chunk.gpa)}`);
      spans.delete(span.gpa);
      this.#absent.add({ span, chunk });
      this.#pager.markAbsent(span.offset, span.length);
    }
  }

  /** Takes what `readAhead` gave and loads the other chunks, after which the file is not needed. Call it before `serve`. */
  async readAll(ahead: readonly Pages[] = []): Promise<void> {
    for (const [index, absent] of [...this.#absent].entries()) {
      absent.pages = ahead[index];
      if (!absent.pages) await this.#load(absent);
    }
  }

  async serve(): Promise<void> {
    if (this.#absent.size > 0) await this.#pager.serve();
    await this.#reader.close();
  }

  async loadAll(): Promise<void> {
    for (const absent of this.#absent) await this.#load(absent);
  }

  #at(offset: number): Absent | undefined {
    for (const absent of this.#absent) if (offset >= absent.span.offset && offset < absent.span.offset + absent.span.length) return absent;
    return undefined;
  }

  async #load(absent: Absent | undefined): Promise<void> {
    if (!absent) return;
    const pages = absent.pages ?? (await this.#reader.chunk(absent.chunk));
    // Another caller may have loaded it meanwhile, and the guest changed it since.
    if (!this.#absent.has(absent)) return;
    const { offset, length } = absent.span;
    unpackPages(pages, (distance, bytes) => {
      checkState(distance + bytes.length <= length, "the address of a page");
      new Uint8Array(this.#shared, offset + distance, bytes.length).set(bytes);
      this.#states.markLoaded(offset + distance, bytes.length);
    });
    if (pages.data?.encoding.value) freeBuffer(pages.data.encoding.value);
    this.#absent.delete(absent);
    this.#pager.markPresent(offset, length);
    if (this.#absent.size === 0) this.#pager.close();
  }
}
