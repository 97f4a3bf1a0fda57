import "@xterm/xterm/css/xterm.css";
import "./styles/base.css";
import "./styles/layout.css";
import "./styles/controls.css";
import { render } from "preact";
import { host } from "#host";
import { locate } from "#locate";
import { errorMessage } from "../src/base/errors.ts";
import { fetchFromSite, TokenError } from "../src/disk/http/site-token.ts";
import type { MachineOptions, RestoreOptions } from "../src/index.ts";
import { acceptUpdate, isolate, keepOffline } from "./hosting.ts";
import { keepsRoot, ROOT_LAYER } from "./kept-root.ts";
import { listenForKeys } from "./keys.ts";
import { foreignUrls, readLink, RESTORE, writeLink } from "./link.ts";
import { session } from "./session.ts";
import { receiveMove } from "./snapshots/move.ts";
import { takeToken } from "./token.ts";
import { restoreAsking } from "./snapshots/restore.ts";
import { openLinkedTour } from "./tour/sources.ts";
import { Typist } from "./tour/typist.ts";
import { App } from "./ui/app.tsx";
import { askAboutUrls } from "./ui/consent-dialog.tsx";
import { layerAtFault, offerWayOn } from "./ui/layer-dialog.tsx";
import { changeQuery } from "./view.ts";

const PROMPT_WAIT_MS = 120_000;
const AFTER_PROMPT_MS = 1500;

/** A snapshot to restore. `options` are those of the saved machine, which the page uses if it later starts that machine afresh. */
type SavedMachine = RestoreOptions & { restore: string; options?: MachineOptions };

/** `tabvisor serve` puts its options in this file, and the owner of a static site can too. */
async function siteMachine(): Promise<MachineOptions | SavedMachine | TokenError> {
  const response = await fetchFromSite("machine.json").catch((error: unknown) => (error instanceof TokenError ? error : undefined));
  if (response instanceof TokenError) return response;
  return response?.ok ? response.json().catch(() => ({})) : {};
}

function startSaved({ restore, options = {}, ...rest }: SavedMachine): Promise<void> {
  session.options.value = options;
  return session.startSaved((listeners) => restoreAsking(restore, { ...rest, ...listeners }));
}

/** Starts the machine that the link describes, and returns whether that settled what runs. If a link fails, the user is told why. */
async function followLink(): Promise<boolean> {
  try {
    const query = new URLSearchParams(location.search);
    const restore = query.get(RESTORE);
    const options = restore ? {} : readLink(query);
    if (!options) return false;
    const foreign = restore ? [locate(restore)].filter((url) => new URL(url).origin !== location.origin) : foreignUrls(options);
    if (foreign.length === 0 || (await askAboutUrls(foreign))) {
      await (restore ? startSaved({ restore }) : session.start(options));
      return true;
    }
  } catch (error) {
    // The user has started another machine meanwhile.
    if (session.status.value !== "failed" && session.hasStarted) return true;
    session.notify(`This is the default machine, because the link's did not start: ${errorMessage(error)}`, "error");
  }
  changeQuery((query) => writeLink(query, {}));
  return false;
}

async function startSiteMachine(options: MachineOptions | SavedMachine | TokenError): Promise<void> {
  if (options instanceof TokenError) return session.fail(options.message);
  if ("restore" in options) return startSaved(options);
  if (keepsRoot() && !options.kernel && !options.keep && (options.guest ?? "default") === "default") {
    try {
      return void (await session.start({ ...options, keep: ROOT_LAYER }, { link: false }));
    } catch (error) {
      if (session.status.value !== "failed") throw error;
      if (layerAtFault(options, error)) return offerWayOn({ ...options, keep: ROOT_LAYER }, error);
      session.notify(`This machine does not keep its changes: ${errorMessage(error)}`, "error");
    }
  }
  await session.start(options, { link: false }).catch((error: unknown) => offerWayOn(options, error));
}

async function followTour(query: URLSearchParams): Promise<boolean> {
  try {
    return await openLinkedTour(query);
  } catch (error) {
    session.notify(`The link's tour did not start: ${errorMessage(error)}`, "error");
    return false;
  }
}

async function startMachine(): Promise<void> {
  const fallback = siteMachine();
  const received = await receiveMove();
  if ((await followTour(new URLSearchParams(location.search))) || received || (await followLink())) return;
  const options = await fallback;
  // The user may have started a machine while the options were loading.
  if (!session.hasStarted || session.status.value === "failed") await startSiteMachine(options);
}

/** Waits for a built guest's first prompt, so that downloading the tour's files does not slow down the boot. */
async function afterFirstPrompt(): Promise<void> {
  const vm = session.vm.value;
  const options = session.options.value;
  if (!vm || options.kernel || options.igvm) return;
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
void session.attempt(boot);
