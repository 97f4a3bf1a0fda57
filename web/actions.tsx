// What the buttons and the keys do.
import type { Machine } from "../src/index.ts";
import { focus } from "./focus.ts";
import { PANELS } from "./panels/registry.ts";
import { session } from "./session.ts";
import { player } from "./tour/player.ts";
import { openBuiltInTour } from "./tour/sources.ts";
import { HelpDialog } from "./ui/help-dialog.tsx";
import { MachineDialog } from "./ui/machine-dialog.tsx";
import { ALL_PANELS, NO_PANEL, view } from "./view.ts";

export interface Action {
  label: string;
  /** The key works with Alt+Shift anywhere, and alone while the user moves through the page by keyboard. */
  key: string;
  /** The `KeyboardEvent.code`, if the key is not a letter or a digit. */
  code?: string;
  /** The action throws the guest's work away, so it needs Alt+Shift. A stray key must not trigger it. */
  needsChord?: boolean;
  run(): unknown;
}

const ZOOM_STEP = 1.125;
const MIN_ZOOM = 0.7;
const MAX_ZOOM = 2.1;

function zoom(factor: number): void {
  const next = view.zoom.value * factor;
  if (next >= MIN_ZOOM && next <= MAX_ZOOM) view.zoom.value = next;
}

export function stepPanel(step: number): void {
  const ids = [NO_PANEL, ...PANELS.map(({ id }) => id)];
  view.showPanel(ids.at((Math.max(0, ids.indexOf(view.panel.value)) + step) % ids.length)!);
}

function run(): unknown {
  const vm = session.vm.value;
  const status = session.status.value;
  if (status === "loading") return undefined;
  if (!vm || status === "stopped") return session.startAgain();
  if (status === "running") return vm.pause();
  return status === "paused" ? vm.resume() : vm.reset();
}

/** The machine whose guest has been asked to shut down, and has not yet. */
let shuttingDown: Machine | undefined;

/**
 * Works like a real power button. The first press asks the guest to shut down, and a second press cuts the power. If the guest has no
 * heartbeat, the first press cuts the power. The machine stays, with its disks and shares.
 */
async function power(): Promise<unknown> {
  const vm = session.vm.value;
  if (!vm || vm.halt || session.status.value === "loading") return run();
  const health = await vm.health();
  if (vm === shuttingDown || health !== "ok") return vm.powerOff();
  shuttingDown = vm;
  session.notify("The guest is shutting down. Press again to cut the power");
  try {
    return await vm.shutdown();
  } catch (error) {
    return vm.halt ? undefined : Promise.reject(error);
  } finally {
    if (vm.halt) shuttingDown = undefined;
  }
}

function reset(): unknown {
  shuttingDown = undefined;
  return session.status.value === "loading" ? undefined : session.vm.value?.reset();
}

export const ACTIONS = {
  run: { label: "Pause or run", key: "R", run },
  reset: { label: "Reset", key: "B", needsChord: true, run: reset },
  power: { label: "Power off or on", key: "O", needsChord: true, run: power },
  machine: { label: "Change the machine", key: "M", run: () => view.showDialog(<MachineDialog />) },
  console: { label: "Go to the console, or leave it", key: "C", run: () => focus.toggleConsole() },
  tour: { label: "Start or end the tour", key: "T", run: () => (player.tour.value ? player.close() : openBuiltInTour()) },
  present: { label: "Presenter mode", key: "P", run: () => view.present(!view.presenting.value) },
  theme: { label: "Light or dark", key: "L", run: () => view.preferTheme(view.theme.value === "dark" ? "light" : "dark") },
  larger: { label: "Larger type", key: "=", code: "Equal", run: () => zoom(ZOOM_STEP) },
  smaller: { label: "Smaller type", key: "-", code: "Minus", run: () => zoom(1 / ZOOM_STEP) },
  nextPanel: { label: "Next panel", key: ".", code: "Period", run: () => stepPanel(1) },
  previousPanel: { label: "Previous panel", key: ",", code: "Comma", run: () => stepPanel(-1) },
  allPanels: { label: "All panels", key: "A", run: () => view.showPanel(ALL_PANELS) },
  noPanel: { label: "The console alone", key: "0", run: () => view.showPanel(NO_PANEL) },
  help: { label: "Keys and help", key: "H", run: () => view.showDialog(<HelpDialog actions={allActions()} />) },
} satisfies Record<string, Action>;

/** The actions, and a digit for each of the first nine panels. */
export function allActions(): Action[] {
  const panels = PANELS.slice(0, 9).map(({ id, title }, index) => ({ label: title, key: `${index + 1}`, run: () => view.showPanel(id) }));
  return [...Object.values(ACTIONS), ...panels];
}

export function perform(action: Action): void {
  void session.attempt(action.run);
}
