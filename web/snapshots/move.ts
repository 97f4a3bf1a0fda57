// Live migration to a new tab. The new tab sends a `MessagePort` to the tab that opened it, which then sends the machine and reports on the
// progress.
import { signal } from "@preact/signals";
import { Machine, type MigrationProgress, type MigrationResult } from "../../src/index.ts";
import { SCENE, TOUR } from "../link.ts";
import { session } from "../session.ts";
import { changeQuery } from "../view.ts";

const PARAMETER = "receive";
/** How long the new tab has to load, and the old one to answer it. */
const PATIENCE_MS = 60_000;
const CLOSED_POLL_MS = 250;

export interface MoveState {
  status?: "waiting" | "copying" | "done";
  progress?: MigrationProgress;
  /** For each 2 MiB of memory, whether any of its pages have had to be sent. */
  used?: readonly boolean[];
  result?: MigrationResult;
}

type Report = { move: string; state: MoveState };

/** The latest move, from or to this tab. */
export const move = signal<MoveState>({});

/** Calls `listener` with each message that the other tab sends about this move, until the signal is aborted. */
function listen(other: Window, id: string, signal: AbortSignal, listener: (event: MessageEvent<Report>) => void): void {
  const isOurs = (event: MessageEvent<Partial<Report> | null>): boolean =>
    event.source === other && event.origin === location.origin && event.data?.move === id;
  addEventListener("message", (event: MessageEvent<Report>) => isOurs(event) && listener(event), { signal });
}

function portFrom(tab: Window, id: string): Promise<MessagePort> {
  const listening = new AbortController();
  const deadline = performance.now() + PATIENCE_MS;
  let watch: ReturnType<typeof setInterval>;
  return new Promise<MessagePort>((resolve, reject) => {
    listen(tab, id, listening.signal, ({ ports: [port] }) => port && resolve(port));
    watch = setInterval(() => {
      if (tab.closed || performance.now() > deadline)
        reject(new Error(`the new tab ${tab.closed ? "was closed" : "did not load"}, so the machine stays here`));
    }, CLOSED_POLL_MS);
  }).finally(() => {
    listening.abort();
    clearInterval(watch);
  });
}

/** Call this from a click. Otherwise the browser refuses to open the tab. */
export function openTab(url: URL): Window {
  const tab = open(url, "_blank");
  if (!tab) throw new Error("the browser did not open a new tab: allow this page to open pop-ups");
  return tab;
}

/** Call this from a click, as `openTab`. */
export async function moveToNewTab(vm: Machine): Promise<void> {
  const id = crypto.randomUUID();
  const url = new URL(location.href);
  url.searchParams.set(PARAMETER, id);
  // A tour goes along only with its own machine, and then shows the panel that its scene has chosen.
  if (session.ownMachines.includes(vm)) {
    for (const name of [TOUR, SCENE]) url.searchParams.delete(name);
    url.searchParams.set("panel", "snapshots");
  }
  const tab = openTab(url);
  const report = (change: MoveState): void => {
    move.value = { ...move.value, ...change };
    tab.postMessage({ move: id, state: move.value } satisfies Report, location.origin);
  };
  const onProgress = (progress: MigrationProgress): void => {
    const used = Array.from(progress.pendingPages, (pages, index) => pages > 0 || move.value.used?.[index] === true);
    report({ progress, used });
  };
  const closed = new AbortController();
  const watch = setInterval(
    () => tab.closed && closed.abort(new Error("the new tab was closed, so the machine stays here")),
    CLOSED_POLL_MS,
  );
  move.value = { status: "waiting" };
  try {
    const port = await portFrom(tab, id);
    report({ status: "copying" });
    report({ status: "done", result: await vm.migrate(port, { onProgress, signal: closed.signal }) });
  } catch (error) {
    report({ status: undefined });
    throw error;
  } finally {
    clearInterval(watch);
  }
}

/** If this tab was opened to take a machine over, does that and returns true. */
export async function receiveMove(): Promise<boolean> {
  const id = new URLSearchParams(location.search).get(PARAMETER);
  // The parameter is removed, so that reloading this tab does not ask for the machine again.
  changeQuery((query) => query.delete(PARAMETER));
  const source = opener as Window | null;
  if (id === null || !source) return false;
  listen(source, id, AbortSignal.timeout(60 * PATIENCE_MS), ({ data: { state } }) => (move.value = state));
  const { port1, port2 } = new MessageChannel();
  source.postMessage({ move: id }, location.origin, [port2]);
  move.value = { status: "waiting" };
  const origin = new URLSearchParams(location.search).has(TOUR) ? "tour" : "moved";
  await session.takeOver(origin, (options) => Machine.receive(port1, options));
  return true;
}
