import { MiB } from "../../base/size.ts";
import type { ImageSink } from "./writer.ts";

const ZEROS_SIZE = 16 * MiB;

/** Collects an image as a `Blob`, whose parts a browser can keep out of memory. Its holes all share one part. */
export class BlobSink implements ImageSink {
  readonly #parts: { position: number; blob: Blob }[] = [];
  #size = 0;

  write(position: number, bytes: Uint8Array): void {
    this.#parts.push({ position, blob: new Blob([bytes as Uint8Array<ArrayBuffer>]) });
  }

  setSize(size: number): void {
    this.#size = size;
  }

  toBlob(): Blob {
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
}
