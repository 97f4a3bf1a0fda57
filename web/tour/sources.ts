// Where a tour comes from: the page itself, a file of the speaker's, or the site.
import { ConfigError } from "../../src/base/errors.ts";
import { decodeText } from "../../src/base/text.ts";
import { parseOptions } from "../../src/config/options.ts";
import { foreignUrls, SCENE, TOUR } from "../link.ts";
import { askAboutWaysOut } from "../network/ways-out.tsx";
import { PANELS } from "../panels/registry.ts";
import { session } from "../session.ts";
import { askAboutUrls } from "../ui/consent-dialog.tsx";
import { NO_PANEL } from "../view.ts";
import builtIn from "./built-in.json?raw";
import { MAX_TOUR_SIZE, parseTour, type Tour } from "./format.ts";
import { player } from "./player.ts";

const BUILT_IN = "1";
const LOCAL = "local";
/** The key of the speaker's tour in session storage. That storage survives a reload, and is copied to a tab that the page opens. */
const KEPT = "tabvisor tour";

export const BUILT_IN_FILE = new File([builtIn], "tour.json", { type: "application/json" });

async function read(file: Blob, name: string): Promise<{ tour: Tour; text: string }> {
  const bytes = new Uint8Array(await file.slice(0, MAX_TOUR_SIZE + 1).arrayBuffer());
  return { tour: parseTour(bytes, name, [...PANELS.map(({ id }) => id), NO_PANEL]), text: decodeText(bytes) };
}

async function fileOf(source: string): Promise<Blob> {
  if (source === BUILT_IN || source === "") return BUILT_IN_FILE;
  if (source === LOCAL) {
    const kept = sessionStorage.getItem(KEPT);
    if (kept === null) throw new ConfigError("its tour is a file that a link cannot carry: drop it on the page");
    return new Blob([kept]);
  }
  // A tour types commands into machines that may have the user's kept disks, so a link must not load a tour from another site.
  if (URL.parse(source, location.href)?.origin !== location.origin)
    throw new ConfigError("a link can name a tour only on this site: drop its file on the page");
  const response = await fetch(source);
  if (!response.ok) throw new ConfigError(`${source}: HTTP status ${response.status}`);
  return response.blob();
}

async function isAllowed(tour: Tour): Promise<boolean> {
  const added = tour.flatMap(({ steps }) => steps.flatMap((step) => ("addDisk" in step ? [{ disks: [step.addDisk] }] : [])));
  const machines = tour.flatMap(({ machine }) => (typeof machine === "object" ? [machine] : []));
  const urls = [...new Set([...machines, ...added].flatMap(foreignUrls))];
  if (urls.length > 0 && !(await askAboutUrls(urls))) return false;
  const nics = machines.flatMap((machine) => parseOptions(machine).settings.net);
  return (await askAboutWaysOut("tour", nics)) !== undefined;
}

export async function openBuiltInTour(): Promise<void> {
  player.open((await read(BUILT_IN_FILE, BUILT_IN_FILE.name)).tour, BUILT_IN, 0);
}

/** Opens a tour from the speaker's file. If the file has a mistake, it rejects and the page stays as it is. */
export async function openTourFile(file: File): Promise<void> {
  const { tour, text } = await read(file, file.name);
  if (!(await isAllowed(tour))) return;
  sessionStorage.setItem(KEPT, text);
  player.open(tour, LOCAL, 0);
}

/**
 * Opens the tour that the link names, and returns whether there is one. If this tab already has a machine, the tour has moved it here, and
 * continues with it.
 */
export async function openLinkedTour(query: URLSearchParams): Promise<boolean> {
  const source = query.get(TOUR);
  if (source === null) return false;
  const { tour } = await read(await fileOf(source), source);
  const index = Number(query.get(SCENE) ?? 1) - 1;
  if (!tour[index]) throw new ConfigError(`its tour has scenes 1 to ${tour.length}`);
  const vm = session.vm.value;
  if (vm) player.takeOver(tour, index, vm);
  else if (await isAllowed(tour)) player.open(tour, source, index);
  return player.tour.value !== undefined;
}
