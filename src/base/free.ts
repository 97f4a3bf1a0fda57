let nowhere: MessagePort | undefined;

/**
 * Frees the whole buffer of `bytes` now, and leaves its views empty. Otherwise the JavaScript engine lets hundreds of MiB of such buffers
 * pile up before it collects them, and the C library never returns that memory to the system.
 */
export function freeBuffer({ buffer }: Uint8Array): void {
  if (!nowhere) (nowhere = new MessageChannel().port1).close();
  nowhere.postMessage(null, [buffer]);
}
