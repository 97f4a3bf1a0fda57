// A long call to the VMM sends its progress through a port of its own, on which any message cancels it.

import { transfer } from "comlink";

export interface Following<Progress> {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

/** If the signal ends the call, this rejects with the signal's reason. */
export async function withProgressPort<Progress, Result>(
  { onProgress, signal }: Following<Progress>,
  call: (port: MessagePort) => Promise<Result>,
): Promise<Result> {
  const { port1, port2 } = new MessageChannel();
  const cancel = (): void => port1.postMessage("cancel");
  port1.onmessage = ({ data }: MessageEvent<Progress>) => onProgress?.(data);
  signal?.addEventListener("abort", cancel);
  if (signal?.aborted) cancel();
  try {
    return await call(transfer(port2, [port2]));
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  } finally {
    signal?.removeEventListener("abort", cancel);
    port1.close();
  }
}
