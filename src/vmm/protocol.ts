// What passes between a machine's owner and its VMM worker.

import type { Halt, MachineState, Panic } from "../base/halt.ts";
import type { BootChoice, Settings } from "../config/options.ts";
import type { RestoreChoices } from "../config/restore-options.ts";
import type { ImageFile } from "../disk/spec.ts";
import type { GuestLibrary, KernelFiles } from "../guests/build.ts";
import type { ShortImage } from "../guests/image/content.ts";
import type { GuestBuild, GuestName } from "../guests/manifest.ts";
import type { SnapshotSource } from "../state/snapshot-reader.ts";

/** A kernel or an IGVM file, as the loader takes it. The kernel is empty if the firmware is to boot from a disk. */
export interface BootFiles extends Omit<KernelFiles, "initrd"> {
  initrd?: Uint8Array<ArrayBuffer>;
  initrdName?: string;
  /** Present if `kernel` is an IGVM file. */
  igvm?: { base?: number };
}

export interface GivenFile {
  name: string;
  /** Whether the name is a path on this computer. */
  isLocal: boolean;
  /** Absent if the VMM is to open the path, which may be a folder's. */
  bytes?: Uint8Array<ArrayBuffer>;
}

/** A user's kernel or kernel package, as the owner has loaded it for a built guest. */
export interface LoadedKernel {
  kernel: Required<GivenFile>;
  modules?: GivenFile;
  /** The default guest's, from which the kernel's own initramfs takes its /init. */
  initrd: Uint8Array<ArrayBuffer>;
}

/** A user's kernel that boots a built guest's root, with the initramfs and the disk of modules that were made for it. */
export interface OwnKernel {
  files: BootFiles;
  modules: ShortImage;
  /** Where the modules came from, unless the kernel's package held them. */
  modulesName?: string;
}

/** A built guest as the owner has loaded it. A kept root may belong to another build, and then needs none to be installed. */
export interface LoadedGuest {
  guest: GuestName;
  keep?: string;
  own?: LoadedKernel;
  installed?: { build: GuestBuild; files: KernelFiles; root: ImageFile };
}

export interface StartRequest {
  cpuWasm: Uint8Array<ArrayBuffer>;
  settings: Settings;
  boot: LoadedGuest | BootFiles;
  bootsByDefault?: boolean;
  /** The kernel in `boot` that the machine will most likely load. The owner has it unpacked while the VMM starts. */
  likelyKernel?: Uint8Array;
}

export interface RestoreRequest {
  cpuWasm: Uint8Array<ArrayBuffer>;
  choices: RestoreChoices;
}

/** Where a saved machine comes from. */
export type RestoreSource = SnapshotSource | { port: MessagePort };

/** What the VMM tells the owner about the machine that it has built. For a restored machine, the owner cannot know this earlier. */
export interface MachineFacts {
  /** The settings with which a user would start this machine as it is now. A built guest's root is not among the disks. */
  settings: Settings;
  /** What a saved machine boots. The owner of a new machine knows that itself. */
  savedBoot?: BootChoice;
  /** The names of its devices. */
  devices: string[];
  hasBuiltGuest: boolean;
}

/** What the VMM may call on the owner's thread. Calls arrive in order, and before any answer that the VMM gives later. */
export interface VmmEvents extends GuestLibrary {
  /** Starts workers for the processors after the first, and returns their ports. */
  startProcessors(count: number): Promise<MessagePort[]>;
  /** Hands over the payload of the start's `likelyKernel`, if that could be unpacked. */
  unpackedKernel(): Promise<Uint8Array | undefined>;
  changed(state: MachineState, halt?: Halt): Promise<void>;
  /** The machine's options have changed, as when a disk is added. */
  reconfigured(facts: MachineFacts): Promise<void>;
  /** The machine has been restored with a guest that had crashed. */
  restoredCrashed(halt: Halt): Promise<void>;
  /** The guest has panicked, and the machine goes on. */
  panicked(panic: Panic): Promise<void>;
  warning(message: string): Promise<void>;
  /** The guest is about to boot again. */
  restarted(): Promise<void>;
  /** Each device's part, by the device's name. */
  readonly parts: Readonly<Record<string, unknown>>;
}
