import "./tpm.css";
import { useState } from "preact/hooks";
import type { VNode } from "preact";
import type { Machine } from "../../src/index.ts";
import { usePolled } from "../hooks.ts";
import { inspect, type Inspected } from "../inspect.ts";
import { Facts } from "../ui/facts.tsx";
import { FormDialog } from "../ui/form-dialog.tsx";
import { view } from "../view.ts";
import type { Panel, PanelProps } from "./registry.ts";

type Measurement = Inspected<"uefi/measurements">[number];
type Tpm = Inspected<"tpm">;

/** What Linux and its loaders use each PCR for. */
const PCR_USES: Readonly<Record<number, string>> = {
  0: "Firmware",
  1: "Boot entries",
  2: "Drivers",
  3: "Drivers' settings",
  4: "Loaders",
  5: "Partition table",
  6: "Platform",
  7: "Secure Boot",
  8: "GRUB's commands",
  9: "Files that were loaded",
  10: "IMA",
  11: "Unified kernel image",
  12: "Kernel command line",
  13: "System extensions",
  14: "shim's keys",
  15: "System identity",
  16: "Debugging",
  23: "Applications",
};

function Pcr({ pcr, value, events }: { pcr: number; value: string; events: readonly Measurement[] }): VNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <details class="card" onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        <b>PCR {pcr}</b> {PCR_USES[pcr]} <span class="muted">{events.length > 0 && `· ${events.length} in the log`}</span>
        <span class="mono muted digest">{value}</span>
      </summary>
      {isOpen && events.length === 0 && <p class="muted">The firmware's log has nothing for this PCR.</p>}
      {isOpen && events.length > 0 && (
        <ol aria-label={`Events of PCR ${pcr}`}>
          {events.map(({ type, description }, index) => (
            <li key={index}>
              <span class="muted">
                {type
                  .replace(/^EV_(EFI_)?/, "")
                  .replaceAll("_", " ")
                  .toLowerCase()}
              </span>{" "}
              <span class="mono">{description}</span>
            </li>
          ))}
        </ol>
      )}
    </details>
  );
}

function Contents({ tpm: { persistent, indices } }: { tpm: Tpm }): VNode {
  const rows = [
    ...persistent.map(({ handle, kind, hierarchy }) => [handle, `${kind}, ${hierarchy} hierarchy`]),
    ...indices.map(({ handle, type, size, written }) => [handle, `NV index, ${type}, ${size} bytes${written ? "" : ", not written yet"}`]),
  ];
  if (rows.length === 0) return <p class="muted">The guest has stored no keys and no NV indices.</p>;
  return (
    <table aria-label="Stored in the TPM">
      <tbody>
        {rows.map(([handle, what]) => (
          <tr key={handle}>
            <td class="mono">{handle}</td>
            <td>{what}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function ClearDialog({ vm }: { vm: Machine }): VNode {
  return (
    <FormDialog title="Clear the TPM" action="Clear" onSubmit={() => vm.tpm.clear()}>
      <p>The TPM forgets its keys, its passwords and its NV indices. Nothing that was sealed with it can ever be unsealed again.</p>
    </FormDialog>
  );
}

function TpmView({ vm }: PanelProps): VNode | null {
  const state = usePolled(async () => {
    const { tpm, uefi } = vm.config;
    return tpm ? ([await inspect(vm, "tpm"), uefi ? await inspect(vm, "uefi/measurements") : []] as const) : null;
  }, [vm]);
  if (state === null) return <p class="empty">This machine has no TPM. The Machine dialog can start one that has.</p>;
  if (!state) return null;
  const [tpm, measurements] = state;
  const used = tpm.pcrs.sha256.flatMap((value, pcr) => (/^(0+|f+)$/.test(value) ? [] : [{ pcr, value }]));
  return (
    <>
      <Facts
        facts={{
          Commands: Object.values(tpm.commands).reduce((sum, count) => sum + count, 0),
          "Wrong passwords": tpm.inLockout ? <span class="problem">Locked out</span> : tpm.failedTries,
          "Kept in": <div title={tpm.storage}>{tpm.storage}</div>,
        }}
      />
      <p class="muted">This TPM is for testing. It keeps no secret from this computer, or from anyone who has a snapshot.</p>
      <p class="row actions">
        <button onClick={() => view.showDialog(<ClearDialog vm={vm} />)}>Clear…</button>
      </p>
      <h3>PCRs, in SHA-256</h3>
      {used.length === 0 && <p class="muted">Nothing has been measured. Only a machine with UEFI measures its boot.</p>}
      <div class="pcrs">
        {used.map(({ pcr, value }) => (
          <Pcr key={pcr} pcr={pcr} value={value} events={measurements.filter((event) => event.pcr === pcr)} />
        ))}
      </div>
      <h3>Stored</h3>
      <Contents tpm={tpm} />
    </>
  );
}

export const panel: Panel = { id: "tpm", title: "TPM", about: "Measured boot and keys", icon: "key", order: 85, component: TpmView };
