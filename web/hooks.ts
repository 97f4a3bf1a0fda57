import { useEffect, useState } from "preact/hooks";
import { nextReading } from "./pace.ts";

export const DEFAULT_INTERVAL_MS = 500;

/**
 * Calls `read` repeatedly while the tab is visible, and returns its latest answer. The next call comes `interval` ms after each answer,
 * later if the machine is idle, and at once when `keys` change. The result is undefined until the first answer. If a call fails, the last
 * answer is kept.
 */
export function usePolled<T>(read: () => Promise<T>, keys: readonly unknown[], interval = DEFAULT_INTERVAL_MS): T | undefined {
  const [value, setValue] = useState<T>();
  useEffect(() => {
    let wanted = true;
    let last: string | undefined;
    const poll = async (): Promise<void> => {
      const answer = document.hidden ? undefined : await read().catch(() => undefined);
      if (!wanted) return;
      // An idle machine usually gives the same answer again, and comparing costs far less than drawing.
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
