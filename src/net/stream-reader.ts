import { concatBytes } from "../base/wire.ts";

const LINE_FEED = 10;

/** Reads a stream by lines and by counts. All methods but `hasMore` reject if the stream ends too soon. */
export class StreamReader {
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  #rest: Uint8Array = new Uint8Array(0);

  constructor(stream: ReadableStream<Uint8Array>) {
    this.#reader = stream.getReader();
  }

  async hasMore(): Promise<boolean> {
    while (this.#rest.length === 0) {
      const { value } = await this.#reader.read();
      if (!value) return false;
      this.#rest = value;
    }
    return true;
  }

  /** The next byte, once `hasMore` has found one. It stays unread. */
  peek(): number | undefined {
    return this.#rest[0];
  }

  /** Gives at least one byte. */
  async upTo(count: number): Promise<Uint8Array> {
    if (!(await this.hasMore())) throw new Error("the connection has ended in the middle of a message");
    const part = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(part.length);
    return part;
  }

  async exactly(count: number): Promise<Uint8Array> {
    const parts: Uint8Array[] = [];
    for (let left = count; left > 0; left -= parts.at(-1)!.length) parts.push(await this.upTo(left));
    return concatBytes(parts);
  }

  /** Gives a line without its end, with one character for each byte. */
  async line(maxLength: number): Promise<string> {
    let line = "";
    while (!line.endsWith("\n")) {
      if (line.length >= maxLength) throw new Error(`a line has more than ${maxLength} bytes`);
      await this.hasMore();
      line += String.fromCharCode(...(await this.upTo(Math.min(this.#rest.indexOf(LINE_FEED) + 1 || Infinity, maxLength))));
    }
    return line.replace(/\r?\n$/, "");
  }

  /** Drops all further data. */
  cancel(): Promise<void> {
    return this.#reader.cancel().catch(() => undefined);
  }
}
