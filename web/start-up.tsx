// Starts the machine that a visit asks for: the link's, or else the site's.
import { locate } from "#locate";
import { parseOptions } from "../src/config/options.ts";
import { fetchFromSite, TokenError } from "../src/disk/http/site-token.ts";
import type { MachineOptions, RestoreOptions } from "../src/index.ts";
import { withoutWaysOut } from "../src/net/spec.ts";
import { DEMO_FIRMWARE, parseDemo, withDemoDisks } from "./demos.ts";
import { explain, isPassing } from "./explain.ts";
import { keepsRoot, rootLayerOf } from "./kept-root.ts";
import { DEMO, foreignUrls, LOCAL, readLink, RESTORE, writeLink } from "./link.ts";
import { missingIn, waitingMachine } from "./local-files.ts";
import { askAboutWaysOut, hasLinkRun, noteLinkRuns } from "./network/ways-out.tsx";
import { session, Superseded } from "./session.ts";
import { restoreSnapshot } from "./snapshots/restore.tsx";
import { askAboutUrls } from "./ui/consent-dialog.tsx";
import { MachineDialog } from "./ui/machine-dialog.tsx";
import { changeQuery, view } from "./view.ts";

type SavedMachine = RestoreOptions & { restore: string };

/** `tabvisor serve` puts its options in this file, and the owner of a static site can too. */
async function readSiteMachine(): Promise<MachineOptions | SavedMachine | TokenError> {
  const response = await fetchFromSite("machine.json").catch((error: unknown) => (error instanceof TokenError ? error : undefined));
  if (response instanceof TokenError) return response;
  return response?.ok ? response.json().catch(() => ({})) : {};
}

async function startSiteMachine(options: MachineOptions | SavedMachine | TokenError): Promise<void> {
  if (options instanceof TokenError) return session.fail(options.message);
  if ("restore" in options) {
    const { restore, ...rest } = options;
    return void (await restoreSnapshot(restore, { origin: "link", options: rest }));
  }
  const isDefaultGuest =
    (options.guest ?? (options.kernel || options.igvm || options.uefi || options.secureBoot || "default")) === "default";
  await session.start(keepsRoot() && isDefaultGuest ? { keep: rootLayerOf("default"), ...options } : options, "link");
}

/** Gives up on the link's machine, and starts the site's. */
export async function startDefaultMachine(): Promise<void> {
  changeQuery((query) => writeLink(query, {}));
  await startSiteMachine(await readSiteMachine());
}

/**
 * Tells the user which of their files the link's machine needs, and returns what can run until they give those: the same machine without
 * the disks that are missing, if it can boot without them.
 */
function withoutLocalFiles(options: MachineOptions, names: readonly string[]): MachineOptions | undefined {
  const { disks = [], ...rest } = options;
  const canBoot = missingIn(rest).length === 0 && (rest.guest ?? rest.kernel ?? rest.igvm) !== undefined;
  const running = canBoot ? "This machine runs without them" : "This is the default machine";
  waitingMachine.value = options;
  session.notify(
    `the link's machine needs files that a link cannot carry (${names.join(", ")}). ${running}. Drop them on the page again, or choose them`,
    "error",
    { isOfLink: true, button: { label: "Choose the files…", run: () => view.showDialog(<MachineDialog initial={options} />) } },
  );
  return canBoot ? { ...rest, disks: disks.filter((disk) => missingIn(disk).length === 0) } : undefined;
}

/** The link's NICs, with only the ways out that the user allows. The link then says the same. */
async function allowedNics(linked: readonly string[]): Promise<readonly string[]> {
  const net = hasLinkRun() ? linked : ((await askAboutWaysOut("link", linked)) ?? withoutWaysOut(linked));
  if (net !== linked) changeQuery((query) => (query.delete("net"), net.forEach((text) => query.append("net", text))));
  noteLinkRuns();
  return net;
}

/** Starts the machine that the link describes, and returns whether that settled what runs. A link that fails stays in the address bar. */
async function followLink(): Promise<boolean> {
  try {
    const query = new URLSearchParams(location.search);
    const restore = query.get(RESTORE);
    let linked = restore ? {} : readLink(query);
    const foreign = restore ? [locate(restore)].filter((url) => new URL(url).origin !== location.origin) : foreignUrls(linked ?? {});
    if (foreign.length > 0 && !(await askAboutUrls(foreign))) {
      changeQuery((link) => writeLink(link, {}));
      return false;
    }
    if (restore) return (await restoreSnapshot(restore, { origin: "link" })) !== undefined;
    if (linked?.net) linked = { ...linked, net: await allowedNics(parseOptions({ net: linked.net }).settings.net) };
    const demo = query.get(DEMO);
    const whole = demo === null ? linked : await withDemoDisks(parseDemo(demo), { ...(!linked?.uefi && DEMO_FIRMWARE), ...linked });
    const options = query.has(LOCAL) ? withoutLocalFiles(whole ?? {}, query.getAll(LOCAL)) : whole;
    if (options) await session.start(options, "link");
    return options !== undefined;
  } catch (error) {
    // After a passing failure, the page shows its cause and offers to try again.
    if (error instanceof Superseded || (isPassing(error) && session.status.value === "failed")) return true;
    session.notify(`This is the default machine, because the link's did not start: ${explain(error)}`, "error", { isOfLink: true });
    return false;
  }
}

/** Starts the link's machine, or else the site's, in place of any that the page has. */
export async function startOwnMachine(): Promise<void> {
  const [before, ofSite] = [session.starts, readSiteMachine()];
  if (await followLink()) return;
  const options = await ofSite;
  // The user may have started a machine while the options were loading.
  if (session.starts === before || session.status.value === "failed") await startSiteMachine(options);
}
