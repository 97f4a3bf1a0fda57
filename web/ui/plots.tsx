import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { Machine } from "../../src/index.ts";
import { formatCompact } from "../format.ts";
import { inspectAs } from "../hooks.ts";
import { session } from "../session.ts";
import { Store, useStore } from "../store.ts";

const INTERVAL_MS = 500;
const WINDOW_MS = 60_000;
const WIDTH = 240;
const HEIGHT = 40;

/** `floor` is the least that a plot's top stands for, so that an idle machine's noise looks small. */
const SERIES = [
  { name: "instructions", title: "Instructions", floor: 1e7, unit: undefined },
  { name: "hypercalls", title: "Hypercalls", floor: 20, unit: undefined },
  { name: "interrupts", title: "Interrupts", floor: 100, unit: undefined },
  { name: "disk", title: "Disk", floor: 2 ** 20, unit: "B" },
] as const;

type SeriesName = (typeof SERIES)[number]["name"];
type Sample = Record<SeriesName | "time", number>;

const marks = new Store<{ list: { series: SeriesName; label: string; time: number }[] }>({ list: [] });

/** Marks the present moment on a plot. */
export function markPlot(series: SeriesName, label: string): void {
  const time = performance.now();
  marks.set({ list: [...marks.state.list.filter((mark) => time - mark.time < WINDOW_MS), { series, label, time }] });
}

async function readTotals(vm: Machine): Promise<Sample> {
  const [instructions, counters, luns] = await Promise.all([
    inspectAs<number>(vm, "partition/processor/instructions"),
    inspectAs<Record<"hypercalls" | "interrupts", number>>(vm, "partition/counters"),
    inspectAs<Record<string, { bytesRead: number; bytesWritten: number }>>(vm, "storage/luns", { depth: 2 }),
  ]);
  const disk = Object.values(luns).reduce((sum, lun) => sum + lun.bytesRead + lun.bytesWritten, 0);
  return { instructions, hypercalls: counters.hypercalls, interrupts: counters.interrupts, disk, time: performance.now() };
}

/** Rates a second, over the last minute. */
function useRates(vm: Machine | undefined): Sample[] {
  const [rates, setRates] = useState<Sample[]>([]);
  useEffect(() => {
    setRates([]);
    if (!vm) return undefined;
    let previous: Sample | undefined;
    let wanted = true;
    const sample = async (): Promise<void> => {
      const totals = document.hidden ? undefined : await readTotals(vm).catch(() => undefined);
      if (!wanted) return;
      if (totals && previous) {
        const rate = { ...totals };
        // A reset sets the counters back.
        for (const { name } of SERIES) rate[name] = Math.max(0, ((totals[name] - previous[name]) * 1000) / (totals.time - previous.time) || 0);
        setRates((earlier) => [...earlier.filter(({ time }) => rate.time - time < WINDOW_MS), rate]);
      }
      previous = totals ?? previous;
      if (vm.state !== "stopped") setTimeout(sample, INTERVAL_MS);
    };
    void sample();
    return () => void (wanted = false);
  }, [vm]);
  return rates;
}

function Plot({ series, rates, live }: { series: (typeof SERIES)[number]; rates: Sample[]; live: boolean }): VNode {
  const { name, title, floor, unit } = series;
  const latest = rates.at(-1);
  const peak = Math.max(0, ...rates.map((rate) => rate[name]));
  const x = (time: number): number => Math.min(WIDTH, WIDTH * (1 - ((latest?.time ?? time) - time) / WINDOW_MS));
  const y = (rate: number): number => HEIGHT - 1 - (rate / Math.max(peak, floor)) * (HEIGHT - 3);
  const line = rates.map((rate) => `${x(rate.time).toFixed(1)},${y(rate[name]).toFixed(1)}`).join(" ");
  const shown = useStore(marks).list.filter((mark) => mark.series === name && x(mark.time) >= 0);
  return (
    <figure class={`plot ${name}`} aria-label={`${title} a second`}>
      <figcaption>
        <span class="muted">{title}</span>
        <span class="value">
          {formatCompact((live && latest?.[name]) || 0, unit)}
          <small class="muted">/s</small>
        </span>
      </figcaption>
      <svg viewBox={`0 0 ${WIDTH} ${HEIGHT}`} preserveAspectRatio="none" role="img" aria-label={`Peak in the last minute: ${formatCompact(peak, unit)}`}>
        {latest && <polygon points={`${x(rates[0]!.time)},${HEIGHT} ${line} ${WIDTH},${HEIGHT}`} />}
        <polyline points={line} />
        {shown.map(({ time }) => (
          <line key={time} x1={x(time)} x2={x(time)} y1={0} y2={HEIGHT} />
        ))}
      </svg>
      {shown.length > 0 && <p class="mark">{shown.at(-1)!.label}</p>}
    </figure>
  );
}

export function Plots(): VNode {
  const { vm, status } = useStore(session);
  const rates = useRates(vm);
  return (
    <section class="plots" aria-label="Activity">
      {SERIES.map((series) => (
        <Plot key={series.name} series={series} rates={rates} live={status !== "stopped"} />
      ))}
    </section>
  );
}
