// The entry of the worker that unpacks a bzImage while the VMM's worker loads its code. It ends after that, and so frees the decoder's heap.
import { expose, transfer } from "comlink";
import { thread } from "#thread";
import { KernelFile } from "./file.ts";
import { payloadOf } from "./linux-kernel.ts";
import { compressionOf, unpack } from "./unpack/unpack.ts";

async function unpackKernel(kernel: Uint8Array): Promise<Uint8Array | undefined> {
  const payload = payloadOf(new KernelFile("the kernel", kernel));
  const compression = compressionOf(payload);
  const bytes = compression && (await unpack(compression, payload));
  return bytes && transfer(bytes, [bytes.buffer as ArrayBuffer]);
}
export type Unpacker = typeof unpackKernel;

void thread.port().then((port) => expose(unpackKernel, port));
