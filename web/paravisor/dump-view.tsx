import type { VNode } from "preact";
import type { ParavisorDump } from "../../src/index.ts";
import { download } from "../download.ts";
import { formatCompact, sentence } from "../format.ts";

/** Each entry starts with its level. */
export function LogView({ entries, label }: { entries: readonly string[]; label: string }): VNode {
  return (
    <div class="log mono" role="group" aria-label={label} tabIndex={0}>
      <div>
        {entries.map((entry, index) => (
          <p key={index} class={entry.split(" ", 1)[0]}>
            {entry}
          </p>
        ))}
      </div>
    </div>
  );
}

export function DumpView({ dump }: { dump: ParavisorDump }): VNode {
  const { time, cause, phase, openRequests, inspect, log } = dump;
  const save = (): void => download(new Blob([JSON.stringify(dump, null, 2)], { type: "application/json" }), "paravisor-dump.json");
  return (
    <section class="card dump" aria-label="Dump">
      <div class="row">
        <h3>
          Dump <span class="muted">{new Date(time).toLocaleTimeString()}</span>
        </h3>
        <span class="badge">{phase}</span>
        <button onClick={save}>Download</button>
      </div>
      <p>{sentence(cause)}</p>
      <details open={openRequests.length > 0}>
        <summary>Open requests: {openRequests.length}</summary>
        <table class="mono">
          <tbody>
            {openRequests.map(({ transactionId, command, lun, sector, bytes }, index) => (
              <tr key={index} title={`Transaction ${transactionId}`}>
                <td>{command}</td>
                <td>{lun !== undefined && `LUN ${lun}`}</td>
                <td>{sector !== undefined && `sector ${sector}`}</td>
                <td class="number">{bytes !== undefined && formatCompact(bytes, "B")}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </details>
      <details>
        <summary>The last inspect tree</summary>
        <pre class="mono">{JSON.stringify(inspect, null, 2)}</pre>
      </details>
      <details>
        <summary>The log at that time</summary>
        <LogView entries={log} label="The dump's log" />
      </details>
    </section>
  );
}
