// A long call to the VMM sends its progress through a port of its own, on which any message cancels it.

import { transfer } from "comlink";

export interface Following<Progress> {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

/** Follows the last report. The call's answer takes another way, and may arrive before it. */
const END = null;

/** The owner's side. It resolves after the last report. If the signal ends the call, this rejects with the signal's reason. */
export async function withProgressPort<Progress, Result>(
  { onProgress, signal }: Following<Progress>,
  call: (port: MessagePort) => Promise<Result>,
): Promise<Result> {
  const { port1, port2 } = new MessageChannel();
  const cancel = (): void => port1.postMessage("cancel");
  const ended = new Promise<void>((resolve) => {
    port1.onmessage = ({ data }: MessageEvent<Progress | typeof END>) => (data === END ? resolve() : onProgress?.(data));
  });
  signal?.addEventListener("abort", cancel);
  if (signal?.aborted) cancel();
  try {
    const result = await call(transfer(port2, [port2]));
    await ended;
    return result;
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  } finally {
    signal?.removeEventListener("abort", cancel);
    port1.close();
  }
}

/** The VMM's side. The owner closes the port. */
export async function reportTo<Progress, Result>(port: MessagePort, work: (following: Required<Following<Progress>>) => Promise<Result>): Promise<Result> {
  const cancel = new AbortController();
  port.onmessage = () => cancel.abort();
  try {
    return await work({ onProgress: (progress) => port.postMessage(progress), signal: cancel.signal });
  } finally {
    port.onmessage = null;
    port.postMessage(END);
  }
}
