// What the boot manager will try, in order: UEFI specification, sections 3.1 and 3.5.

import { GuestError } from "../../base/errors.ts";
import { bootVariable, driveOfEntry, MAX_BOOT_OPTIONS, numbersIn } from "./boot-variables.ts";
import { type DevicePath, encodeDevicePath, fileNode, Node, samePartition, startsWith } from "./device-path.ts";
import { devicePathToText } from "./device-path-text.ts";
import type { Firmware } from "./firmware.ts";
import type { DirectBoot } from "./host.ts";
import { LOAD_OPTION_ACTIVE, LOAD_OPTION_CATEGORY, type LoadOption, parseLoadOption } from "./load-option.ts";
import type { Device } from "./protocols/block.ts";
import { GIVEN_KERNEL, KERNEL_PATH } from "./protocols/direct-boot.ts";
import type { Saved } from "./saved.ts";
import { describeImage } from "./services/images.ts";
import { pathOf } from "./services/protocols.ts";
import type { Candidate as CandidateMessage } from "./state_pb.ts";

export const REMOVABLE_PATH = "\\EFI\\BOOT\\BOOTX64.EFI";
export const MAX_CANDIDATES = 256;
const MAX_DESCRIPTION_LENGTH = 100;
const NOTHING = new Uint8Array();

export type Candidate = Saved<CandidateMessage>;

function hopeless(name: string, problem: string): Candidate {
  return { name, problem, path: NOTHING, options: NOTHING };
}

function drivesOf({ devices }: Firmware): Device[] {
  return devices.filter(({ partition }) => !partition);
}

/** A drive's EFI system partitions come before its other volumes. */
function volumes(fw: Firmware): { device: Device; path: DevicePath }[] {
  const ordered = fw.devices.filter(({ fat }) => fat).sort((a, b) => a.lun - b.lun || Number(b.system) - Number(a.system));
  return ordered.map((device) => ({ device, path: pathOf(fw, device.handle) ?? [] }));
}

/**
 * Expands a boot option's path, which may name only a file or only a device, into whole paths. A partition is found by its signature on any
 * drive, so the variables of another machine work here too.
 */
function expand(fw: Firmware, path: DevicePath): DevicePath[] {
  const firstFile = path.findIndex(({ kind }) => kind === Node.file);
  const [device, file] = firstFile < 0 ? [path, [fileNode(REMOVABLE_PATH)]] : [path.slice(0, firstFile), path.slice(firstFile)];
  const matches = volumes(fw).filter(
    (volume) => startsWith(volume.path, device) || (volume.path.length > 0 && samePartition(volume.path.at(-1)!, device.at(-1)!)),
  );
  return matches.map((volume) => [...volume.path, ...file]);
}

/** An option that BootNext names is tried even if it is not active. */
function fromVariable(fw: Firmware, number: number, asked: boolean): Candidate[] {
  const variable = bootVariable(number);
  const data = fw.host.nvram().find(variable)?.data;
  if (!data) return [hopeless(variable, "there is no such variable")];
  let option: LoadOption;
  try {
    option = parseLoadOption(data);
  } catch (error) {
    if (!(error instanceof GuestError)) throw error;
    return [hopeless(variable, `it is damaged: ${error.message}`)];
  }
  const name = `${variable} "${option.description.slice(0, MAX_DESCRIPTION_LENGTH)}"`;
  if (!asked && option.attributes & LOAD_OPTION_CATEGORY) return [];
  if (!asked && !(option.attributes & LOAD_OPTION_ACTIVE)) return [hopeless(name, "it is not active")];
  const drive = drivesOf(fw).find(({ lun }) => lun === driveOfEntry(fw.host.nvram(), number));
  if (drive) return fromDrive(fw, drive).map((candidate) => ({ ...candidate, number }));
  const paths = expand(fw, option.path);
  if (paths.length === 0) return [hopeless(name, `no drive has a FAT volume at ${devicePathToText(option.path)}`)];
  return paths.map((path) => ({
    name: `${name}, ${describeImage(fw, path)}`,
    number,
    path: encodeDevicePath(path),
    options: option.data,
    problem: "",
  }));
}

function whyNoVolume({ devices }: Firmware, { lun, size, problem }: Device): string {
  if (problem) return `it cannot be read: ${problem}`;
  if (size === 0) return "the drive is empty";
  return devices.some((each) => each.lun === lun && each.partition)
    ? "none of its partitions has a FAT file system"
    : "it has neither partitions nor a FAT file system";
}

function fromDrive(fw: Firmware, drive: Device): Candidate[] {
  const paths = volumes(fw)
    .filter(({ device }) => device.lun === drive.lun)
    .map(({ path }) => [...path, fileNode(REMOVABLE_PATH)]);
  if (paths.length === 0) return [hopeless(drive.name, whyNoVolume(fw, drive))];
  return paths.map((path) => ({ name: describeImage(fw, path), path: encodeDevicePath(path), options: NOTHING, problem: "" }));
}

export function listCandidates(fw: Firmware, { kernel }: DirectBoot): Candidate[] {
  const nvram = fw.host.nvram();
  const order = numbersIn(nvram, "BootOrder").slice(0, MAX_BOOT_OPTIONS);
  const ordered = order.map((number) => driveOfEntry(nvram, number));
  return [
    ...(kernel.length > 0 ? [{ name: GIVEN_KERNEL, path: encodeDevicePath(KERNEL_PATH), options: NOTHING, problem: "" }] : []),
    ...numbersIn(nvram, "BootNext")
      .slice(0, 1)
      .flatMap((number) => fromVariable(fw, number, true)),
    ...order.flatMap((number) => fromVariable(fw, number, false)),
    ...drivesOf(fw).flatMap((drive) => (ordered.includes(drive.lun) ? [] : fromDrive(fw, drive))),
  ].slice(0, MAX_CANDIDATES);
}
