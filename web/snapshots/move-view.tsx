import type { VNode } from "preact";
import { formatCompact, formatDuration } from "../format.ts";
import { Facts } from "../ui/facts.tsx";
import { move, type MoveState } from "./move.ts";

const CELL = 10;
const PAGES_IN_CELL = 512;

/** Draws a square for each 2 MiB of memory. The pages that remain to be sent fill their square from the bottom. */
function PageMap({ progress, used = [] }: MoveState): VNode | null {
  if (!progress) return null;
  const pending = Array.from(progress.pendingPages);
  const columns = pending.length > 512 ? 64 : 32;
  const path = (share: (pages: number, index: number) => number): string =>
    pending
      .map((pages, index) => {
        const height = share(pages, index) * (CELL - 1);
        return height > 0
          ? `M${(index % columns) * CELL} ${(Math.floor(index / columns) + 1) * CELL - 1}h${CELL - 1}v-${height}h-${CELL - 1}z`
          : "";
      })
      .join("");
  return (
    <svg
      viewBox={`0 0 ${columns * CELL} ${Math.ceil(pending.length / columns) * CELL}`}
      role="img"
      aria-label="The pages that are left to send"
    >
      <path class="unused" d={path(() => 1)} />
      <path class="sent" d={path((_, index) => Number(used[index] ?? false))} />
      <path class="dirty" d={path((pages) => (pages > 0 ? 0.2 + (0.8 * pages) / PAGES_IN_CELL : 0))} />
    </svg>
  );
}

export function MoveView(): VNode | null {
  const state = move.value;
  const { status, progress, result } = state;
  if (!status) return null;
  const facts = progress && {
    Round: progress.round,
    Sent: formatCompact(progress.sentBytes, "B"),
    Left: result ? undefined : formatCompact(progress.pendingBytes, "B"),
    Blackout: result && formatDuration(result.blackoutMs),
    Throttle: progress.throttle > 0 ? `${progress.throttle}%` : undefined,
  };
  return (
    <div class="card move">
      <h3 aria-live="polite">
        {{ waiting: "Waiting for the other tab", copying: "Copying the running machine", done: "The machine has moved" }[status]}
      </h3>
      <PageMap {...state} />
      {facts && (
        <>
          <ul class="legend">
            <li class="dirty">Dirty</li>
            <li class="sent">Sent</li>
            <li class="unused">Unused</li>
          </ul>
          <Facts facts={facts} />
        </>
      )}
    </div>
  );
}
