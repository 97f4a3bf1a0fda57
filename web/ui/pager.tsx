import "./pager.css";
import type { VNode } from "preact";
import { formatCount } from "../format.ts";
import { Icon, type IconName } from "./icon.tsx";

/** The start of the page that holds the item at `index`, or of the last page if the list has become shorter than that. */
export function pageStart(index: number, size: number, total: number): number {
  return Math.floor(Math.max(0, Math.min(index, total - 1)) / size) * size;
}

interface PagerProps {
  /** The index of the first item that is shown. */
  start: number;
  size: number;
  total: number;
  go(start: number): void;
}

/** Steps through a list that is too long to draw at once. It shows nothing for a list that fits on one page. */
export function Pager({ start, size, total, go }: PagerProps): VNode | null {
  if (total <= size) return null;
  const step = (label: string, icon: IconName, index: number): VNode => {
    const target = pageStart(index, size, total);
    return (
      <button class="quiet" aria-label={label} title={label} disabled={target === start} onClick={() => go(target)}>
        <Icon name={icon} />
      </button>
    );
  };
  return (
    <div class="pager" role="group" aria-label="Pages">
      {step("First page", "first", 0)}
      {step("Previous page", "previous", start - size)}
      <span>
        {formatCount(start + 1)} to {formatCount(Math.min(start + size, total))} of {formatCount(total)}
      </span>
      {step("Next page", "chevron", start + size)}
      {step("Last page", "last", total)}
    </div>
  );
}
