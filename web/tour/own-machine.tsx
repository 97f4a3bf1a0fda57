// Looks after the user's own machine while a tour has the page. It waits, paused, until the tour ends.
import type { Machine } from "../../src/index.ts";
import { session } from "../session.ts";
import { startOwnMachine } from "../start-up.tsx";
import { ask } from "../ui/ask.tsx";
import { Losses } from "../ui/losses.tsx";

let waiting: { vm: Machine; bringBack(): Promise<void> } | undefined;

/** The machine on the page, if it is the user's and not the tour's. */
function shownOwnMachine(): Machine | undefined {
  const vm = session.vm.value;
  return vm && vm.state !== "stopped" && session.ownMachines.includes(vm) ? vm : undefined;
}

/** Only one of the user's machines can go on. That is the later one, unless the earlier one holds work, and then the user chooses. */
async function choose(earlier: Machine, later: Machine): Promise<"earlier" | "later" | undefined> {
  const [inEarlier, inLater] = await Promise.all([session.workIn(earlier), session.workIn(later)]);
  if (inEarlier.length === 0) return "later";
  const body = (
    <>
      <p>You have started a machine during the tour. If you keep it, the machine from before the tour ends, and this is lost:</p>
      <Losses losses={inEarlier} />
      <p>If you keep the earlier machine, the new one ends{inLater.length > 0 ? ", and this is lost:" : "."}</p>
      {inLater.length > 0 && <Losses losses={inLater} />}
    </>
  );
  return ask({ title: "Which machine do you keep?", body, choices: { later: "Keep the new one", earlier: "Keep the earlier one" } });
}

/** If the user has started a machine while another one waits, ends one of the two. Returns false if they want to keep both for now. */
async function keepOne(): Promise<boolean> {
  await session.settled;
  const later = shownOwnMachine();
  if (!later || !waiting) return true;
  const kept = await choose(waiting.vm, later);
  if (!kept) return false;
  const ending = kept === "later" ? waiting.vm : later;
  if (kept === "later") waiting = undefined;
  await session.attempt(() => ending.stop());
  return true;
}

/** Takes the user's machine off the page, so that a scene can play. Returns false if the user refuses. */
export async function setOwnMachineAside(): Promise<boolean> {
  if (!(await keepOne())) return false;
  const vm = shownOwnMachine();
  const bringBack = vm && (await session.setAside());
  if (bringBack) waiting = { vm, bringBack };
  return true;
}

/** Puts the user's machine, or else the link's or the site's, in place of the tour's. Returns false if the user refuses. */
export async function returnToOwnMachine(): Promise<boolean> {
  if (!(await keepOne())) return false;
  const own = waiting;
  waiting = undefined;
  if (own) await own.bringBack();
  else if (!shownOwnMachine()) await startOwnMachine();
  return true;
}
