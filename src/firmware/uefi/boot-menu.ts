// Lets the user choose what boots first. Only a machine with a screen offers this, so no other waits for it.

import { oneLine } from "../../base/errors.ts";
import { u16 } from "../../base/wire.ts";
import type { Candidate } from "./boot-options.ts";
import { TICK_MS } from "./code.ts";
import type { Firmware, Service } from "./firmware.ts";
import { RETURN, Scan } from "./protocols/keys.ts";
import { consumeKey, nextKey } from "./protocols/text-input.ts";
import { eraseLine, printLine, showPage } from "./protocols/text-output.ts";
import { COLUMNS, ROWS } from "./screen/text.ts";

/** The bit of OsIndications with which a system asks for the menu at the next boot. */
export const BOOT_TO_MENU = 1;
const DEFAULT_WAIT_MS = 1000;
/** A Timeout of this many seconds means to wait for the user. */
const FOR_EVER = 0xffff;
const SHOWN_ENTRIES = ROWS - 6;
const Step = { begin: 0, waiting: 1, choosing: 2 };
const Local = { deadline: 0, selected: 1, hasPrompt: 2 };

const entriesOf = ({ candidates }: Firmware): Candidate[] => candidates.filter(({ problem }) => !problem);

/** Clears the request, so that it holds for one boot. */
async function isAskedFor({ host }: Firmware): Promise<boolean> {
  const variable = host.nvram().find("OsIndications");
  if (!variable || !(variable.data[0]! & BOOT_TO_MENU)) return false;
  const data = variable.data.map((byte, index) => (index === 0 ? byte & ~BOOT_TO_MENU : byte));
  await host
    .nvram()
    .inject({ ...variable, data })
    .catch(() => host.warn("the firmware could not clear OsIndications"));
  return true;
}

/** How long a key may take to ask for the menu. A machine that was given its kernel does not wait unless Timeout says so. */
async function patience(fw: Firmware): Promise<number> {
  if (await isAskedFor(fw)) return Infinity;
  const timeout = fw.host.nvram().find("Timeout")?.data;
  if (timeout?.length !== u16.size) return (await fw.host.directBoot()).kernel.length > 0 ? 0 : DEFAULT_WAIT_MS;
  const seconds = u16.get(timeout, 0, true);
  return seconds === FOR_EVER ? Infinity : seconds * 1000;
}

function show(fw: Firmware, selected: number): Promise<void> {
  const first = selected - (selected % SHOWN_ENTRIES);
  const names = entriesOf(fw)
    .slice(first, first + SHOWN_ENTRIES)
    .map(({ name }) => `  ${oneLine(name)}`.slice(0, COLUMNS - 1).padEnd(COLUMNS - 1));
  const lines = ["", "  Boot menu", "", ...names, "", "  Choose with the arrow keys, and boot with Enter."];
  return showPage(fw, lines, 3 + selected - first);
}

export const runBootMenu: Service = async (fw, call) => {
  const entries = entriesOf(fw);
  if (entries.length === 0) return undefined;
  const open = (selected: number): ReturnType<Service> => {
    call.setLocal(Local.selected, selected);
    return show(fw, selected).then(() => fw.afterNotifications(Step.choosing));
  };
  if (call.step === Step.begin) {
    const wait = await patience(fw);
    if (wait === Infinity) return open(0);
    if (wait > 0) await printLine(fw, "UEFI: press Esc for the boot menu");
    call.setLocal(Local.hasPrompt, Number(wait > 0));
    call.setLocal(Local.deadline, Math.ceil(fw.host.now() + wait));
  }
  const key = nextKey(fw);
  if (call.step !== Step.choosing) {
    // Any other key ends the wait, and is left for the loader.
    if (key ? key.scan !== Scan.escape : fw.host.now() >= call.local(Local.deadline))
      return call.local(Local.hasPrompt) ? eraseLine(fw) : undefined;
    if (!key) return fw.idle(TICK_MS).then(() => fw.afterNotifications(Step.waiting));
    consumeKey(fw, key);
    return open(0);
  }
  if (!key) return fw.idle(TICK_MS).then(() => fw.afterNotifications(Step.choosing));
  consumeKey(fw, key);
  const selected = Math.min(Math.max(call.local(Local.selected), 0), entries.length - 1);
  const move = key.scan === Scan.down ? 1 : key.scan === Scan.up ? -1 : 0;
  if (move !== 0) return open((selected + move + entries.length) % entries.length);
  if (key.character !== RETURN) return fw.afterNotifications(Step.choosing);
  fw.candidates.unshift(...fw.candidates.splice(fw.candidates.indexOf(entries[selected]!), 1));
  return showPage(fw, []);
};
