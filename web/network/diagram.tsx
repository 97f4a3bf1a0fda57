// Draws one NIC: this machine, its cable, what is at the other end, and the other machines on a switch.
import type { VNode } from "preact";
import type { NicStatus } from "../../src/index.ts";
import { parseNic } from "../../src/net/spec.ts";

const MAX_DRAWN = 5;

function farEnd(net: string): [title: string, detail: string] {
  const { kind, place } = parseNic(net);
  if (kind === "switch") return ["Switch", place];
  if (kind === "wisp") return ["Wisp server", new URL(place).host];
  return kind === "isolated" ? ["This page", "no way out"] : ["The web", "by fetch"];
}

function Box({ kind, title, detail }: { kind: string; title: string; detail: string }): VNode {
  return (
    <div class={`box ${kind}`} title={detail}>
      <b>{title}</b>
      <span class="mono">{detail}</span>
    </div>
  );
}

interface DiagramProps {
  nic: NicStatus;
  isSending: boolean;
  isReceiving: boolean;
}

export function Diagram({ nic: { net, address, isUp, faults, neighbours }, isSending, isReceiving }: DiagramProps): VNode {
  const [title, detail] = farEnd(net);
  const health = !isUp ? "pulled" : Object.values(faults).some(Boolean) ? "faulty" : "";
  const drawn = neighbours
    ?.toSorted((a, b) => (a.address ?? "").localeCompare(b.address ?? "", "en", { numeric: true }))
    .slice(0, MAX_DRAWN);
  return (
    <div class="topology">
      <Box kind="own" title="This machine" detail={address ?? "no address"} />
      <div class={`cable ${health}`} aria-hidden="true">
        <i class={isSending ? "sent moving" : "sent"} />
        <i class={isReceiving ? "received moving" : "received"} />
      </div>
      <Box kind="hub" title={title} detail={detail} />
      {neighbours && (
        <ul aria-label="Other machines">
          {drawn!.map((other, index) => (
            <li key={index}>
              <Box kind="other" title="Machine" detail={other.address ?? other.mac} />
            </li>
          ))}
          {neighbours.length > MAX_DRAWN && <li class="muted">{neighbours.length - MAX_DRAWN} more</li>}
          {neighbours.length === 0 && <li class="muted">No other machine</li>}
        </ul>
      )}
    </div>
  );
}
