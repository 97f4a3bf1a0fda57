import type { ComponentChildren, VNode } from "preact";
import { formatSize, parseSize } from "../../src/base/size.ts";
import type { MachineOptions } from "../../src/index.ts";
import { type Action, ACTIONS, perform } from "../actions.tsx";
import { usePolled } from "../hooks.ts";
import { session, type SessionStatus } from "../session.ts";
import { player } from "../tour/player.ts";
import { view } from "../view.ts";
import { Icon } from "./icon.tsx";
import { UnkeptWork } from "./unkept-work.tsx";

const HEALTH_INTERVAL_MS = 2000;
const STATUS_LABELS: Record<SessionStatus, string> = {
  loading: "Loading",
  failed: "Not started",
  running: "Running",
  paused: "Paused",
  off: "Off",
  crashed: "Crashed",
  stopped: "Off",
};

interface ToolProps {
  action: Action;
  label: string;
  /** Shows only the icon, even where there is room for the label. */
  terse?: boolean;
  disabled?: boolean;
  pressed?: boolean;
  children: ComponentChildren;
}

function Tool({ action, label, terse, disabled, pressed, children }: ToolProps): VNode {
  const keys = `Alt+Shift+${action.key}`;
  return (
    <button
      class="quiet"
      title={`${label} (${keys})`}
      aria-label={label}
      aria-keyshortcuts={keys}
      aria-pressed={pressed}
      disabled={disabled}
      onClick={() => perform(action)}
    >
      {children}
      {!terse && <span class="label">{label}</span>}
    </button>
  );
}

/** A built guest's root is not counted, as it is not in the Machine dialog. */
function summaryOf({ memory, cpus = 1, disks = [] }: MachineOptions): string {
  const parts = [
    cpus > 1 && `${cpus} CPUs`,
    formatSize(parseSize(memory!)),
    disks.length > 0 && `${disks.length} ${disks.length === 1 ? "disk" : "disks"}`,
  ];
  return parts.filter(Boolean).join(" · ");
}

export function Toolbar(): VNode {
  const vm = session.vm.value;
  const status = session.status.value;
  const offlineReady = session.offlineReady.value;
  const health = usePolled(async () => (await vm?.health()) ?? "no-contact", [vm], HEALTH_INTERVAL_MS);
  const lost = status === "running" && health === "lost";
  const presenting = view.presenting.value;
  const tour = player.tour.value;
  const live = status === "running" || status === "paused";
  const loading = status === "loading";
  return (
    <header class="toolbar">
      <h1>
        <img src="icon.svg" alt="" />
        <span>tabvisor</span>
      </h1>
      <p class={`status ${lost ? "lost" : status}`} role="status" aria-label="Machine state">
        {lost ? "No heartbeat" : STATUS_LABELS[status]}
      </p>
      <div class="tools" role="group" aria-label="Machine controls">
        <Tool action={ACTIONS.run} label={status === "running" ? "Pause" : "Run"} disabled={loading}>
          <Icon name={status === "running" ? "pause" : "play"} />
        </Tool>
        <Tool action={ACTIONS.reset} label="Reset" disabled={loading || status === "stopped" || status === "failed"}>
          <Icon name="reset" />
        </Tool>
        <Tool action={ACTIONS.power} label={live ? "Power off" : "Power on"} disabled={loading}>
          <Icon name="power" />
        </Tool>
      </div>
      <p class="summary">
        <span class="platform">Hyper-V Generation 2 · x86-64{vm && " · "}</span>
        {vm && summaryOf(session.config.value)}
        {status === "running" && health === "ok" && " · heartbeat OK"}
      </p>
      {offlineReady && <p class="offline">works offline</p>}
      <UnkeptWork />
      <div class="tools" role="group" aria-label="Page controls">
        <Tool action={ACTIONS.tour} label="Tour" pressed={tour !== undefined}>
          <Icon name="tour" />
        </Tool>
        <Tool action={ACTIONS.machine} label="Machine">
          <Icon name="machine" />
        </Tool>
        <Tool action={ACTIONS.present} label="Present" pressed={presenting}>
          <Icon name="present" />
        </Tool>
        <Tool action={ACTIONS.theme} label={ACTIONS.theme.label} terse>
          <Icon name="theme" />
        </Tool>
        <Tool action={ACTIONS.help} label={ACTIONS.help.label} terse>
          <Icon name="help" />
        </Tool>
      </div>
    </header>
  );
}
