import "@xterm/xterm/css/xterm.css";
import "./styles/base.css";
import "./styles/layout.css";
import "./styles/controls.css";
import "./screen/screen.css";
import { render } from "preact";
import { host } from "#host";
import { explain } from "./explain.ts";
import { acceptUpdate, isolate, keepOffline } from "./hosting.ts";
import { listenForKeys } from "./keys.ts";
import { guardWork } from "./leave-guard.ts";
import { mistakesIn } from "./link-mistakes.ts";
import { PANELS } from "./panels/registry.ts";
import { session } from "./session.ts";
import { receiveMove } from "./snapshots/move.ts";
import { startOwnMachine } from "./start-up.tsx";
import { takeToken } from "./token.ts";
import { openLinkedTour } from "./tour/sources.ts";
import { Typist } from "./tour/typist.ts";
import { App } from "./ui/app.tsx";
import { ALL_PANELS, NO_PANEL } from "./view.ts";

const PROMPT_WAIT_MS = 120_000;
const AFTER_PROMPT_MS = 1500;

async function followTour(query: URLSearchParams): Promise<boolean> {
  try {
    return await openLinkedTour(query);
  } catch (error) {
    session.notify(`The link's tour did not start: ${explain(error)}`, "error");
    return false;
  }
}

async function startMachine(): Promise<void> {
  const panels = [...PANELS.map(({ id }) => id), ALL_PANELS, NO_PANEL];
  for (const mistake of mistakesIn(new URLSearchParams(location.search), panels)) session.notify(mistake, "error");
  const received = await receiveMove();
  if (!(await followTour(new URLSearchParams(location.search))) && !received) await startOwnMachine();
}

/** Waits for a built guest's first prompt, so that downloading the tour's files does not slow down the boot. */
async function afterFirstPrompt(): Promise<void> {
  const vm = session.vm.value;
  if (!vm?.config.guest) return;
  const watching = new AbortController();
  await new Typist(vm, AbortSignal.any([watching.signal, AbortSignal.timeout(PROMPT_WAIT_MS)])).prompt().catch(() => undefined);
  watching.abort();
  await new Promise((resolve) => setTimeout(resolve, AFTER_PROMPT_MS));
}

async function boot(): Promise<void> {
  await takeToken();
  await isolate();
  const missing = host.missingFeatures();
  if (missing.length > 0) return session.fail(missing.join(" "));
  await session.attempt(startMachine);
  const isKept = (await keepOffline("boot")) || (await afterFirstPrompt().then(() => keepOffline("all")));
  // Until a newer service worker has taken over, a visit without a network would get the earlier version of the page.
  session.offlineReady.value = (await acceptUpdate()) && isKept;
}

render(<App />, document.getElementById("app")!);
listenForKeys();
void guardWork();
void session.attempt(boot);
