import "./paravisor.css";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { ServicingError } from "../../src/index.ts";
import { formatCount, formatDuration, sentence } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect, useInspect } from "../inspect.ts";
import { stir } from "../pace.ts";
import { diskLoad, injectHang, service, setDiskLoad, setHangInSave } from "../paravisor/actions.ts";
import { DumpView, LogView } from "../paravisor/dump-view.tsx";
import { RelayView } from "../paravisor/relay-view.tsx";
import { session } from "../session.ts";
import { Facts } from "../ui/facts.tsx";
import { MachineDialog } from "../ui/machine-dialog.tsx";
import { view } from "../view.ts";
import type { Panel, PanelProps } from "./registry.ts";

const INTERVAL_MS = 200;

interface ControlsProps extends PanelProps {
  /** Whether a worker is running and answering. */
  healthy: boolean;
  hangsInSave: boolean;
  hang(): Promise<void>;
}

function Controls({ vm, healthy, hangsInSave, hang }: ControlsProps): VNode {
  const [busy, setBusy] = useState(false);
  const [problem, setProblem] = useState<string>();
  const ended = session.halt.value !== undefined;
  const ready = healthy && !busy && !ended;
  const loaded = diskLoad.value?.vm === vm;
  const replace = async (): Promise<void> => {
    setBusy(true);
    setProblem(undefined);
    try {
      await service(vm);
    } catch (error) {
      if (!(error instanceof ServicingError)) throw error;
      setProblem(error.message);
    } finally {
      setBusy(false);
    }
  };
  return (
    <>
      <div class="row">
        <button class="primary" disabled={!ready} onClick={() => session.attempt(replace)}>
          Service
        </button>
        <button disabled={!ready} onClick={() => (setProblem(undefined), session.attempt(hang))}>
          Inject a hang
        </button>
        <label class="check">
          <input
            type="checkbox"
            role="switch"
            checked={loaded}
            disabled={ended}
            onChange={(event) => setDiskLoad(vm, event.currentTarget.checked)}
          />
          Read the disk
        </label>
        <label class="check">
          {/* The machine's answer comes with the next reading, and until then the switch stays as it was put. */}
          <input
            type="checkbox"
            role="switch"
            key={hangsInSave}
            defaultChecked={hangsInSave}
            onChange={({ currentTarget: { checked } }) => session.attempt(() => setHangInSave(vm, checked))}
          />
          Make servicing hang
        </label>
      </div>
      {hangsInSave && ready && !problem && (
        <p class="muted">Press Service. The old worker will hang while it saves, until the watchdog fires.</p>
      )}
      {problem && (
        <p class="problem" role="alert">
          {sentence(problem)}
        </p>
      )}
    </>
  );
}

function Paravisor({ vm }: PanelProps): VNode | null {
  const state = useInspect(vm, "paravisor", { interval: INTERVAL_MS, depth: 1 });
  const blackout = useInspect(vm, "paravisor/blackouts")?.at(-1);
  const log = useInspect(vm, "paravisor/log") ?? [];
  const dump = useInspect(vm, "paravisor/dump", { interval: 1000 });
  // The page knows of a hang that it has injected before the first heartbeat is missed.
  const [hungWorker, setHungWorker] = useState<number>();
  // A guest that waits for its disk looks idle, and the page would then read too seldom to show the recovery.
  useEffect(stir, [state?.missedHeartbeats, state?.phase]);
  if (!state) return null;
  const { phase, workerId, missedHeartbeats } = state;
  const hung = phase === "running" && (workerId === hungWorker || missedHeartbeats > 0);
  const hang = (): Promise<void> => injectHang(vm).then(() => setHungWorker(workerId));
  return (
    <>
      <Controls vm={vm} healthy={phase === "running" && !hung} hangsInSave={state.fault === "hang-in-save"} hang={hang} />
      {hung && (
        <p class="problem" role="status">
          Worker {workerId} does not answer, and will be replaced. Missed heartbeats: {missedHeartbeats}.
        </p>
      )}
      <Facts
        facts={{
          Servicings: formatCount(state.servicings),
          Recoveries: formatCount(state.recoveries),
          "Last blackout": blackout ? formatDuration(blackout.ms) : "None",
        }}
      />
      <RelayView vm={vm} state={state} hung={hung} />
      <ul class="legend">
        <li class="requests">Requests</li>
        <li class="completions">Completions</li>
      </ul>
      {dump && <DumpView dump={dump} />}
      <h3>Log {state.droppedLogEntries > 0 && <span class="muted">{formatCount(state.droppedLogEntries)} entries dropped</span>}</h3>
      <LogView entries={log} label="Log" />
    </>
  );
}

function ParavisorView({ vm }: PanelProps): VNode | null {
  // The root has no devices at all while the VMM worker does not answer.
  const hasParavisor = async (): Promise<boolean | undefined> => {
    const root = await inspect(vm, "", { depth: 1 });
    return root.vmbus && root.paravisor !== undefined;
  };
  const present = usePolled(hasParavisor, [vm], 2000);
  if (present === undefined) return null;
  if (present) return <Paravisor vm={vm} />;
  const offer = (): void => view.showDialog(<MachineDialog initial={{ ...session.config.value, paravisor: true }} />);
  return (
    <div class="empty invitation">
      <p>This machine has no paravisor. One serves the guest's disks from the host's, and can be replaced while the guest runs.</p>
      <button onClick={offer}>Start a machine with one…</button>
    </div>
  );
}

export const panel: Panel = {
  id: "paravisor",
  title: "Paravisor",
  about: "The relay, replaced live",
  icon: "layers",
  order: 75,
  component: ParavisorView,
};
