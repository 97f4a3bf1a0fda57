// Describes a machine to its owner, as it is now.

import { isUrl } from "../base/url.ts";
import type { BootChoice, Settings } from "../config/options.ts";
import type { Device } from "../devices/device.ts";
import { fileName } from "../disk/formats/related-files.ts";
import { type DiskConfig, imageFileOf } from "../disk/spec.ts";
import { type Blueprint, defaultCmdline } from "./blueprint.ts";
import type { BootFiles, MachineFacts } from "./protocol.ts";

/** Leaves out each LUN that the disk would get anyway. The disks are in the order of their LUNs. */
function withoutImpliedLuns(disks: readonly DiskConfig[], first: number): DiskConfig[] {
  // A disk that has taken the place of a built guest's root moves to the end, since a new machine has its root again.
  const moved = disks.filter(({ lun }) => lun! < first).map((disk) => ({ ...disk, lun: undefined }));
  const placed = disks.slice(moved.length).map((disk, index) => (disk.lun === first + index ? { ...disk, lun: undefined } : disk));
  return [...placed, ...moved];
}

/** A saved machine has its boot files in it. They stand as files, unless they came from a URL. */
function savedBoot({ kernel, kernelName, initrd, initrdName, igvm }: BootFiles): BootChoice {
  const named = (bytes: Uint8Array<ArrayBuffer>, name: string): string | File => (isUrl(name) ? name : new File([bytes], fileName(name)!));
  if (igvm) return { igvm: named(kernel, kernelName), base: igvm.base };
  return { kernel: kernel.length > 0 ? named(kernel, kernelName) : undefined, initrd: initrd && named(initrd, initrdName || "initrd") };
}

export function factsOf({ settings: first, devices, boot, origin }: Blueprint, hardware: readonly Device[]): MachineFacts {
  const now = Object.assign({}, first, ...hardware.map((device) => device.presentOptions?.())) as Settings;
  const { guest } = boot;
  const root = guest && now.disks.find(({ lun, source }) => lun === 0 && (guest.root ?? imageFileOf(source)) === imageFileOf(source));
  const disks = now.disks.filter((disk) => disk !== root);
  const cmdline = now.cmdline === defaultCmdline(boot, now) ? undefined : now.cmdline;
  const keep = root?.source.kind === "diff" ? root.source.name : undefined;
  const own = boot.own && { kernel: boot.own.files.kernelName, modules: boot.own.modulesName };
  return {
    settings: { ...now, cmdline, disks: withoutImpliedLuns(disks, guest ? 1 : 0) },
    savedBoot: origin === "start" ? undefined : guest ? { guest: guest.build.name, keep, own } : savedBoot(boot.files),
    devices: devices.map(({ name }) => name),
    hasBuiltGuest: guest !== undefined,
  };
}
