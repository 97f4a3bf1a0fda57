import "./memory.css";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { hex } from "../../src/base/inspect.ts";
import { formatSize, PAGE_SIZE } from "../../src/base/size.ts";
import type { Machine } from "../../src/index.ts";
import { formatCompact } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect, type Inspected } from "../inspect.ts";
import { type Balloon, DynamicMemory } from "./memory/dynamic.tsx";
import { squares, viewBoxOf } from "./memory/squares.ts";
import type { Panel, PanelProps } from "./registry.ts";

const INTERVAL_MS = 1000;
/** The digit of a map from which most of a block counts. */
const MOSTLY = 5;
/** The ways in which a block can have been used. Later ones are drawn over earlier ones. */
const USES = [
  ["inSnapshot", "Still in the snapshot"],
  ["accessed", "Touched"],
  ["written", "Written"],
  ["code", "Run as code"],
] as const;

type Memory = Inspected<"memory">;

interface Span {
  name: string;
  start: number;
  end: number;
}

function span(name: string, range: string): Span {
  const [start = 0, end = 0] = range.split("-").map(Number);
  return { name, start, end };
}

/** The page that a synthetic MSR names, if the guest has enabled it. */
function enabledPage(name: string, msr: string): Span[] {
  const value = Number(msr);
  const start = value - (value % PAGE_SIZE);
  return value % 2 === 1 ? [{ name, start, end: start + PAGE_SIZE }] : [];
}

async function readMap(vm: Machine): Promise<{ memory: Memory; balloon: Balloon; live: Span[]; loaded: Span[] }> {
  const [memory, balloon, boot, msrs, processors] = await Promise.all([
    inspect(vm, "memory"),
    inspect(vm, "balloon"),
    inspect(vm, "boot", { depth: 3 }),
    inspect(vm, "partition/msrs", { depth: 1 }),
    inspect(vm, "partition/processors", { depth: 3 }),
  ]);
  const live = [
    ...enabledPage("hypercall page", msrs.hypercallPage),
    ...enabledPage("reference TSC page", msrs.referenceTscPage),
    ...processors.flatMap(({ vpAssistPage, synic }, vp) => {
      const owner = processors.length > 1 ? ` of CPU ${vp}` : "";
      return [
        ...enabledPage(`VP assist page${owner}`, vpAssistPage),
        ...enabledPage(`SynIC message page${owner}`, synic.messagePage),
        ...enabledPage(`SynIC event page${owner}`, synic.eventPage),
      ];
    }),
  ];
  return { memory, balloon: balloon!, live, loaded: (boot.segments ?? []).map(({ name, range }) => span(name, range)) };
}

/** The whole address space, to scale. */
function AddressSpace({ memory }: { memory: Memory }): VNode {
  const spans = [
    ...memory.ram.map(({ range }) => span("RAM", range)),
    ...(memory.hotAddRange ? [span("Spare", memory.hotAddRange)] : []),
    ...memory.mmio.map((range) => span("MMIO", range)),
    ...(memory.vtl2Range ? [span("VTL2", memory.vtl2Range)] : []),
  ];
  const top = Math.max(...spans.map(({ end }) => end));
  return (
    <div>
      <ul class="address-space" aria-label="The address space">
        {spans.map(({ name, start, end }) => (
          <li
            key={start}
            class={name.toLowerCase()}
            title={`${name}, ${hex(start)} to ${hex(end)}`}
            style={{ left: `${(100 * start) / top}%`, width: `${(100 * (end - start)) / top}%` }}
          >
            {(end - start) / top > 0.08 && name}
          </li>
        ))}
      </ul>
      <p class="scale muted">
        <span>0</span>
        <span>{formatSize(top)}</span>
      </p>
    </div>
  );
}

function UsageMap({ usage, withheld }: Pick<Memory, "usage"> & Pick<Balloon, "withheld">): VNode {
  const { inSnapshot, accessed, written, code } = usage;
  return (
    <svg class="usage" viewBox={viewBoxOf(accessed.map)} role="img" aria-label="Which parts of RAM have been touched, written and run">
      <path class="untouched" d={squares(accessed.map, () => true, 0.6)} />
      <path class="inSnapshot" d={squares(inSnapshot.map, (level) => level > 0, 0.6)} />
      <path class="accessed" d={squares(accessed.map, (level) => level > 0, 0.6)} />
      {[1, 2, 3].map((third) => (
        <path
          key={third}
          class="written"
          opacity={0.25 + third / 4}
          d={squares(written.map, (level) => Math.ceil(level / 3) === third, 0.6)}
        />
      ))}
      <path class="code" d={squares(code.map, (level) => level > 0, 2.8)} />
      <path class="withheld" d={squares(withheld.map, (level) => level >= MOSTLY, 0.6)} />
    </svg>
  );
}

function Landmarks({ title, note, places }: { title: string; note?: string; places: readonly Span[] }): VNode | null {
  if (places.length === 0) return null;
  return (
    <>
      <h3>
        {title} {note && <span class="muted">· {note}</span>}
      </h3>
      <table aria-label={title}>
        <tbody>
          {places
            .toSorted((a, b) => a.start - b.start)
            .map(({ name, start, end }) => (
              <tr key={`${start} ${name}`}>
                <td class="mono">{hex(start, 8)}</td>
                <th scope="row">{name}</th>
                <td class="number">{formatCompact(end - start, "B")}</td>
              </tr>
            ))}
        </tbody>
      </table>
    </>
  );
}

function MemoryView({ vm }: PanelProps): VNode | null {
  const [changes, setChanges] = useState(0);
  const map = usePolled(() => readMap(vm), [vm, changes], INTERVAL_MS);
  if (!map) return null;
  const { memory, balloon, live, loaded } = map;
  return (
    <>
      <h3>Dynamic memory</h3>
      <DynamicMemory vm={vm} balloon={balloon} onChanged={() => setChanges((count) => count + 1)} />
      <h3>Address space</h3>
      <AddressSpace memory={memory} />
      <h3>
        {formatSize(balloon.maximum)} of RAM <span class="muted">· {formatSize(memory.usage.blockSize)} a square</span>
      </h3>
      <UsageMap usage={memory.usage} withheld={balloon.withheld} />
      <ul class="legend">
        {USES.filter(([use]) => use !== "inSnapshot" || memory.usage[use].bytes > 0).map(([use, label]) => (
          <li key={use} class={use}>
            {label} <span class="muted">{formatCompact(memory.usage[use].bytes, "B")}</span>
          </li>
        ))}
        {balloon.withheld.bytes > 0 && (
          <li class="withheld">
            Not the guest's <span class="muted">{formatCompact(balloon.withheld.bytes, "B")}</span>
          </li>
        )}
      </ul>
      <Landmarks title="Shared with the hypervisor now" places={live} />
      <Landmarks title="Loaded at boot" note="the guest may have reused these" places={loaded} />
    </>
  );
}

export const panel: Panel = {
  id: "memory",
  title: "Memory",
  about: "What the guest has, and has used",
  icon: "memory",
  order: 40,
  component: MemoryView,
};
