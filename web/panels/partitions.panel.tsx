import "./partitions.css";
import type { VNode } from "preact";
import { hex } from "../../src/base/inspect.ts";
import { MiB, PAGE_SIZE } from "../../src/base/size.ts";
import { formatCompact, formatCount, formatDuration } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect, type Inspected, useInspect } from "../inspect.ts";
import { session } from "../session.ts";
import { Facts } from "../ui/facts.tsx";
import { MachineDialog } from "../ui/machine-dialog.tsx";
import { view } from "../view.ts";
import { squares, viewBoxOf } from "./memory/squares.ts";
import type { Panel, PanelProps } from "./registry.ts";

const INTERVAL_MS = 1000;
const COLUMNS = 64;
const SPAN = 2 * MiB;
/** A parent can scatter a child's memory over thousands of ranges. */
const MAX_RANGES = 8;
const COLORS = ["blue", "green", "violet", "red"];

type Nested = NonNullable<Inspected<"nested">>;
type Child = Nested["children"][number];

const bytes = (count: number): string => formatCompact(count, "B");
const colorOf = (id: number): Record<string, string> => ({ "--color": `var(--${COLORS[id % COLORS.length]})` });
const everywhere = (map: string): string => squares(map, () => true, 0.7, COLUMNS);
const wherever = (map: string, inset = 0.7): string => squares(map, (level) => level > 0, inset, COLUMNS);

function ParentView({ nested: { ram, children, created } }: { nested: Nested }): VNode {
  return (
    <section class="partition" aria-label="Parent">
      <h3>
        Parent <span class="muted">· this machine's guest</span>
      </h3>
      <Facts facts={{ Children: formatCount(children.length), "Made since boot": formatCount(created) }} />
      <svg viewBox={viewBoxOf(ram.deposited.map, COLUMNS)} role="img" aria-label="Which parts of the parent's RAM each child has">
        <path class="blank" d={everywhere(ram.deposited.map)} />
        {ram.children.map(({ id, map }) => (
          <path key={id} style={colorOf(id)} d={wherever(map)} />
        ))}
        <path class="deposited" d={wherever(ram.deposited.map, 2.8)} />
      </svg>
      <ul class="legend">
        <li class="blank">The parent's own RAM</li>
        {ram.children.map((child) => (
          <li key={child.id} style={colorOf(child.id)}>
            Child {child.id} <span class="muted">{bytes(child.bytes)}</span>
          </li>
        ))}
        <li class="deposited">
          Deposited <span class="muted">{bytes(ram.deposited.bytes)}</span>
        </li>
      </ul>
    </section>
  );
}

function Processors({ vps }: Pick<Child, "vps">): VNode {
  return (
    <table aria-label="Processors">
      <thead>
        <tr>
          <th>VP</th>
          <th>State</th>
          <th class="number">Has run</th>
          <th class="number">Port exits</th>
          <th class="number">Memory exits</th>
          <th class="number">Other exits</th>
        </tr>
      </thead>
      <tbody>
        {vps.map((vp) => (
          <tr key={vp.index}>
            <th scope="row">{vp.index}</th>
            <td class="activity" title={`Last seen at ${vp.rip}`}>
              {vp.activity === "running" ? `running on CPU ${vp.host}` : vp.activity}
            </td>
            <td class="number">{formatDuration(vp.runTime / 1e6)}</td>
            <td class="number">{formatCount(vp.portIntercepts)}</td>
            <td class="number">{formatCount(vp.memoryIntercepts)}</td>
            <td class="number">{formatCount(vp.otherIntercepts)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function ChildMemory({ memory: { ranges, mapped, present, inLargePages } }: Pick<Child, "memory">): VNode {
  return (
    <>
      {ranges.slice(0, MAX_RANGES).map((range) => {
        const span = `${range.start} to ${hex(Number(range.start) + range.mapped.length * SPAN)}`;
        return (
          <div key={range.start}>
            <p class="mono muted">{span}</p>
            <svg viewBox={viewBoxOf(range.mapped, COLUMNS)} role="img" aria-label={`The child's memory from ${span}`}>
              <path class="blank" d={everywhere(range.mapped)} />
              <path d={wherever(range.present)} />
              <path class="dirty" d={wherever(range.dirty, 3.2)} />
            </svg>
          </div>
        );
      })}
      {ranges.length > MAX_RANGES && <p class="muted">And {formatCount(ranges.length - MAX_RANGES)} more ranges</p>}
      <ul class="legend">
        <li class="blank">
          Mapped <span class="muted">{bytes(mapped)}</span>
        </li>
        <li>
          Backed by the parent{" "}
          <span class="muted">
            {bytes(present)}
            {inLargePages > 0 && `, ${bytes(inLargePages)} in large pages`}
          </span>
        </li>
        <li class="dirty">Dirty</li>
      </ul>
    </>
  );
}

function ChildView({ child: { id, state, timeFrozen, pool, memory, vps, doorbells } }: { child: Child }): VNode {
  return (
    <section class="partition" style={colorOf(id)} aria-label={`Child ${id}`}>
      <h3>
        Child {id} <span class="muted">· {timeFrozen ? `${state}, with its time frozen` : state}</span>
      </h3>
      <Facts
        facts={{
          "Deposits in use": `${bytes(pool.used * PAGE_SIZE)} of ${bytes(pool.deposited * PAGE_SIZE)}`,
          "Changes of mapping": formatCount(memory.changes),
          Doorbells: formatCount(doorbells.length),
        }}
      />
      {vps.length > 0 && <Processors vps={vps} />}
      <ChildMemory memory={memory} />
    </section>
  );
}

function Partitions({ vm }: PanelProps): VNode | null {
  const nested = useInspect(vm, "nested", { interval: INTERVAL_MS });
  if (!nested) return null;
  return (
    <>
      <div>
        <ParentView nested={nested} />
        <ul class="children">
          {nested.children.map((child) => (
            <li key={child.id}>
              <ChildView child={child} />
            </li>
          ))}
        </ul>
      </div>
      {nested.children.length === 0 && (
        <p class="muted">
          The guest has no children now. In the mshv guest, <code>run-child</code> boots one.
        </p>
      )}
      {nested.failures.map(({ call, status, hits, times }, index) => (
        <p key={index} class="muted">
          Injected: {call} fails with {status}. So far: {formatCount(hits)}. To come: {times === "always" ? "all" : formatCount(times)}.
        </p>
      ))}
    </>
  );
}

function PartitionsView({ vm }: PanelProps): VNode | null {
  // The root has no devices at all while the VMM worker does not answer.
  const isNested = async (): Promise<boolean | undefined> => {
    const root = await inspect(vm, "", { depth: 1 });
    return root.vmbus && root.nested !== undefined;
  };
  const present = usePolled(isNested, [vm], 2000);
  if (present === undefined) return null;
  if (present) return <Partitions vm={vm} />;
  const offer = (): void => view.showDialog(<MachineDialog initial={{ ...session.config.value, nested: true }} />);
  return (
    <div class="empty invitation">
      <p>This machine's guest cannot run virtual machines of its own. That takes a nested machine, and a kernel like the mshv guest's.</p>
      <button onClick={offer}>Start a nested machine…</button>
    </div>
  );
}

export const panel: Panel = {
  id: "partitions",
  title: "Partitions",
  about: "The guest's own virtual machines",
  icon: "nest",
  order: 77,
  component: PartitionsView,
};
