// The page's side of the service worker.
import { retainFirstRelease } from "../src/host/builds/browser-cache.ts";

/** A page that is isolated already waits only this long, so that the guest is kept as it loads. */
const CONTROL_WAIT_MS = 2000;
const RELOADED = "tabvisor reloaded";

function isWanted(): boolean {
  const declined = crossOriginIsolated && new URLSearchParams(location.search).get("offline") === "0";
  return !import.meta.env.DEV && "serviceWorker" in navigator && !declined;
}

async function register(): Promise<void> {
  await navigator.serviceWorker.register("service-worker.js");
  await navigator.serviceWorker.ready;
}

function controlled(): Promise<unknown> {
  return new Promise((resolve) => {
    if (navigator.serviceWorker.controller) resolve(undefined);
    navigator.serviceWorker.addEventListener("controllerchange", resolve);
  });
}

/** Resolves when the page is as isolated as it can get. It may reload the page for that, once. */
export async function isolate(): Promise<void> {
  if (!isWanted()) return;
  try {
    if (crossOriginIsolated) {
      sessionStorage.removeItem(RELOADED);
      await Promise.race([register().then(controlled), new Promise((resolve) => setTimeout(resolve, CONTROL_WAIT_MS))]);
    } else if (sessionStorage.getItem(RELOADED) === null) {
      await register();
      sessionStorage.setItem(RELOADED, "");
      location.reload();
      await new Promise(() => undefined);
    } else {
      sessionStorage.removeItem(RELOADED);
    }
  } catch {
    // A private window may refuse. If the page then lacks isolation, it says so.
  }
}

/** Has the site keep what a boot needs, or the tour's files too. Returns whether it has all, so that the next visit needs no network. */
export async function keepOffline(what: "boot" | "all"): Promise<boolean> {
  if (!isWanted()) return false;
  try {
    // The first release's worker may still be the active one, and it deletes the earlier guest when it keeps the new one.
    await retainFirstRelease();
  } catch {
    return false;
  }
  const { active } = await navigator.serviceWorker.ready;
  const { port1, port2 } = new MessageChannel();
  active?.postMessage(what, [port2]);
  return new Promise((resolve) => (port1.onmessage = ({ data }) => resolve(data === true)));
}
