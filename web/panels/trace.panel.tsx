import "./trace.css";
import type { VNode } from "preact";
import { useEffect, useMemo, useState } from "preact/hooks";
import type { TraceEvent } from "../../src/index.ts";
import { download } from "../download.ts";
import { formatCount, formatDuration } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect } from "../inspect.ts";
import { session } from "../session.ts";
import { Icon } from "../ui/icon.tsx";
import { Pager, pageStart } from "../ui/pager.tsx";
import type { Panel, PanelProps } from "./registry.ts";
import { traceFilter } from "./trace-filter.ts";

/** How many of the latest events are shown as they arrive. Few are, because they are read again twice a second. */
const LIVE_ROWS = 60;
const ROWS_IN_A_PAGE = 500;
/** With this many events or fewer, there is room to show each one in full. */
const MAX_WHOLE_ROWS = 12;
const CATEGORIES = {
  hypercall: "Hypercalls",
  intercept: "Intercepts",
  vmbus: "VMBus",
  scsi: "SCSI",
  pci: "PCI",
  nvme: "NVMe",
  integration: "Integration",
  vsock: "Sockets",
  net: "Network",
};

/** With `whole`, a request's packet and its completion get a line each. */
function drawEvent({ category, name, detail, packet, time, pending, duration, result }: TraceEvent, whole: boolean): VNode {
  const outcome = result && <span class={/\bok\b/.test(result) ? "result good" : "result"}>{result}</span>;
  return (
    <li class={`event ${category}`} title={packet}>
      <span class="time muted mono">{(time / 1000).toFixed(4)}</span>
      <b class="name">{name}</b>
      <span class="duration muted mono">{pending ? "pending" : duration !== undefined && formatDuration(duration)}</span>
      <span class="detail muted">
        {detail}
        {outcome && !(whole && packet) && <> → {outcome}</>}
      </span>
      {whole && packet && (
        <dl class="detail legs">
          <dt>Guest → host</dt>
          <dd>{packet}</dd>
          {outcome && <dt>Host → guest</dt>}
          {outcome && <dd>completion: {outcome}</dd>}
        </dl>
      )}
    </li>
  );
}

/** Each reading brings new copies of the events. A row is drawn again only if its event has changed, as when a request completes. */
function Row({ event, whole }: { event: TraceEvent; whole: boolean }): VNode {
  return useMemo(() => drawEvent(event, whole), [JSON.stringify(event), whole]);
}

function Log({ events, label }: { events: readonly TraceEvent[]; label: string }): VNode {
  return (
    <div class="log" tabIndex={0}>
      <ol class="events" aria-label={label}>
        {events.map((event) => (
          <Row key={event.id} event={event} whole={events.length <= MAX_WHOLE_ROWS} />
        ))}
      </ol>
    </div>
  );
}

/** Pages through a copy of the events, which holds still while the recording goes on. */
function History({ events, close }: { events: readonly TraceEvent[]; close(): void }): VNode {
  const [start, setStart] = useState(pageStart(events.length, ROWS_IN_A_PAGE, events.length));
  return (
    <>
      <div class="row extent">
        <Pager start={start} size={ROWS_IN_A_PAGE} total={events.length} go={setStart} />
        <button onClick={close}>Follow the latest</button>
      </div>
      <Log key={start} events={events.slice(start, start + ROWS_IN_A_PAGE)} label="Events" />
    </>
  );
}

function TraceView({ vm }: PanelProps): VNode {
  const search = traceFilter.search.value;
  const chosen = traceFilter.categories.value;
  const [changes, setChanges] = useState(0);
  const filter = { search, categories: chosen.length > 0 ? chosen : undefined };
  const reading = usePolled(
    () => Promise.all([inspect(vm, "trace"), vm.trace.events({ ...filter, limit: LIVE_ROWS + 1 })]),
    [vm, search, chosen, changes],
  );
  const [{ enabled, kept }, events] = reading ?? [{ enabled: false, kept: 0 }, []];
  const [history, setHistory] = useState<TraceEvent[]>();
  useEffect(() => setHistory(undefined), [search, chosen, changes]);

  const act = (action: () => Promise<void>) => (): Promise<void> => session.attempt(action).then(() => setChanges(changes + 1));
  const toggle = (category: string): void => {
    traceFilter.categories.value = chosen.includes(category) ? chosen.filter((other) => other !== category) : [...chosen, category];
  };

  return (
    <>
      <div class="row">
        <button class={enabled ? "recording" : "primary"} onClick={act(() => (enabled ? vm.trace.stop() : vm.trace.start()))}>
          <Icon name={enabled ? "stop" : "record"} />
          {enabled ? "Stop" : "Record"}
        </button>
        <input
          type="search"
          aria-label="Filter the trace"
          placeholder="Filter"
          value={search}
          onInput={(event) => (traceFilter.search.value = event.currentTarget.value)}
        />
        <button onClick={act(() => vm.trace.clear())}>Clear</button>
        <button
          aria-label="Export for Perfetto"
          title="Export for Perfetto"
          onClick={() => session.attempt(async () => download(await vm.trace.export(filter), "tabvisor-trace.json"))}
        >
          <Icon name="download" />
        </button>
      </div>
      <div class="row chips" role="group" aria-label="Show only">
        {Object.entries(CATEGORIES).map(([category, label]) => (
          <button key={category} class={category} aria-pressed={chosen.includes(category)} onClick={() => toggle(category)}>
            {label}
          </button>
        ))}
        <span class="muted">{formatCount(kept)} kept</span>
      </div>
      {history ? (
        <History events={history} close={() => setHistory(undefined)} />
      ) : events.length > 0 ? (
        <>
          {events.length > LIVE_ROWS && (
            <div class="row extent">
              <span class="muted">The latest {LIVE_ROWS}</span>
              <button onClick={() => session.attempt(async () => setHistory(await vm.trace.events(filter)))}>Show earlier events</button>
            </div>
          )}
          <Log events={events.slice(-LIVE_ROWS)} label="The latest events" />
        </>
      ) : (
        <p class="empty">
          {kept > 0
            ? "No event passes the filter."
            : enabled
              ? "Recording. Run a command that reads the disk, or reset the machine to watch it boot."
              : "Press Record to see hypercalls, VMBus messages and SCSI commands as they happen."}
        </p>
      )}
    </>
  );
}

export const panel: Panel = {
  id: "trace",
  title: "Trace",
  about: "What guest and host say",
  icon: "pulse",
  order: 20,
  component: TraceView,
};
