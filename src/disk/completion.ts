import type { Completion } from "./disk.ts";

/** Runs `next` after `first` has succeeded, at once if it already has. */
export function after(first: Completion, next: () => Completion): Completion {
  return first ? first.then(next) : next();
}

/**
 * Starts an operation for each item. Unlike `Promise.all`, it fails only when every operation that it started
 * has ended, so that none still holds the caller's buffers.
 */
export function forAll<T>(items: readonly T[], start: (item: T) => Completion): Completion {
  const pending: Promise<void>[] = [];
  try {
    for (const item of items) {
      const completion = start(item);
      if (completion) pending.push(completion);
    }
  } catch (error) {
    if (pending.length === 0) throw error;
    pending.push(Promise.reject(error));
  }
  if (pending.length <= 1) return pending[0];
  return Promise.allSettled(pending).then((results) => {
    for (const result of results) if (result.status === "rejected") throw result.reason;
  });
}
