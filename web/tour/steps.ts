// What each step of a scene does to the page's machine.
import { focus } from "../focus.ts";
import { SCENE } from "../link.ts";
import { traceFilter } from "../panels/trace-filter.ts";
import { session } from "../session.ts";
import { deleteSnapshot, keepSnapshot, listSnapshots } from "../snapshots/library.ts";
import { moveToNewTab, openTab } from "../snapshots/move.ts";
import { restoreKept } from "../snapshots/restore.tsx";
import { view } from "../view.ts";
import type { Step } from "./format.ts";
import { sleep, Typist } from "./typist.ts";

/** A tour overwrites its own snapshots. This prefix keeps their names apart from those of the user's snapshots. */
const SNAPSHOT_PREFIX = "Tour: ";

export interface Stage {
  /** The typist is replaced when a step brings another machine. */
  typist: Typist;
  signal: AbortSignal;
  /** Resolves when the speaker has pressed a button with this label. */
  ask(label: string): Promise<void>;
}

/** What a step that takes long is waiting for, in words for the speaker. It is undefined if the step takes a known time. */
export function awaitedBy(step: Step): string | undefined {
  if ("run" in step) return `the prompt after "${step.run}"`;
  if ("launch" in step) return `a prompt at which to type "${step.launch}"`;
  if ("waitFor" in step) return `the guest to print "${step.waitFor}"`;
  return "sleep" in step || "type" in step ? undefined : `its step "${Object.keys(step)[0]}" to finish`;
}

/** This tab's machine goes on running. */
function openNextScene(): void {
  const url = new URL(location.href);
  url.searchParams.set(SCENE, String(Number(url.searchParams.get(SCENE)) + 1));
  openTab(url);
}

export async function perform(step: Step, stage: Stage): Promise<void> {
  const { typist, signal } = stage;
  const { vm } = typist;
  // A step such as `restore` would otherwise end a machine that the user has started meanwhile.
  if (vm !== session.vm.value) throw new Error("another machine has taken the place of the scene's");
  if ("run" in step) return typist.run(step.run, step.expect);
  if ("launch" in step) return typist.launch(step.launch);
  if ("type" in step) return typist.type(step.type);
  if ("keys" in step) {
    focus.screen?.choose("screen");
    const cancel = (): void => void vm.keyboard.cancel().catch(() => undefined);
    signal.addEventListener("abort", cancel);
    return vm.keyboard.type(step.keys).finally(() => signal.removeEventListener("abort", cancel));
  }
  if ("waitFor" in step) return typist.waitFor(step.waitFor);
  if ("sleep" in step) return sleep(step.sleep * 1000, signal);
  if ("panel" in step) return view.showPanel(step.panel);

  // A later `waitFor` must match the guest's response to this step, and not earlier output.
  typist.forget();
  if ("trace" in step) {
    if (!step.trace) return vm.trace.stop();
    traceFilter.search.value = step.filter ?? "";
    traceFilter.categories.value = [];
    await vm.trace.clear();
    await vm.trace.start();
  } else if ("addDisk" in step) {
    await vm.disks.add(step.addDisk);
  } else if ("service" in step) {
    await vm.service();
  } else if ("save" in step) {
    await deleteSnapshot(SNAPSHOT_PREFIX + step.save).catch(() => undefined);
    await keepSnapshot(vm, SNAPSHOT_PREFIX + step.save);
  } else if ("restore" in step) {
    const name = SNAPSHOT_PREFIX + step.restore;
    if (!(await listSnapshots()).some((kept) => kept.name === name)) throw new Error(`no scene has saved "${step.restore}"`);
    await restoreKept(name, "tour");
    stage.typist = new Typist(session.vm.value!, signal);
  } else {
    // A browser opens a tab only soon after a key or a click.
    if (!navigator.userActivation.isActive) await stage.ask("Open the new tab");
    if ("move" in step) await moveToNewTab(vm);
    else openNextScene();
  }
}
