// Asks the browser not to delete what the page has stored when the computer runs short of space.
import { signal } from "@preact/signals";
import type { VNode } from "preact";

const ANSWERS = {
  unasked: "This site's storage is not persistent. The page asks the browser to make it so whenever you store something.",
  waiting: "The page has asked the browser to make its storage persistent, and waits for your answer.",
  granted: "This site's storage is persistent: the browser deletes it only when you say so.",
  refused:
    "The browser has not made this site's storage persistent, and may clear it when space runs short. " +
    "Download what you cannot afford to lose.",
};

const answer = signal<keyof typeof ANSWERS>("unasked");
void navigator.storage?.persisted().then((isGranted) => isGranted && (answer.value = "granted"));

/** Call this whenever something is stored. It resolves to the browser's answer, if that is news. */
export async function askToPersist(): Promise<string | undefined> {
  const before = answer.peek();
  if (before === "granted" || before === "waiting") return undefined;
  answer.value = "waiting";
  answer.value = (await navigator.storage.persist().catch(() => false)) ? "granted" : "refused";
  return answer.peek() === before ? undefined : ANSWERS[answer.peek()];
}

export function PersistenceNote(): VNode {
  return <p class="muted">{ANSWERS[answer.value]}</p>;
}
