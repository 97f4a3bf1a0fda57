import type { VNode } from "preact";

/** Strokes on a grid of 16 by 16. */
const PATHS = {
  play: "M5 3l8 5-8 5z",
  pause: "M5.5 3.5v9M10.5 3.5v9",
  reset: "M3 8a5 5 0 1 0 1.7-3.8L3 5.8M3 2.8v3h3",
  power: "M8 2v6M4.8 4.2a5 5 0 1 0 6.4 0",
  machine:
    "M2.5 4.5h5M11 4.5h2.5M2.5 11.5H5M8.5 11.5h5M9.25 2.75a1.75 1.75 0 1 0 0 3.5 1.75 1.75 0 0 0 0-3.5zM6.75 9.75a1.75 1.75 0 1 0 0 3.5 1.75 1.75 0 0 0 0-3.5z",
  processor: "M4.5 4.5h7v7h-7zM6.5 2v2.5M9.5 2v2.5M6.5 11.5V14M9.5 11.5V14M2 6.5h2.5M2 9.5h2.5M11.5 6.5H14M11.5 9.5H14",
  present: "M2 3h12v8H2zM8 11v2.5M5.5 13.5h5",
  theme: "M13.2 9.5A5.5 5.5 0 0 1 6.5 2.8a5.5 5.5 0 1 0 6.7 6.7z",
  help: "M5.5 5.5a2.5 2.5 0 1 1 3.7 2.2C8.4 8.1 8 8.7 8 9.7M8 12.8v.1",
  close: "M4 4l8 8M12 4l-8 8",
  download: "M8 2.5v8M4.5 7.5L8 11l3.5-3.5M3 13.5h10",
  record: "M8 4.5a3.5 3.5 0 1 0 0 7 3.5 3.5 0 0 0 0-7z",
  stop: "M4.5 4.5h7v7h-7z",
  chevron: "M6 4l4 4-4 4",
  previous: "M10 4L6 8l4 4",
  first: "M11.5 4l-4 4 4 4M4.5 4v8",
  last: "M4.5 4l4 4-4 4M11.5 4v8",
  tour: "M3.5 14V2.5M3.5 3h9l-2 3 2 3h-9",
  folder: "M2 3.5h4l1.5 1.8H14v7.2H2z",
  exchange: "M2.5 5h11M11 2.5L13.5 5 11 7.5M13.5 11h-11M5 8.5L2.5 11 5 13.5",
  pulse: "M1.5 8.5h3l2-5.5 3 10 2-4.5h3",
  memory: "M1.8 4h12.4v6.5H1.8zM5 6.5V8M8 6.5V8M11 6.5V8M4 10.5v2M6.7 10.5v2M9.3 10.5v2M12 10.5v2",
  search: "M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9zM10.3 10.3l3.2 3.2",
  disk: "M3 4c0-2.6 10-2.6 10 0S3 6.6 3 4v8c0 2.6 10 2.6 10 0V4M3 8c0 2.6 10 2.6 10 0",
  camera: "M2 5h2.8L6 3h4l1.2 2H14v8H2zM8 6.8a2 2 0 1 0 0 4 2 2 0 0 0 0-4z",
  layers: "M8 2l6 3.2-6 3.2-6-3.2zM2 8.2l6 3.2 6-3.2M2 11l6 3.2 6-3.2",
  network: "M6 2h4v3.5H6zM1.8 10.5h4V14h-4zM10.2 10.5h4V14h-4zM8 5.5V8M3.8 10.5V8h8.4v2.5",
  shield: "M8 1.8l5 1.8V8c0 3-2.2 5-5 6.2C5.2 13 3 11 3 8V3.6zM6 7.8l1.5 1.5 2.7-2.8",
  key: "M5.3 7.7a3 3 0 1 0 0 6 3 3 0 0 0 0-6zM7.5 8.5l6-6M11.5 4.5l2 2M9.5 6.5L11 8",
  box: "M8 1.8l5.5 3v6.4l-5.5 3-5.5-3V4.8zM2.5 4.8L8 7.8l5.5-3M8 7.8v6.4",
  nest: "M2 2h12v12H2zM7 7h4.5v4.5H7z",
  all: "M2.5 2.5h4.2v4.2H2.5zM9.3 2.5h4.2v4.2H9.3zM2.5 9.3h4.2v4.2H2.5zM9.3 9.3h4.2v4.2H9.3z",
  panel: "M2 3h12v10H2zM10 3v10",
  hide: "M4 4l4 4-4 4M8.5 4l4 4-4 4",
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): VNode {
  return (
    <svg class={`icon icon-${name}`} viewBox="0 0 16 16" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
