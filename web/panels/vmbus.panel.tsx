import "./vmbus.css";
import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { formatCompact, formatCount } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect, type Inspected } from "../inspect.ts";
import { Facts } from "../ui/facts.tsx";
import type { Panel, PanelProps } from "./registry.ts";

const INTERVAL_MS = 250;
/** How many readings the trail behind a ring's reader takes to fade. */
const TRAIL = 4;
/** The shortest arc, as a share of the circle. It keeps a single packet visible. */
const MIN_ARC = 0.012;

type Channels = Inspected<"vmbus/channels", 3>;
type Channel = Channels[string];
type Ring = NonNullable<Channel["incoming"]>;
type Bus = Pick<Inspected<"vmbus", 1>, "state" | "version" | "messagesReceived" | "messagesSent"> & { channels: Channels };

function Arc({ kind, from, length, size }: { kind: string; from: number; length: number; size: number }): VNode | null {
  if (length === 0) return null;
  const share = Math.max(length / size, MIN_ARC);
  return <circle class={kind} r="16" pathLength={1} stroke-dasharray={`${share} ${1 - share}`} stroke-dashoffset={-from / size} />;
}

/**
 * Draws a ring buffer as a circle. The bright arc is the data that waits to be read, and the dim arc is the data that has just been read.
 */
function RingDial({ ring, label, packets, signals }: { ring: Ring; label: string; packets?: number; signals?: number }): VNode {
  const { size, used, readIndex, writeIndex } = ring;
  const readings = useRef<number[]>([]);
  useEffect(() => void (readings.current = [...readings.current, readIndex].slice(-TRAIL)), [ring]);
  const trail = [...readings.current, readIndex];
  const drained = Math.min(
    size,
    trail.slice(1).reduce((sum, index, at) => sum + ((index - trail[at]! + size) % size), 0),
  );
  return (
    <div class="ring">
      <svg viewBox="-21 -21 42 42" role="meter" aria-label={label} aria-valuemin={0} aria-valuemax={size} aria-valuenow={used}>
        <circle class="track" r="16" />
        <Arc kind="drained" from={readIndex - drained} length={drained} size={size} />
        <Arc kind="waiting" from={readIndex} length={used} size={size} />
        <line x1="12" x2="20" transform={`rotate(${(360 * writeIndex) / size})`} />
      </svg>
      <div>
        <p class="direction">{label}</p>
        {packets !== undefined && (
          <p>
            <b class="packets">{formatCount(packets)}</b> {packets === 1 ? "packet" : "packets"}
          </p>
        )}
        {signals !== undefined && (
          <p class="muted">
            {formatCount(signals)} {signals === 1 ? "signal" : "signals"}
          </p>
        )}
        <p class="muted">
          {formatCompact(used, "B")} of {formatCompact(size, "B")}
        </p>
      </div>
    </div>
  );
}

function ChannelCard({ id, channel }: { id: string; channel: Channel }): VNode {
  const { name, subchannel, state, error, incoming, outgoing } = channel;
  return (
    <li class="card channel" aria-label={`Channel ${id}, ${name}`}>
      <h3>
        <span class="id mono">{id}</span>
        {name}
        {subchannel ? ` · ${subchannel}` : ""}
        <span class={state === "open" ? "badge good" : "badge"}>{state}</span>
      </h3>
      {error && <p class="problem">{error}</p>}
      {incoming && outgoing && (
        <div class="rings">
          <RingDial ring={incoming} label="Guest → host" packets={channel.received} signals={channel.signalsReceived} />
          <RingDial ring={outgoing} label="Host → guest" packets={channel.sent} signals={channel.signalsSent} />
        </div>
      )}
    </li>
  );
}

function VmbusView({ vm }: PanelProps): VNode | null {
  const lastChange = useRef({ text: "", readingsAgo: 0 });
  // `usePolled` does not draw an unchanged answer. So the answer includes a count of readings, which keeps changing until the trails have
  // faded.
  const read = async (): Promise<Bus & { readingsAgo: number }> => {
    const { state, version, messagesReceived, messagesSent } = await inspect(vm, "vmbus", { depth: 1 });
    const bus = { state, version, messagesReceived, messagesSent, channels: await inspect(vm, "vmbus/channels", { depth: 3 }) };
    const text = JSON.stringify(bus);
    const readingsAgo = text === lastChange.current.text ? Math.min(lastChange.current.readingsAgo + 1, TRAIL) : 0;
    lastChange.current = { text, readingsAgo };
    return { ...bus, readingsAgo };
  };
  const bus = usePolled(read, [vm], INTERVAL_MS);
  if (!bus) return null;
  const channels = Object.entries(bus.channels);
  const open = channels.filter(([, { state }]) => state === "open").length;
  return (
    <>
      <Facts
        facts={{
          Protocol: bus.version ?? "No contact",
          "Open channels": `${open} of ${channels.length}`,
          Messages: formatCount(bus.messagesReceived + bus.messagesSent),
        }}
      />
      <ul class="legend">
        <li class="waiting">Waiting</li>
        <li class="drained">Just read</li>
        <li class="writer">Write index</li>
      </ul>
      <ul class="channels">
        {channels.map(([id, channel]) => (
          <ChannelCard key={id} id={id} channel={channel} />
        ))}
      </ul>
    </>
  );
}

export const panel: Panel = {
  id: "vmbus",
  title: "VMBus",
  about: "Channels and their rings",
  icon: "exchange",
  order: 10,
  component: VmbusView,
};
