// Tries each boot option in turn, through the same services that any loader would call.

import { errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { ACCESS_ATTRIBUTES, GLOBAL_VARIABLE } from "../nvram/protocol.ts";
import { BOOT_TO_MENU, runBootMenu } from "./boot-menu.ts";
import { listCandidates } from "./boot-options.ts";
import { updateDriveEntries } from "./boot-variables.ts";
import { type Call, callGuest, type Outcome } from "./call.ts";
import { setLoadOptions } from "./command-line.ts";
import { encodeDevicePath } from "./device-path.ts";
import type { Firmware, Service } from "./firmware.ts";
import { EventGroup } from "./guids.ts";
import { measureAction, measureConfiguration, measureFirstAttempt } from "./measure/boot.ts";
import { connectDrives } from "./protocols/block.ts";
import { CONSOLE_PATH } from "./protocols/console.ts";
import { installDirectBoot } from "./protocols/direct-boot.ts";
import { FILE_SYSTEM } from "./protocols/file.ts";
import { printLine, restoreTerminal } from "./protocols/text-output.ts";
import { loadImage, startImage } from "./services/images.ts";
import { isError, statusName } from "./status.ts";

const log = logger("uefi");

const Step = { begin: 0, ready: 1, loaded: 2, returned: 3, prepared: 4 };
const Local = { path: 0, options: 1, image: 2 };
const LANGUAGE = new TextEncoder().encode("en-US\0");

/** A store that is full, or cannot be written, does not keep the machine from booting. */
async function tolerate(change: Promise<void>): Promise<void> {
  await change.catch((error: unknown) => log.warn(errorMessage(error)));
}

function publish({ host }: Firmware, name: string, data: Uint8Array): Promise<void> {
  return tolerate(host.nvram().inject({ name, vendor: GLOBAL_VARIABLE, attributes: ACCESS_ATTRIBUTES, data }));
}

async function prepare(fw: Firmware): Promise<void> {
  const { host } = fw;
  const files = await host.directBoot();
  installDirectBoot(fw, files);
  await connectDrives(fw, FILE_SYSTEM);
  const console = encodeDevicePath(CONSOLE_PATH);
  const defaults = {
    OsIndicationsSupported: new Uint8Array(8).fill(host.screen ? BOOT_TO_MENU : 0, 0, 1),
    BootOptionSupport: new Uint8Array(4),
    PlatformLangCodes: LANGUAGE,
    ConInDev: console,
    ConOutDev: console,
    ErrOutDev: console,
  };
  for (const [name, data] of Object.entries(defaults)) await publish(fw, name, data);
  host.nvram().prepareForBoot();
  if (host.secureBoot && !host.nvram().secureBoot) await printLine(fw, "UEFI: no platform key is enrolled, so images are not checked");
  if (files.kernel.length === 0) await tolerate(updateDriveEntries(fw));
  fw.candidates.push(...listCandidates(fw, files));
  await tolerate(host.nvram().remove("BootNext"));
  await measureConfiguration(fw);
  fw.events.signalGroup(EventGroup.readyToBoot);
}

async function giveUpOn(fw: Firmware, result: string): Promise<void> {
  const name = fw.candidates.shift()?.name ?? "";
  if (!name) return;
  fw.attempts.push({ name, result });
  log.info(`${name}: ${result}`);
  await printLine(fw, `UEFI: ${name}: ${result}`);
}

async function tryNext(fw: Firmware, call: Call): Promise<Outcome> {
  const { candidates, attempts, globals, host } = fw;
  while (candidates[0]?.problem) await giveUpOn(fw, candidates[0].problem);
  const [candidate] = candidates;
  if (!candidate) {
    const reasons = attempts.map(({ name, result }) => `${name}: ${result}`).join("; ") || "the machine has no disks";
    await printLine(fw, `UEFI: nothing could be booted${attempts.length > 0 ? "" : `: ${reasons}`}`);
    return host.crash(`nothing could be booted: ${reasons}`);
  }
  const { number } = candidate;
  await (number === undefined
    ? tolerate(host.nvram().remove("BootCurrent"))
    : publish(fw, "BootCurrent", Uint8Array.of(number, number >> 8)));
  await measureFirstAttempt(fw);
  const path = fw.store(candidate.path);
  call.setLocal(Local.path, path);
  globals.failure = "";
  return callGuest(Step.loaded, fw.entry(loadImage), 1, globals.handle, path, 0, 0, call.localAddress(Local.image));
}

function start(fw: Firmware, call: Call): Outcome {
  const handle = call.local(Local.image);
  const [image, options] = [fw.images.get(handle), fw.candidates[0]?.options];
  call.setLocal(Local.options, image && options?.length ? setLoadOptions(fw, image, options) : 0);
  return callGuest(Step.returned, fw.entry(startImage), handle, 0, 0);
}

export const runBootManager: Service = async (fw, call) => {
  const { step, result } = call;
  if (step === Step.begin) {
    // The drives are connected only once, even if this service is called again.
    if (!fw.globals.connected) await prepare(fw);
    fw.globals.connected = true;
    return fw.afterNotifications(fw.host.screen ? Step.prepared : Step.ready);
  }
  if (step === Step.prepared) return callGuest(Step.ready, fw.entry(runBootMenu));
  if (step === Step.loaded) {
    fw.pool.free(call.local(Local.path));
    if (!isError(result)) return start(fw, call);
    await giveUpOn(fw, fw.globals.failure || `loading it failed with ${statusName(result)}`);
  } else if (step === Step.returned) {
    fw.pool.free(call.local(Local.options));
    await restoreTerminal(fw);
    await measureAction(fw, "returning");
    await measureAction(fw, "calling");
    await giveUpOn(fw, `it ran, and returned ${statusName(result)}`);
  }
  return tryNext(fw, call);
};
