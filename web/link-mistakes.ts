// Finds the parameters of a link that the page would otherwise ignore in silence.
import { errorMessage } from "../src/base/errors.ts";
import { DEMO, isMachineParameter, LOCAL, PARAMETERS, readSwitch, RESTORE, SCENE, TOUR } from "./link.ts";

const PAGE_SWITCHES = ["present", "offline"];
const PAGE_PARAMETERS = [...PAGE_SWITCHES, RESTORE, LOCAL, DEMO, TOUR, SCENE, "panel", "receive", "token"];
/** Other sites add these to the links that they pass on. */
const TRACKING = /^(utm_|mc_)|clid$/;
const MAX_NAMED = 5;

/** The known name that shares the longest beginning with this one. */
function likelyMeant(name: string): string | undefined {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_]/g, "");
  const known = [...Object.keys(PARAMETERS), ...PAGE_PARAMETERS];
  for (let length = name.length; length >= 3; length--) {
    const found = known.find((each) => plain(each).startsWith(plain(name).slice(0, length)));
    if (found) return found;
  }
  return undefined;
}

/** A message for each kind of mistake. `panels` has the values that `panel` may have. */
export function mistakesIn(query: URLSearchParams, panels: readonly string[]): string[] {
  const unknown = [...new Set(query.keys())]
    .filter((name) => !isMachineParameter(name) && !PAGE_PARAMETERS.includes(name) && !TRACKING.test(name))
    .slice(0, MAX_NAMED)
    .map((name) => (likelyMeant(name) ? `"${name}" (did you mean ${likelyMeant(name)}?)` : `"${name}"`));
  const mistakes = unknown.length > 0 ? [`the page ignores what it does not know in the link: ${unknown.join(", ")}`] : [];
  const panel = query.get("panel");
  if (panel !== null && !panels.includes(panel)) mistakes.push(`the link's panel "${panel}" is unknown. There are ${panels.join(", ")}`);
  const ignored = Object.keys(PARAMETERS).filter((name) => query.has(RESTORE) && query.has(name));
  if (ignored.length > 0) mistakes.push(`a snapshot brings its own machine, so the page ignores the link's ${ignored.join(", ")}`);
  for (const name of PAGE_SWITCHES) {
    try {
      readSwitch(name, query.get(name) ?? "");
    } catch (error) {
      mistakes.push(`in the link, ${errorMessage(error)}`);
    }
  }
  return mistakes;
}

/** One of the page's own switches. A value that is neither on nor off counts as left out, and `mistakesIn` reports it. */
export function pageSwitch(name: string, byDefault: boolean): boolean {
  const value = new URLSearchParams(location.search).get(name);
  try {
    return value === null ? byDefault : readSwitch(name, value);
  } catch {
    return byDefault;
  }
}
