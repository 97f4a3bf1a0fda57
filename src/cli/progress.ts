// Progress of long work, on standard error.
import { formatSize } from "../base/size.ts";
import { isInBackground } from "./foreground.ts";

const INTERVAL_MS = 200;
/** No progress is shown for work that ends sooner than this. */
const QUIET_MS = 1000;
const CLEAR_LINE = "\r\x1b[K";

export function describeProgress(done: number, total: number): string {
  return `${Math.floor((done / total) * 100)}% (${formatSize(done)} of ${formatSize(total)})`;
}

/** Reports progress on one line that is rewritten, or, if standard error is no terminal, with a new line at each tenth. */
export function progressReporter(): (done: number, total: number) => void {
  let lastTime = 0;
  let lastTenth = -1;
  return (done, total) => {
    const line = describeProgress(done, total);
    if (!process.stderr.isTTY) {
      const tenth = Math.floor((done / total) * 10);
      if (tenth > lastTenth) process.stderr.write(`${line}\n`);
      lastTenth = tenth;
    } else if (done === total || performance.now() - lastTime > INTERVAL_MS) {
      process.stderr.write(`${CLEAR_LINE}${line}${done === total ? "\n" : ""}`);
      lastTime = performance.now();
    }
  };
}

/** On a terminal, keeps `status` on a line during slow work, and then erases it. Elsewhere, or in the background, it writes nothing. */
export async function showWhile<Result>(status: () => string, work: Promise<Result>): Promise<Result> {
  if (!process.stderr.isTTY || isInBackground()) return work;
  const start = performance.now();
  let shown = false;
  const timer = setInterval(() => {
    const elapsed = performance.now() - start;
    shown ||= elapsed > QUIET_MS;
    if (shown) process.stderr.write(`${CLEAR_LINE}tabvisor: ${status()}, ${Math.floor(elapsed / 1000)} s`);
  }, INTERVAL_MS);
  try {
    return await work;
  } finally {
    clearInterval(timer);
    if (shown) process.stderr.write(CLEAR_LINE);
  }
}
