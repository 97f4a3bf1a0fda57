import "./network.css";
import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import type { Machine, NicStatus } from "../../src/index.ts";
import { formatCompact, formatCount } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect } from "../inspect.ts";
import { Diagram } from "../network/diagram.tsx";
import { AddNicDialog, NicFaultsDialog, RemoveNicDialog } from "../network/dialogs.tsx";
import { Frames } from "../network/frames.tsx";
import { SiteView } from "../network/site-view.tsx";
import { stir } from "../pace.ts";
import { session } from "../session.ts";
import { Facts } from "../ui/facts.tsx";
import { view } from "../view.ts";
import type { Panel, PanelProps } from "./registry.ts";

interface Totals {
  sent: number;
  received: number;
  lost: number;
  connections: number;
}

interface Reading extends NicStatus, Totals {
  /** Bytes a second. */
  rates: { sent: number; received: number };
}

/** Reads the NICs, with their rates since the last reading. */
function useNics(vm: Machine): Reading[] | undefined {
  const last = useRef({ time: 0, totals: new Map<string, Totals>() });
  const read = async (): Promise<Reading[]> => {
    const [nics, nodes] = await Promise.all([vm.net.list(), inspect(vm, "net/nics", { depth: 4 })]);
    const [before, now] = [last.current, { time: performance.now(), totals: new Map<string, Totals>() }];
    last.current = now;
    return nics.map((nic) => {
      const { bytesFromGuest: sent, bytesToGuest: received, framesLostToFaults: lost, stack } = nodes[nic.nic]!;
      const totals = { sent, received, lost, connections: stack.tcp.open };
      now.totals.set(nic.mac, totals);
      const earlier = before.totals.get(nic.mac) ?? totals;
      const rate = (way: "sent" | "received"): number => Math.max(0, ((totals[way] - earlier[way]) * 1000) / (now.time - before.time));
      if (rate("sent") + rate("received") > 0) stir();
      return { ...nic, ...totals, rates: { sent: rate("sent"), received: rate("received") } };
    });
  };
  return usePolled(read, [vm]);
}

function NicCard({ vm, nic }: PanelProps & { nic: Reading }): VNode {
  const { mac, isUp, faults, rates, sent, received, lost, connections, neighbours } = nic;
  const traffic = (rate: number, total: number): VNode => (
    <>
      {formatCompact(rate, "B")}/s <small class="muted">{formatCompact(total, "B")}</small>
    </>
  );
  return (
    <li class="card nic" aria-label={`NIC ${nic.nic}`}>
      <h3>
        NIC {nic.nic} <span class="mono muted">{mac}</span>
        {Object.values(faults).some(Boolean) && <span class="badge faulty">{faults.dead ? "dead link" : "faults"}</span>}
        <span class={isUp ? "badge good" : "badge"}>{isUp ? "link up" : "link down"}</span>
      </h3>
      <Diagram nic={nic} isSending={rates.sent > 0} isReceiving={rates.received > 0} />
      <Facts
        facts={{
          Sent: traffic(rates.sent, sent),
          Received: traffic(rates.received, received),
          Connections: neighbours ? undefined : formatCount(connections),
          "Lost to faults": lost > 0 ? formatCount(lost) : undefined,
        }}
      />
      <div class="row">
        <button onClick={() => session.attempt(() => vm.net.setLink(nic.nic, !isUp))}>
          {isUp ? "Pull the cable" : "Plug the cable in"}
        </button>
        <button onClick={() => view.showDialog(<NicFaultsDialog vm={vm} nic={nic} />)}>Faults…</button>
        <button onClick={() => view.showDialog(<RemoveNicDialog vm={vm} nic={nic} />)}>Remove…</button>
      </div>
    </li>
  );
}

function NetworkView({ vm }: PanelProps): VNode | null {
  const nics = useNics(vm);
  if (!nics) return null;
  const add = <button onClick={() => view.showDialog(<AddNicDialog vm={vm} />)}>Add a NIC…</button>;
  if (nics.length === 0) {
    return (
      <div class="empty invitation">
        <p>This machine has no NIC. With one, its guest can reach machines in other tabs, or the web, and this page can show its site.</p>
        {add}
      </div>
    );
  }
  return (
    <>
      <ul class="nics">
        {nics.map((nic) => (
          <NicCard key={nic.nic} vm={vm} nic={nic} />
        ))}
      </ul>
      <div class="row">{add}</div>
      <h3>The guest's site</h3>
      <SiteView vm={vm} addresses={nics.flatMap(({ address }) => address ?? [])} />
      <Frames vm={vm} />
    </>
  );
}

export const panel: Panel = {
  id: "network",
  title: "Network",
  about: "NICs, their neighbours and their frames",
  icon: "network",
  order: 55,
  component: NetworkView,
};
