import type { VNode } from "preact";

/** Strokes on a grid of 16 by 16. */
const PATHS = {
  play: "M5 3l8 5-8 5z",
  pause: "M5.5 3.5v9M10.5 3.5v9",
  reset: "M3 8a5 5 0 1 0 1.7-3.8L3 5.8M3 2.8v3h3",
  power: "M8 2v6M4.8 4.2a5 5 0 1 0 6.4 0",
  machine: "M4.5 4.5h7v7h-7zM6.5 2v2.5M9.5 2v2.5M6.5 11.5V14M9.5 11.5V14M2 6.5h2.5M2 9.5h2.5M11.5 6.5H14M11.5 9.5H14",
  present: "M2 3h12v8H2zM8 11v2.5M5.5 13.5h5",
  theme: "M13.2 9.5A5.5 5.5 0 0 1 6.5 2.8a5.5 5.5 0 1 0 6.7 6.7z",
  help: "M5.5 5.5a2.5 2.5 0 1 1 3.7 2.2C8.4 8.1 8 8.7 8 9.7M8 12.8v.1",
  close: "M4 4l8 8M12 4l-8 8",
  download: "M8 2.5v8M4.5 7.5L8 11l3.5-3.5M3 13.5h10",
  record: "M8 4.5a3.5 3.5 0 1 0 0 7 3.5 3.5 0 0 0 0-7z",
  stop: "M4.5 4.5h7v7h-7z",
  chevron: "M6 4l4 4-4 4",
};

export function Icon({ name }: { name: keyof typeof PATHS }): VNode {
  return (
    <svg class={`icon icon-${name}`} viewBox="0 0 16 16" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
