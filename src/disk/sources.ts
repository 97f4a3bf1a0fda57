import { scatter, totalLength } from "./buffers.ts";
import type { ByteSource } from "./byte-source.ts";

function readOnlySource(name: string, size: number, read: ByteSource["read"]): ByteSource {
  return {
    name,
    size,
    writable: false,
    read,
    write() {
      throw new Error(`${name} is read-only`);
    },
    flush() {},
    close() {},
  };
}

/** Reads only the slices that are asked for. */
export function blobSource(blob: Blob): ByteSource {
  const name = "name" in blob && typeof blob.name === "string" ? blob.name : "(a Blob)";
  return readOnlySource(name, blob.size, async (offset, buffers) => {
    const length = totalLength(buffers);
    const bytes = new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer());
    if (bytes.length < length) throw new Error(`${name} ends before byte ${offset + length}`);
    scatter(bytes, buffers);
  });
}

export function bytesSource(bytes: Uint8Array): ByteSource {
  return readOnlySource("(bytes in memory)", bytes.length, (offset, buffers) => {
    scatter(bytes.subarray(offset), buffers);
  });
}
