// How often the page reads the machine. Drawing costs several times what an idle guest does, so then it slows down.

const IDLE_INTERVAL_MS = 4000;
const ALERT_MS = 2000;

let alertUntil = 0;
const dozing: (() => void)[] = [];

function wakeAll(): void {
  for (const wake of dozing.splice(0)) wake();
}

/** Says that the machine or the user is doing something. */
export function stir(): void {
  alertUntil = performance.now() + ALERT_MS;
  wakeAll();
}

/** Resolves after `interval` ms, or while nothing stirs at the next of a slow beat, so that all readers draw at once. */
export async function nextReading(interval: number): Promise<void> {
  await new Promise((resolve) => setTimeout(resolve, interval));
  if (performance.now() > alertUntil) await new Promise<void>((resolve) => dozing.push(resolve));
}

setInterval(wakeAll, IDLE_INTERVAL_MS);
for (const type of ["keydown", "pointerdown", "click", "drop", "visibilitychange"]) addEventListener(type, stir, { capture: true });
