import "./igvm.css";
import { computed, signal } from "@preact/signals";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { errorMessage } from "../../src/base/errors.ts";
import { hex } from "../../src/base/inspect.ts";
import { formatSize } from "../../src/base/size.ts";
import type { FileInput, Machine } from "../../src/index.ts";
import type { IgvmSummary, SummaryRow } from "../../src/loader/igvm/dump.ts";
import { readWholeFile } from "../../src/machine/file-loader.ts";
import { formatRange, type MemoryRange, rangeLength } from "../../src/memory/range.ts";
import { withFiles } from "../dropped-files.ts";
import { roleOf } from "../file-roles.ts";
import { sentence } from "../format.ts";
import { inspect } from "../inspect.ts";
import { session } from "../session.ts";
import { FileButton } from "../ui/file-button.tsx";
import { MachineDialog } from "../ui/machine-dialog.tsx";
import { view } from "../view.ts";
import type { Panel } from "./registry.ts";

const ROWS_AT_ONCE = 200;
/** A file can have a million scattered pages, far more than the bar can show. */
const MAX_DRAWN = 2000;
/** The kinds of range. Later kinds are drawn over earlier ones. */
const KINDS = { required: "Required memory", region: "Relocatable", pages: "Pages", parameters: "Parameters", firmware: "Firmware tables" };
type Kind = keyof typeof KINDS;
const KIND_OF_HEADER: Readonly<Record<string, Kind>> = {
  requiredMemory: "required",
  relocatableRegion: "region",
  pageTableRegion: "region",
  parameterInsert: "parameters",
};

interface Span extends MemoryRange {
  kind: Kind;
  name: string;
}

const machineFile = computed(() => session.attempted.value?.igvm ?? session.config.value.igvm);
/** A file that the user has opened. The panel shows it in place of the machine's own, until the machine gets another file. */
const opened = signal<File>();
machineFile.subscribe(() => (opened.value = undefined));

