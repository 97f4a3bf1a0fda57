let nowhere: MessagePort | undefined;

/**
 * Frees the whole buffer of `bytes` now, and leaves its views empty. An engine would let some hundreds of MiB of such buffers
 * pile up first, and the C library would then keep that much for good.
 */
export function freeBuffer({ buffer }: Uint8Array): void {
  if (!nowhere) (nowhere = new MessageChannel().port1).close();
  nowhere.postMessage(null, [buffer]);
}
