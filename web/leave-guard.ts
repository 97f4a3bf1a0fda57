// Asks before a reload or a closed tab throws work away.
import { effect, signal } from "@preact/signals";
import { nextReading } from "./pace.ts";
import { session } from "./session.ts";

const INTERVAL_MS = 1000;

/** What leaving the page would lose. A browser needs the answer at once, so it is kept up to date. */
export const unkeptWork = signal<readonly string[]>([]);

async function refresh(): Promise<void> {
  const work = (await Promise.all(session.ownMachines.map((vm) => session.workIn(vm)))).flat();
  if (work.join() !== unkeptWork.peek().join()) unkeptWork.value = work;
}

function onLeave(event: BeforeUnloadEvent): void {
  // The list may be a moment behind the user's first command.
  const isUsed = session.ownMachines.some((vm) => vm.hasInput && !vm.halt);
  if (!isUsed && unkeptWork.value.length === 0) return;
  event.preventDefault();
  // A browser words its own question. The page names the work beside it, and for the user who decides to stay.
  const name = (): void => session.notify(`leaving the page would lose this. ${unkeptWork.value.join(". ")}`);
  if (unkeptWork.value.length > 0) name();
  else void refresh().then(name);
}

export async function guardWork(): Promise<never> {
  addEventListener("beforeunload", onLeave);
  effect(() => void (session.status.value, queueMicrotask(refresh)));
  for (;;) await nextReading(INTERVAL_MS).then(refresh);
}
