import { freeBuffer } from "../../base/free.ts";
import { MiB } from "../../base/size.ts";
import type { ImageSink } from "./writer.ts";

const ZEROS_SIZE = 16 * MiB;
/** A part must be over 32 MiB. Node keeps it on the C library's heap, which may never return a smaller block to the system. */
const PART_SIZE = 33 * MiB;

/** Collects an image as a `Blob`, whose parts a browser can keep out of memory. Its holes all share one part. */
export class BlobSink implements ImageSink {
  readonly #parts: { position: number; blob: Blob }[] = [];
  /** The next part: `#length` bytes that belong at `#start`. */
  readonly #next = new Uint8Array(PART_SIZE);
  #start = 0;
  #length = 0;
  #size = 0;

  write(position: number, bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length;) {
      if (this.#length === PART_SIZE || position + done !== this.#start + this.#length) this.#beginPart(position + done);
      const piece = bytes.subarray(done, done + PART_SIZE - this.#length);
      this.#next.set(piece, this.#length);
      this.#length += piece.length;
      done += piece.length;
    }
  }

  setSize(size: number): void {
    this.#size = size;
  }

  /** Call this once, after everything has been written. */
  toBlob(): Blob {
    this.#beginPart(this.#size);
    freeBuffer(this.#next);
    let zeros: Blob | undefined;
    const blobs: Blob[] = [];
    let end = 0;
    const padTo = (position: number): void => {
      for (; end < position; end += blobs.at(-1)!.size) {
        zeros ??= new Blob([new Uint8Array(ZEROS_SIZE)]);
        blobs.push(zeros.slice(0, position - end));
      }
    };
    for (const { position, blob } of this.#parts.sort((a, b) => a.position - b.position)) {
      padTo(position);
      blobs.push(blob);
      end += blob.size;
    }
    padTo(this.#size);
    return new Blob(blobs, { type: "application/octet-stream" });
  }

  #beginPart(position: number): void {
    if (this.#length > 0) this.#parts.push({ position: this.#start, blob: new Blob([this.#next.subarray(0, this.#length)]) });
    this.#start = position;
    this.#length = 0;
  }
}
