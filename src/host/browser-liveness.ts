// A browser tells nobody that a worker has closed or been terminated. It does release the worker's locks.

/** Call this in a worker. It resolves once the owner can watch the worker, or at once if the browser has no locks. */
export function showLife(): Promise<void> {
  const name = `tabvisor worker ${crypto.randomUUID()}`;
  return new Promise((resolve) => {
    const hold = (): Promise<never> => (postMessage(name), resolve(), new Promise(() => undefined));
    (navigator.locks?.request(name, hold) ?? Promise.resolve()).then(resolve, () => resolve());
  });
}

/** Calls `onEnd` when a worker that has called `showLife` is gone, for whatever reason. */
export function watchLife(worker: Worker, onEnd: () => void): void {
  worker.onmessage = ({ data }: MessageEvent<string>) => void navigator.locks.request(data, onEnd);
}
