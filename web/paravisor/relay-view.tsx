import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import type { Machine } from "../../src/index.ts";
import { formatCompact, formatCount } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect, type Inspected } from "../inspect.ts";

const INTERVAL_MS = 250;
/** A dot's time from one end to the other, as in paravisor.css. */
const TRAVEL_MS = 1400;
const MAX_DOTS = 12;

type Channel = Inspected<"vmbus/channels", 3>[string];

async function storageChannel(vm: Machine, bus: "vmbus" | "paravisor/hostBus"): Promise<Channel | undefined> {
  return Object.values(await inspect(vm, `${bus}/channels`, { depth: 3 })).find(({ name }) => name === "storvsp");
}

interface Traffic {
  guest?: Channel;
  host?: Channel;
  relayed: Inspected<"paravisor/relayed">;
  bytesRead: number;
  bytesWritten: number;
  /** How many dots to draw in each direction. There is one more for each doubling of the packets that have passed recently. */
  requests: number;
  completions: number;
}

/** Reads all the counts together, so that those of one picture can be compared. */
function useTraffic(vm: Machine): Traffic | undefined {
  const history = useRef<{ time: number; received: number; sent: number }[]>([]);
  const dots = (packets: number): number => Math.min(MAX_DOTS, Math.ceil(Math.log2(1 + Math.max(0, packets))));
  return usePolled(
    async () => {
      const [guest, host, relayed, luns] = await Promise.all([
        storageChannel(vm, "vmbus"),
        storageChannel(vm, "paravisor/hostBus"),
        inspect(vm, "paravisor/relayed"),
        inspect(vm, "storage/luns", { depth: 2 }),
      ]);
      const total = (count: "bytesRead" | "bytesWritten"): number => Object.values(luns).reduce((sum, lun) => sum + (lun[count] ?? 0), 0);
      const now = { time: performance.now(), received: guest?.received ?? 0, sent: guest?.sent ?? 0 };
      history.current = [...history.current.filter(({ time }, index, all) => now.time - time < TRAVEL_MS || index === all.length - 1), now];
      const then = history.current[0]!;
      return {
        guest,
        host,
        relayed,
        bytesRead: total("bytesRead"),
        bytesWritten: total("bytesWritten"),
        requests: dots(now.received - then.received),
        completions: dots(now.sent - then.sent),
      };
    },
    [vm],
    INTERVAL_MS,
  );
}

function Lane({ kind, dots }: { kind: string; dots: number }): VNode {
  // The golden ratio spreads any number of dots evenly, and none moves when another joins.
  const delay = (index: number): string => `${-TRAVEL_MS * ((index * 0.618) % 1)}ms`;
  return (
    <div class={`lane ${kind}`} aria-hidden="true">
      {Array.from({ length: dots }, (_, index) => (
        <i key={index} style={{ animationDelay: delay(index) }} />
      ))}
    </div>
  );
}

function Stop({ name, children }: { name: string; children: string }): VNode {
  return (
    <p class="stop">
      <span>{name}</span>
      <span class="number">{children}</span>
    </p>
  );
}

const waiting = (channel: Channel | undefined): string =>
  channel?.incoming ? `${formatCompact(channel.incoming.used, "B")} waiting` : "closed";

interface RelayViewProps {
  vm: Machine;
  state: Inspected<"paravisor", 1>;
  /** Whether the worker has stopped answering, and has not been given up yet. */
  hung: boolean;
}

/** Draws the path of a request from the guest to the disks. Every count covers all the workers that the machine has had. */
export function RelayView({ vm, state, hung }: RelayViewProps): VNode {
  const { workerId, openRequests } = state;
  const phase = hung ? "not answering" : state.phase;
  const { guest, host, relayed, bytesRead = 0, bytesWritten = 0, requests = 0, completions = 0 } = useTraffic(vm) ?? {};
  const { reads = 0, writes = 0, direct = 0, bounced = 0 } = relayed ?? {};
  const stalled = phase === "running" || phase === "starting" ? "" : " stalled";
  return (
    <div class={`relay${stalled}`} role="group" aria-label="The relay">
      <div class="card">
        <h3>Guest</h3>
        <Stop name="storvsc">{`${formatCount(guest?.received ?? 0)} requests`}</Stop>
      </div>
      <Stop name="VMBus channel">{waiting(guest)}</Stop>
      <div class={`card worker${stalled}`} key={workerId}>
        <h3>
          Paravisor <span class="muted">worker {workerId}</span>
          <span class={phase === "running" ? "badge good" : "badge"}>{phase}</span>
        </h3>
        <Stop name="storvsp">{`${formatCount(openRequests)} open`}</Stop>
        <Stop name="storvsc disk">{`${formatCount(reads)} reads, ${formatCount(writes)} writes`}</Stop>
        <Stop name="storvsc driver">{`${formatCount(direct)} direct, ${formatCount(bounced)} bounced`}</Stop>
      </div>
      <Stop name="Second VMBus channel">{waiting(host)}</Stop>
      <div class="card">
        <h3>Host</h3>
        <Stop name="storvsp">{`${formatCount(host?.received ?? 0)} requests`}</Stop>
        <Stop name="Disks">{`${formatCompact(bytesRead, "B")} read, ${formatCompact(bytesWritten, "B")} written`}</Stop>
      </div>
      <Lane kind="requests" dots={requests} />
      <Lane kind="completions" dots={completions} />
    </div>
  );
}