function nameOf(file: FileInput): string {
  if (file instanceof File) return file.name;
  return typeof file === "string" || file instanceof URL
    ? String(file)
        .replace(/[?#].*/s, "")
        .replace(/^.*\//, "")
    : "The file";
}

async function summarize(file: FileInput): Promise<IgvmSummary> {
  const [bytes, { summarizeIgvm }] = await Promise.all([readWholeFile(file), import("../../src/loader/igvm/dump.ts")]);
  return summarizeIgvm(bytes);
}

async function offerToStart(file: File): Promise<void> {
  view.showDialog(<MachineDialog initial={await withFiles(session.config.value, [file])} />);
}

/** Calls `read` whenever `keys` change, and returns its value or its error once it has finished. */
function useAnswer<T>(read: () => Promise<T>, keys: readonly unknown[]): { value?: T; problem?: string } {
  const [answer, setAnswer] = useState<{ value?: T; problem?: string }>({});
  useEffect(() => {
    let wanted = true;
    setAnswer({});
    read().then(
      (value) => wanted && setAnswer({ value }),
      (error: unknown) => wanted && setAnswer({ problem: errorMessage(error) }),
    );
    return () => void (wanted = false);
  }, keys);
  return answer;
}

function kindOfSegment(name: string): Kind {
  if (/^(page|error)/.test(name)) return "pages";
  return /^(BIOS|ACPI)/.test(name) ? "firmware" : "parameters";
}

async function readLoaded(vm: Machine): Promise<{ spans: Span[]; ramSize: number }> {
  const [segments, ramSize] = await Promise.all([inspect(vm, "boot/segments"), inspect(vm, "memory/ramSize")]);
  const spans = segments.map(({ name, range }) => {
    const [start = 0, end = 0] = range.split("-").map(Number);
    return { name, start, end, kind: kindOfSegment(name) };
  });
  return { spans, ramSize };
}

function Bar({ label, spans, range }: { label: string; spans: readonly Span[]; range: MemoryRange }): VNode {
  const percent = (bytes: number): string => `${(100 * bytes) / rangeLength(range)}%`;
  const order = Object.keys(KINDS);
  const drawn = spans.slice(0, MAX_DRAWN).sort((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
  return (
    <figure>
      <figcaption>
        {label} {spans.length > MAX_DRAWN && <span class="muted">· the first {MAX_DRAWN} ranges</span>}
      </figcaption>
      <div class="bar" role="img" aria-label={`${label}: ${spans.length} ranges within ${formatRange(range)}`}>
        {drawn.map((span, index) => (
          <i
            key={index}
            class={span.kind}
            title={`${span.name}, ${formatRange(span)}`}
            style={{ left: percent(span.start - range.start), width: percent(rangeLength(span)) }}
          />
        ))}
      </div>
      <p class="scale muted mono">
        <span>{hex(range.start)}</span>
        <span>{hex(range.end)}</span>
      </p>
    </figure>
  );
}

function headerLabel({ first, last }: SummaryRow): string {
  return first === last ? String(first) : `${first}–${last}`;
}

function MemoryMap({ rows, vm }: { rows: readonly SummaryRow[]; vm?: Machine }): VNode | null {
  const loaded = useAnswer(async () => vm && readLoaded(vm), [vm]).value;
  const spans = rows.flatMap((row): Span[] =>
    row.range && rangeLength(row.range) > 0
      ? [{ ...row.range, kind: KIND_OF_HEADER[row.type] ?? "pages", name: `${headerLabel(row)} ${row.type}` }]
      : [],
  );
  if (spans.length === 0) return null;
  const whole = spans.reduce<MemoryRange>(
    (all, { start, end }) => ({ start: Math.min(all.start, start), end: Math.max(all.end, end) }),
    spans[0]!,
  );
  const present = new Set(spans.concat(loaded?.spans ?? []).map(({ kind }) => kind));
  return (
    <>
      <Bar label="In the file" spans={spans} range={whole} />
      {loaded && (
        <Bar label={`As loaded, in ${formatSize(loaded.ramSize)} of RAM`} spans={loaded.spans} range={{ start: 0, end: loaded.ramSize }} />
      )}
      <ul class="legend">
        {Object.entries(KINDS).map(
          ([kind, label]) =>
            present.has(kind as Kind) && (
              <li key={kind} class={kind}>
                {label}
              </li>
            ),
        )}
      </ul>
    </>
  );
}

function Headers({ rows }: { rows: readonly SummaryRow[] }): VNode {
  const [count, setCount] = useState(ROWS_AT_ONCE);
  return (
    <>
      <table aria-label="Headers">
        <tbody>
          {rows.slice(0, count).map((row) => (
            <tr key={row.first}>
              <td class="number muted">{headerLabel(row)}</td>
              <th scope="row">{row.type}</th>
              <td class="mono details">
                {row.range && <b>{formatRange(row.range)} </b>}
                {row.details.join(" ")}
              </td>
            </tr>
          ))}
        </tbody>
      </table>
      {rows.length > count && <button onClick={() => setCount(count + ROWS_AT_ONCE)}>Show more of {rows.length}</button>}
    </>
  );
}

/** `vm` is the machine that runs this file, if one does. */
function FileView({ file, vm }: { file: FileInput; vm?: Machine }): VNode {
  const { value: summary, problem } = useAnswer(() => summarize(file), [file]);
  if (problem !== undefined)
    return (
      <p class="problem" role="alert">
        {nameOf(file)}: {problem}
      </p>
    );
  if (!summary) return <p class="empty">Reading {nameOf(file)}…</p>;
  const { version, architecture, size, needs, runsAs, rows } = summary;
  return (
    <>
      <h3>
        {nameOf(file)}{" "}
        <span class="muted">
          · version {version}, {architecture}, {formatSize(size)}
        </span>
      </h3>
      <p class="row">
        {sentence(needs === undefined ? `it runs here on its ${runsAs} platform` : `it cannot run here: it needs ${needs}`)}
        {!vm && needs === undefined && file instanceof File && (
          <button onClick={() => void session.attempt(() => offerToStart(file))}>Start…</button>
        )}
      </p>
      <MemoryMap rows={rows} vm={vm} />
      <h3>Headers</h3>
      <Headers rows={rows} />
    </>
  );
}

function IgvmView({ vm }: { vm?: Machine }): VNode {
  const own = machineFile.value;
  const file = opened.value ?? own;
  return (
    <>
      {file === undefined ? (
        <p class="empty">Drop an IGVM file on the page to see inside it, and to start it.</p>
      ) : (
        <FileView file={file} vm={file === own ? vm : undefined} />
      )}
      <div class="row">
        <FileButton onFile={(chosen) => void (opened.value = chosen)}>Open an IGVM file…</FileButton>
      </div>
    </>
  );
}

async function takeFile(file: File): Promise<boolean> {
  if ((await roleOf(file)) !== "igvm") return false;
  opened.value = file;
  view.showPanel("igvm");
  // If the file cannot be started, the panel shows the reason, so the error is ignored here.
  const summary = await summarize(file).catch(() => undefined);
  if (summary?.runsAs) await offerToStart(file);
  return true;
}

export const panel: Panel = {
  id: "igvm",
  title: "IGVM",
  about: "Inside a firmware package",
  icon: "box",
  order: 95,
  component: IgvmView,
  withoutMachine: () => <IgvmView />,
  takeFile,
};
