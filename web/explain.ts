import { errorMessage } from "../src/base/errors.ts";

/** What the user can do about a failure, by what its message says. Errors lose their classes between threads, so only that is left. */
const ADVICE = [
  [/the server answered (404|410)/, "Check the address. To use a file that is on this computer, choose it or drop it on the page"],
  [/the server answered 40[13]/, "If the address is signed, get a new one"],
  [/storage (quota )?is full|QuotaExceeded|exceed its storage quota/, "Delete layers or snapshots that you no longer need"],
] as const;
const MISSING_SCRIPT = /dynamically imported module|Importing a module script failed|its script did not load/;

/** The cause of a failure, and what to do about it if the page knows. */
export function explain(error: unknown): string {
  const message = errorMessage(error);
  if (MISSING_SCRIPT.test(message)) return "a part of this page did not load. Check that its server is running, and reload the page";
  const advice = ADVICE.find(([pattern]) => pattern.test(message))?.[1];
  return advice ? `${message}. ${advice}` : message;
}

/** Whether the same thing may well work if it is tried again later. */
export function isPassing(error: unknown): boolean {
  return /in use|is using|cannot be reached|does not answer|the server answered (5|429)/.test(errorMessage(error));
}
