// The page's side of the service worker.
import { retainFirstRelease } from "../src/host/builds/browser-cache.ts";
import { pageSwitch } from "./link-mistakes.ts";

/** How long a page that is already isolated waits for the service worker. With the worker in control, the guest is cached as it loads. */
const CONTROL_WAIT_MS = 2000;
const RELOADED = "tabvisor reloaded";

function isWanted(): boolean {
  const declined = crossOriginIsolated && !pageSwitch("offline", true);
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

/** Tries to make the page cross-origin isolated, which shared memory needs. It may reload the page once to do so. */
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
    // A private window may refuse the service worker. If the page is then not isolated, it tells the user.
  }
}

/**
 * Lets a newer service worker replace the active one, and returns whether the active one is then up to date. Call this only when the page
 * has finished loading files. Chromium may lose the request for a worker's script while the service worker changes, and a machine's start
 * would then never end.
 */
export async function acceptUpdate(): Promise<boolean> {
  if (!isWanted()) return false;
  const registration = await navigator.serviceWorker.ready;
  // Without a network there is nothing newer to find, but an earlier visit may have installed it.
  await registration.update().catch(() => undefined);
  const newer = registration.installing ?? registration.waiting;
  if (!newer) return true;
  newer.postMessage("take over");
  while (newer.state !== "activated" && newer.state !== "redundant") {
    await new Promise((resolve) => newer.addEventListener("statechange", resolve, { once: true }));
  }
  return newer.state === "activated";
}

/**
 * Asks the service worker to cache the files for a boot, or the tour's files as well. Returns whether everything is cached, so that the
 * next visit needs no network.
 */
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
