// The latest frames of every NIC, decoded.
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { hexBytes } from "../../src/base/inspect.ts";
import type { Machine } from "../../src/index.ts";
import type { Description } from "../../src/net/describe.ts";
import { download } from "../download.ts";
import { usePolled } from "../hooks.ts";
import { session } from "../session.ts";
import { Icon } from "../ui/icon.tsx";

const SHOWN = 40;
const SHOWN_BYTES = 256;
const INTERVAL_MS = 400;

interface Row extends Description {
  number: number;
  nic: number;
  isFromGuest: boolean;
  size: number;
  bytes: string;
}

/** The machines whose capture this panel has begun, and ends when it closes, because a capture slows a busy network down. */
const lent = new WeakSet<Machine>();

async function latestRows(vm: Machine): Promise<Row[]> {
  const [frames = [], { describeFrame }] = await Promise.all([vm.net.latestFrames(SHOWN), import("../../src/net/describe.ts")]);
  return frames.toReversed().map(({ number, nic, isFromGuest, bytes }) => {
    return { number, nic, isFromGuest, size: bytes.length, bytes: hexBytes(bytes.subarray(0, SHOWN_BYTES)), ...describeFrame(bytes) };
  });
}

export function Frames({ vm }: { vm: Machine }): VNode {
  const [goesOn, setGoesOn] = useState(false);
  const [held, setHeld] = useState<Row[]>();
  const latest = usePolled(() => latestRows(vm), [vm], INTERVAL_MS);
  useEffect(() => {
    const begun = vm.net.latestFrames(1).then((frames) => (frames ? setGoesOn(!lent.has(vm)) : (lent.add(vm), vm.net.startCapture())));
    begun.catch(() => undefined);
    return () => void begun.then(() => (lent.delete(vm) ? vm.net.discardCapture() : undefined)).catch(() => undefined);
  }, [vm]);
  const keep = (isKept: boolean): void => {
    if (isKept) lent.delete(vm);
    else lent.add(vm);
    setGoesOn(isKept);
  };
  const rows = held ?? latest ?? [];
  return (
    <>
      <div class="row">
        <h3>Frames</h3>
        <label class="check">
          <input
            type="checkbox"
            checked={held !== undefined}
            onChange={(event) => setHeld(event.currentTarget.checked ? rows : undefined)}
          />
          Hold the list
        </label>
        <label class="check">
          <input type="checkbox" checked={goesOn} onChange={(event) => keep(event.currentTarget.checked)} />
          Capture while this panel is closed
        </label>
        <button onClick={() => session.attempt(async () => download(await vm.net.captured(), "capture.pcap"))}>
          <Icon name="download" /> Capture
        </button>
      </div>
      {rows.length === 0 && <p class="empty">No frame has passed since this panel opened.</p>}
      <ol class="frames mono" aria-label="Frames">
        {rows.map(({ number, nic, isFromGuest, size, bytes, protocol, source, target, detail }) => (
          <li key={number} class={isFromGuest ? "sent" : "received"}>
            <details onToggle={(event) => event.currentTarget.open && setHeld(rows)}>
              <summary>
                <b>{protocol}</b> {source} → {target} <span class="muted">{detail}</span>
              </summary>
              <p class="muted">
                Frame {number}, {isFromGuest ? "from" : "to"} the guest on NIC {nic}, {size} bytes
              </p>
              <p>{bytes}</p>
            </details>
          </li>
        ))}
      </ol>
    </>
  );
}
