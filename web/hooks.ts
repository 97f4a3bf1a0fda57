import { useEffect, useState } from "preact/hooks";
import { nextReading } from "./pace.ts";

export const DEFAULT_INTERVAL_MS = 500;

/**
 * The latest answer of `read`, which is asked again `interval` ms after each answer while the tab is visible, less often
 * while all is idle, and at once when `keys` change. It is undefined until the first answer, and a failure leaves the last
 * answer standing.
 */
export function usePolled<T>(read: () => Promise<T>, keys: readonly unknown[], interval = DEFAULT_INTERVAL_MS): T | undefined {
  const [value, setValue] = useState<T>();
  useEffect(() => {
    let wanted = true;
    let last: string | undefined;
    const poll = async (): Promise<void> => {
      const answer = document.hidden ? undefined : await read().catch(() => undefined);
      if (!wanted) return;
      // Most answers of an idle machine are the last one again, and drawing costs far more than comparing.
      const text = JSON.stringify(answer);
      if (answer !== undefined && text !== last) setValue(() => answer);
      last = text ?? last;
      void nextReading(interval).then(() => (wanted ? poll() : undefined));
    };
    void poll();
    return () => void (wanted = false);
  }, [interval, ...keys]);
  return value;
}
