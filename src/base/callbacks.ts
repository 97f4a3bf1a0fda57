// The user's callbacks run in the library's event handlers, where an error that nobody catches would end the process.

/** Calls `callback`, and gives `onFailure` what it throws or what its promise rejects with. The result never rejects. */
export async function callUser(callback: () => unknown, onFailure: (error: unknown) => void): Promise<void> {
  try {
    await callback();
  } catch (error) {
    onFailure(error);
  }
}

/**
 * Returns a handler that prints a callback's failure, for when the user has no pending call that could reject with it. `name` is the
 * callback's name in the manual.
 */
export function printFailure(name: string): (error: unknown) => void {
  return (error) => console.error(`tabvisor: the ${name} callback failed:`, error);
}
