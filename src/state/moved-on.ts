// A file that a saved machine writes may have changed since the save, or be in use. The restore then fails with one of these errors, which
// tell the user about --revert and --discard.

import { errorMessage } from "../base/errors.ts";
import { MovedOnError } from "../base/saved-state.ts";

const WAYS_ON =
  "--revert takes it back to the snapshot, and loses what was written since; --discard runs a copy whose writes are thrown away";

/** Writes a file back to what the snapshot has. It runs only once the whole snapshot has proved good. */
export type Revert = () => Promise<void>;

export function hasMovedOn(what: string): MovedOnError {
  return new MovedOnError(`${what} has changed since the machine was saved: ${WAYS_ON}`);
}

/** `cause` says why the file did not open. */
export function cannotBeHad(cause: unknown): MovedOnError {
  return new MovedOnError(`${errorMessage(cause)}. Once it can be opened, ${WAYS_ON}`, { cause });
}
