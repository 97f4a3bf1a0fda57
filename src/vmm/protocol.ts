// What passes between a machine's owner and its VMM worker.
import type { DiskConfig, ImageFile } from "../disk/spec.ts";
import type { Launcher } from "../devices/paravisor/worker-link.ts";
import type { GuestLibrary } from "../guests/build.ts";
import type { GuestFiles } from "./builds/guest-files.ts";
import type { GuestBuild, GuestName } from "../guests/manifest.ts";
import type { ShareConfig } from "../devices/shares/options.ts";

/**
 * - `off` and `crashed`: the guest has ended. The machine can still be inspected, and `reset` starts it again.
 * - `stopped`: the machine has been freed, and cannot be used again.
 */
export type MachineState = "running" | "paused" | "off" | "crashed" | "stopped";

/** Why a guest no longer runs. */
export interface Halt {
  /** A `crash` is the guest's fault, and a `failure` is the machine's. */
  reason: "power-off" | "crash" | "failure" | "timeout" | "stop";
  /** One line that gives the cause. */
  message: string;
  /** The end of the guest's log, if it handed that over as it crashed. */
  log?: string;
}

export interface WriteStatus {
  /** A disk or a share keeps the guest's writes when the machine has gone. */
  hasFiles: boolean;
  /** The guest can be asked to shut down. */
  canShutDown: boolean;
  /** How many requests the guest has made of its disks and shares. */
  requests: number;
  /** A disk is working on one. */
  busy: boolean;
}

/** The console, and the line to a built guest's agent. */
export type SerialName = "com1" | "com2";

export interface UefiConfig {
  /**
   * A path in Node, and a name in a browser. At power-on a machine that names none gets the store of its boot disk, if that disk
   * persists. Without one, the variables are in memory.
   */
  nvram?: string;
  /** The user named no store, and `nvram` is the one that is kept with the boot disk. */
  ofBootDisk?: boolean;
  secureBoot: boolean;
  /** The NVRAM file that a new store starts from. */
  template?: Uint8Array;
  /** Whether `template` is the user's `nvramFrom`, and not the Microsoft template. */
  ownTemplate?: boolean;
}

/** The store that the user named, if they named one. */
export function namedStore({ nvram, ofBootDisk }: UefiConfig): string | undefined {
  return ofBootDisk ? undefined : nvram;
}

/** A machine's configuration, with its boot files read. src/vmm/snapshot/saved-config.ts saves it. */
export interface VmmConfig {
  cpuWasm: Uint8Array<ArrayBuffer>;
  memory: number;
  cpu: "jit" | "interpreter";
  paravisor: boolean;
  trace: boolean;
  /** The built guest that the boot files are from, and the image among the disks that is its root. */
  guest?: GuestName;
  guestRoot?: ImageFile;
  /** The build that the owner has loaded for a new machine. */
  installedBuild?: GuestBuild;
  /** The build that the machine runs. The VMM adds it. */
  guestFiles?: GuestFiles;
  /** Empty in a restored built guest, until it reboots. */
  kernel: Uint8Array<ArrayBuffer>;
  kernelName: string;
  initrd?: Uint8Array<ArrayBuffer>;
  /** Present if `kernel` is an IGVM file. */
  igvm?: { base?: number };
  /** Present if the machine boots through UEFI. `kernel` is then empty, or the first thing that is tried. */
  uefi?: UefiConfig;
  cmdline: string;
  /** The command line is the user's, so that of a kept root's build does not replace it. */
  cmdlineIsGiven?: boolean;
  disks: DiskConfig[];
  shares: ShareConfig[];
}

/** What the VMM tells the owner. Calls arrive in order, and before any answer that the VMM gives later. */
export interface VmmEvents extends Launcher, GuestLibrary {
  /** The port's further output waits until this resolves. */
  output(port: SerialName, bytes: Uint8Array): Promise<void>;
  changed(state: MachineState, halt?: Halt): Promise<void>;
  warning(message: string): Promise<void>;
  /** The guest is about to boot again. */
  restarted(): Promise<void>;
  /** Gives the owner's part of the saved state. The owner writes nothing to the agent until it is released. */
  holdOwner(): Promise<Uint8Array>;
  releaseOwner(): Promise<void>;
  restoreOwner(restored: RestoredOwner): Promise<void>;
}

export interface RestoredOwner extends Pick<VmmConfig, "guest" | "shares" | "cpu"> {
  state: Uint8Array;
  /** Other machines may start from the same state. */
  copy: boolean;
}
