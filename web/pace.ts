// Sets how often the page reads the machine. Drawing costs several times as much as running an idle guest, so the page reads less often
// while the guest is idle.

const IDLE_INTERVAL_MS = 4000;
const ALERT_MS = 2000;

let alertUntil = 0;
const dozing: (() => void)[] = [];

function wakeAll(): void {
  for (const wake of dozing.splice(0)) wake();
}

/** Notes that the machine or the user is active, so that the page reads at its full rate for a while. */
export function stir(): void {
  alertUntil = performance.now() + ALERT_MS;
  wakeAll();
}

/**
 * Resolves after `interval` ms. While the page is idle, it then also waits for a slow shared timer, so that all readers draw at the same
 * time.
 */
export async function nextReading(interval: number): Promise<void> {
  await new Promise((resolve) => setTimeout(resolve, interval));
  if (performance.now() > alertUntil) await new Promise<void>((resolve) => dozing.push(resolve));
}

setInterval(wakeAll, IDLE_INTERVAL_MS);
for (const type of ["keydown", "pointerdown", "click", "drop", "visibilitychange"]) addEventListener(type, stir, { capture: true });
