import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { Machine } from "../../src/index.ts";
import { formatCompact, formatDuration } from "../format.ts";
import { inspect, type Inspected } from "../inspect.ts";
import { nextReading, stir } from "../pace.ts";
import { session } from "../session.ts";

const INTERVAL_MS = 500;
const WINDOW_MS = 60_000;
const WIDTH = 240;
const HEIGHT = 40;
const MIN_BLACKOUT_WIDTH = 2;

/**
 * The top of a plot stands for at least `floor`, so that an idle machine's noise looks small. A rate above half of `floor` counts as
 * activity.
 */
const SERIES = [
  { name: "instructions", title: "Instructions", floor: 1e7, unit: undefined },
  { name: "hypercalls", title: "Hypercalls", floor: 40, unit: undefined },
  { name: "interrupts", title: "Interrupts", floor: 100, unit: undefined },
  { name: "disk", title: "Disk", floor: 2 ** 20, unit: "B" },
] as const;

type SeriesName = (typeof SERIES)[number]["name"];
type Sample = Record<SeriesName | "time", number> & { blackouts: Inspected<"paravisor/blackouts"> };

async function readTotals(vm: Machine): Promise<Sample> {
  const [instructions, counters, luns, blackouts] = await Promise.all([
    inspect(vm, "partition/instructions"),
    inspect(vm, "partition/counters"),
    inspect(vm, "storage/luns", { depth: 2 }),
    // Only a machine with a paravisor has blackouts.
    inspect(vm, "paravisor/blackouts").catch(() => []),
  ]);
  const disk = Object.values(luns).reduce((sum, lun) => sum + lun.bytesRead + (lun.bytesWritten ?? 0), 0);
  const [hypercalls, interrupts] = [Number(counters.hypercalls), Number(counters.interrupts)];
  return { instructions, hypercalls, interrupts, disk, blackouts, time: performance.now() };
}

/** Returns the rates per second over the last minute. */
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
        for (const { name } of SERIES)
          rate[name] = Math.max(0, ((totals[name] - previous[name]) * 1000) / (totals.time - previous.time) || 0);
        if (SERIES.some(({ name, floor }) => rate[name] > floor / 2)) stir();
        setRates((earlier) => [...earlier.filter(({ time }) => rate.time - time < WINDOW_MS), rate]);
      }
      previous = totals ?? previous;
      if (vm.state !== "stopped") void nextReading(INTERVAL_MS).then(() => (wanted ? sample() : undefined));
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
  const pageTime = (time: number): number => time - Date.now() + performance.now();
  const blackouts = (name === "disk" && latest?.blackouts.filter(({ end }) => x(pageTime(end)) >= 0)) || [];
  const last = blackouts.at(-1);
  return (
    <figure class={`plot ${name}`} aria-label={`${title} a second`}>
      <figcaption>
        <span class="muted">{title}</span>
        <span class="value">
          {formatCompact((live && latest?.[name]) || 0, unit)}
          <small class="muted">/s</small>
        </span>
      </figcaption>
      <svg
        viewBox={`0 0 ${WIDTH} ${HEIGHT}`}
        preserveAspectRatio="none"
        role="img"
        aria-label={`Peak in the last minute: ${formatCompact(peak, unit)}`}
      >
        {latest && <polygon points={`${x(rates[0]!.time)},${HEIGHT} ${line} ${WIDTH},${HEIGHT}`} />}
        <polyline points={line} />
        {blackouts.map(({ end, ms }) => {
          const width = Math.max(MIN_BLACKOUT_WIDTH, (WIDTH * ms) / WINDOW_MS);
          return <rect key={end} x={x(pageTime(end)) - width} width={width} height={HEIGHT} />;
        })}
      </svg>
      {last && (
        <p class="mark">
          {last.kind === "recovery" ? "Recovery" : "Blackout"} {formatDuration(last.ms)}
        </p>
      )}
    </figure>
  );
}

export function Plots(): VNode {
  const vm = session.vm.value;
  const status = session.status.value;
  const rates = useRates(vm);
  return (
    <section class="plots" aria-label="Activity">
      {SERIES.map((series) => (
        <Plot key={series.name} series={series} rates={rates} live={status !== "stopped"} />
      ))}
    </section>
  );
}
