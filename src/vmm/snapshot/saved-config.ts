// Converts between a machine's blueprint and the header of a snapshot or a migration.

import { create } from "@bufbuild/protobuf";
import { checkState, SavedStateError } from "../../base/saved-state.ts";
import { devicesFor } from "../../config/devices.ts";
import type { Settings } from "../../config/options.ts";
import type { RestoreChoices } from "../../config/restore-options.ts";
import { readSavedSettings, saveSettings } from "../../config/saved-options.ts";
import type { DeviceModule } from "../../devices/module.ts";
import { type ImageFile, imageFileOf } from "../../disk/spec.ts";
import type { GuestLibrary } from "../../guests/build.ts";
import { GUEST_NAMES } from "../../guests/manifest.ts";
import { withoutNicSecrets } from "../../net/spec.ts";
import type { Attachment } from "../../state/migration-link.ts";
import { OPTION_TABLE, OWN_KERNEL, ROOT_BY_HASH, SEVERAL_PROCESSORS, V3_PROCESSORS } from "../../state/snapshot-format.ts";
import { type Header, HeaderSchema } from "../../state/snapshot_pb.ts";
import type { Blueprint, BootSource } from "../blueprint.ts";
import type { RestoreRequest } from "../protocol.ts";
import type { Capture } from "./capture.ts";
import { FileFinder, FileNamer } from "./files.ts";
import { completePaths } from "./paths.ts";
import { restoredDisks, restoredShares } from "./restored-options.ts";
import { describeDrive } from "./saved-drive.ts";
import { describeGuest, type OpenSnapshot, restoreGuest } from "./saved-guest.ts";
import { describeKernel, describeOwnKernel, restoredKernel, restoredOwnKernel } from "./saved-kernel.ts";

export interface Description {
  header: Header;
  attachments: Attachment[];
  /** Where the description was read from, unless a migration brought it. */
  snapshot?: OpenSnapshot;
}

/** Describes a machine for a header. The boot files are included, so that it can reboot wherever it is restored. */
export async function describeMachine(
  { settings, devices, boot }: Blueprint,
  { drives, nics }: Pick<Capture, "drives" | "nics">,
  byReference: boolean,
): Promise<Description> {
  const { guest } = boot;
  const files = new FileNamer(byReference, guest?.root);
  const header = create(HeaderSchema, {
    requiredFeatures: guest?.isCopied === false ? [OPTION_TABLE, ROOT_BY_HASH] : [OPTION_TABLE],
    created: BigInt(Date.now()),
    options: saveSettings({ ...settings, net: byReference ? nics : nics.map(withoutNicSecrets) }),
    devices: devices.map(({ name }) => name),
    boot: guest ? { case: "guest", value: guest.build.name } : { case: "kernel", value: describeKernel(boot.files, files) },
    guestBuild: guest && (await describeGuest(guest, byReference ? files : undefined)),
    ownKernel: boot.own && (await describeOwnKernel(boot.own, files)),
    uefi: settings.nvram === undefined ? undefined : { nvram: settings.nvram },
    drives: await Promise.all(drives.map((drive) => describeDrive(drive, files))),
    shares: settings.shares.map((share) => ({ ...share, source: files.name(share.source) })),
  });
  if (boot.own) header.requiredFeatures.push(OWN_KERNEL);
  if (settings.cpus > 1) header.requiredFeatures.push(SEVERAL_PROCESSORS);
  if (settings.cpuModel === "v3") header.requiredFeatures.push(V3_PROCESSORS);
  completePaths(header);
  return { header, attachments: files.attachments };
}

export function lacksDevice(name: string): SavedStateError {
  return new SavedStateError(`the saved machine has a device that this version of tabvisor lacks: ${name}`);
}

/** A device that is newer than the snapshot is left out, unless it says otherwise, since the saved guest has never been offered it. */
function restoredDevices({ devices: names }: Header, settings: Settings): DeviceModule[] {
  const devices = devicesFor(settings).filter(({ name, joinsOlderMachines }) => joinsOlderMachines || names.includes(name));
  const unknown = names.find((name) => !devices.some((device) => device.name === name));
  if (unknown !== undefined) throw lacksDevice(unknown);
  checkState(
    devices.every(({ needs = [] }) => needs.every((needed) => devices.includes(needed))),
    "its devices",
  );
  return devices;
}

function restoredSettings(header: Header, choices: RestoreChoices): Settings {
  const saved = readSavedSettings(header.options);
  const nvram = choices.settings.nvram ?? header.uefi?.nvram;
  if (nvram !== undefined && !saved.uefi) throw new SavedStateError("an NVRAM file needs UEFI, and the saved machine has none");
  if (choices.settings.screenshot && !saved.video) throw new SavedStateError("a screenshot needs a screen, and the saved machine has none");
  return { ...saved, ...choices.settings, nvram: choices.discard ? undefined : nvram };
}

/** Makes the blueprint of a saved machine, with a disk for each of the header's drives. `matchOptions` must have checked the choices. */
export async function restoredBlueprint(
  description: Description,
  { cpuWasm, choices }: RestoreRequest,
  library: GuestLibrary,
): Promise<Blueprint> {
  const { header, attachments, snapshot } = description;
  const settings = restoredSettings(header, choices);
  const name = GUEST_NAMES.find((known) => known === header.boot.value);
  const given = (lun: number): ImageFile | undefined =>
    choices.disks.flatMap((disk) => (disk.lun === lun && imageFileOf(disk.source)) || [])[0];
  const guest = name && (await restoreGuest({ ...description, guest: name, given }, library));
  const files = new FileFinder(attachments, guest?.root);
  let boot: BootSource;
  if (guest) boot = { guest, own: header.ownKernel && (await restoredOwnKernel(header.ownKernel, files)) };
  else if (header.boot.case === "kernel") boot = { files: await restoredKernel(header.boot.value, files) };
  else throw new SavedStateError("the saved machine boots in a way that this version of tabvisor does not know");
  const disks = restoredDisks(header, files, choices).map((disk) => guest?.onRoot(disk, guest.root) ?? disk);
  return {
    cpuWasm,
    settings: { ...settings, disks, shares: restoredShares(header, files, choices) },
    devices: restoredDevices(header, settings),
    boot,
    origin: snapshot ? "snapshot" : "migration",
  };
}
