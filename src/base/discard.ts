/**
 * Empties the array's whole buffer, and gives its memory back now. A thread that has gone idle may not collect its
 * garbage for a long time. Where the engine lacks `transfer`, as Node 20 does, the collector has to do it after all.
 */
export function discardBytes({ buffer }: Uint8Array): void {
  (buffer as { transfer?(length: number): unknown }).transfer?.(0);
}
