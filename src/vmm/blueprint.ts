// All that a machine is built from. A start and a restore each make a blueprint, and nothing changes it afterwards.

import { devicesFor } from "../config/devices.ts";
import type { Settings } from "../config/options.ts";
import type { DeviceContext } from "../devices/device.ts";
import type { DeviceModule } from "../devices/module.ts";
import type { Framebuffer } from "../firmware/framebuffer.ts";
import { ownCommandLine } from "../firmware/uefi/pe.ts";
import type { GuestLibrary } from "../guests/build.ts";
import type { GuestFiles } from "./builds/guest-files.ts";
import { chooseBuild, rootDisk } from "./builds/kept-root.ts";
import type { BootFiles, OwnKernel, StartRequest } from "./protocol.ts";

const DEFAULT_CMDLINE = "console=ttyS0";

/** A built guest's kernel is looked up when it is needed. A restored guest needs it only if it reboots. */
export type BootSource =
  | { guest: GuestFiles; own?: OwnKernel; files?: undefined }
  | { guest?: undefined; own?: undefined; files: BootFiles };

export interface Blueprint {
  readonly cpuWasm: Uint8Array<ArrayBuffer>;
  /** These are the final settings: `disks` includes a built guest's root, and `cmdline` is what the kernel gets. */
  readonly settings: Settings;
  /** The machine's devices, in the order of their dependencies. */
  readonly devices: readonly DeviceModule[];
  readonly boot: BootSource;
  readonly origin: DeviceContext["origin"];
}

export function framebufferOf({ devices, settings }: Blueprint): Framebuffer | undefined {
  return devices.find(({ framebuffer }) => framebuffer)?.framebuffer?.(settings);
}

export async function bootFilesOf({ boot }: Blueprint): Promise<BootFiles> {
  return boot.files ?? boot.own?.files ?? boot.guest.kernel();
}

/** A built guest's own command line names its root as a SCSI disk. */
function namingRoot(cmdline: string | undefined, { nvmeRoot }: Settings): string | undefined {
  return nvmeRoot ? cmdline?.replace("root=/dev/sda", "root=/dev/nvme0n1") : cmdline;
}

/** What the kernel gets if the user gives no command line. */
export function defaultCmdline({ guest, files }: BootSource, settings: Settings): string | undefined {
  if (guest) return namingRoot(guest.build.cmdline, settings);
  return files.igvm || files.kernel.length === 0 || ownCommandLine(files.kernel) ? "" : DEFAULT_CMDLINE;
}

export async function newBlueprint({ cpuWasm, settings, boot }: StartRequest, library: GuestLibrary): Promise<Blueprint> {
  const common = { cpuWasm, devices: devicesFor(settings), origin: "start" } as const;
  if (!("guest" in boot)) {
    const cmdline = settings.cmdline ?? defaultCmdline({ files: boot }, settings);
    return { ...common, settings: { ...settings, cmdline }, boot: { files: boot } };
  }
  const wanted = {
    hasShares: settings.shares.length > 0,
    hasNics: settings.net.length + settings.publish.length > 0,
    hasNvme: settings.nvmeRoot || settings.disks.some(({ nvme }) => nvme !== undefined),
  };
  const own = boot.own && (await (await import("./own-kernel.ts")).prepareOwnKernel(boot.own, wanted));
  const guest = await chooseBuild(boot, library);
  // A root image that was found without its manifest has no command line, so it takes that of a matching kernel.
  await guest.matchingKernel();
  const cmdline = settings.cmdline ?? namingRoot(guest.build.cmdline ?? boot.installed?.build.cmdline, settings) ?? "";
  const root = { ...rootDisk(guest, boot.keep), ...(settings.nvmeRoot && { nvme: 0 }) };
  return { ...common, settings: { ...settings, cmdline, disks: [root, ...settings.disks] }, boot: { guest, own } };
}

/** Makes the option `append` part of the command line. Its words go before a "--", since what follows that is for init. */
export function withAppended(blueprint: Blueprint): Blueprint {
  const { settings, boot } = blueprint;
  const { append } = settings;
  if (!append) return blueprint;
  const cmdline = settings.cmdline || (boot.files ? ownCommandLine(boot.files.kernel) : "");
  const end = /(^|\s)--(\s|$)/.exec(cmdline)?.index ?? cmdline.length;
  const whole = [cmdline.slice(0, end), ...append, cmdline.slice(end).trim()].filter(Boolean).join(" ");
  return { ...blueprint, settings: { ...settings, cmdline: whole, append: undefined } };
}
