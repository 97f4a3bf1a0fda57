// The half of a device that runs in the VMM worker. module.ts in this folder explains the two halves.

import type { Remote } from "comlink";
import type { Disk } from "../disk/disk.ts";
import type { Halt } from "../base/halt.ts";
import type { Inspectable } from "../base/inspect.ts";
import type { Saveable } from "../base/saved-state.ts";
import type { Aml } from "../firmware/acpi/aml.ts";
import type { Platform, SmbiosValues } from "../firmware/acpi/tables.ts";
import type { Partition } from "../hv/partition.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import type { MemoryLayout } from "../memory/layout.ts";
import type { Revert } from "../state/moved-on.ts";
import type { DeviceCode } from "./module.ts";

/** Says whether a device is writing to files of the host. A guest that is being stopped gets more time while it keeps writing. */
export interface WriteActivity {
  /** Whether what the guest writes to the device outlasts the machine. */
  hasFiles: boolean;
  /** How many requests the guest has made of the device. */
  requests: number;
  /** Whether the device is working on a request. */
  busy: boolean;
}

/** The machine takes its devices through each step in the order of their dependencies, while the processor is paused. */
export interface Device extends Inspectable, Partial<Saveable> {
  /** Opens the files and folders that the device uses. It is called once, before the first boot or before `restore`. */
  openFiles?(): void | Promise<void>;
  /** The guest is about to boot, for the first time or again. */
  beforeBoot?(): void | Promise<void>;
  /** What the device adds to the SMBIOS tables. It is called at each boot, after `beforeBoot`. */
  smbios?(): SmbiosValues;
  /** Only firmware has this method. It loads the firmware into guest memory, and returns the state that the processor starts in. */
  boot?(platform: Platform): Promise<ProcessorState>;
  /** The machine is about to be paused, perhaps for a copy. Resolves when the guest has finished what no copy could carry on. */
  beforePause?(): Promise<void>;
  /** Called when the guest's clock starts or stops. */
  setRunning?(running: boolean): void;
  /** The guest has ended, or is about to boot again. Resolves when the device no longer uses guest memory. */
  reset?(): void | Promise<void>;
  /** The guest has ended, so the process may exit with no further call. What it wrote must be safe. */
  flush?(): void | Promise<void>;
  /** The machine is being freed. `reset` has been called just before. */
  close?(): void | Promise<void>;

  /** The machine is about to be copied. Throws if anything that the guest wrote has not reached its file. */
  checkKept?(): void | Promise<void>;
  /** A migration is handing the machine over, so the device lets go of the files that it writes. */
  release?(): void | Promise<void>;
  /** The hand-over has failed, so the device opens its files again. If it throws, it is retried, since the target may still have them. */
  reclaim?(): void | Promise<void>;
  /**
   * Called after `restore` from a snapshot. If a file has changed since the save, this throws or, if `mayRevert` is true, returns a
   * function that reverts the file.
   */
  checkFiles?(mayRevert: boolean): Revert | undefined;
  /** The machine has been restored from a snapshot, so other copies of the guest may be running. */
  copied?(): void;
  /** Called once the restored guest runs. The restore waits for this. If `keepClock` is true, the guest's clock must not be moved. */
  copyRuns?(keepClock: boolean): Promise<void>;

  /** The present values of those of the device's options that can change. The device calls `reconfigured` when they do. */
  presentOptions?(): object;

  readonly writeActivity?: WriteActivity;
}

/** The kernel that the user or the built guest has given the machine. It is empty if the firmware is to boot from a disk. */
export interface GivenKernel {
  kernel: Uint8Array<ArrayBuffer>;
  initrd: Uint8Array<ArrayBuffer>;
  cmdline: string;
  /** The SHA-256 that a built guest's manifest gives for its kernel. */
  builtKernel?: string;
}

/** What a device may ask of the machine as a whole. */
export interface MachineControls {
  readonly halt: Halt | undefined;
  /** Whether the user has paused the machine. */
  readonly isPaused: boolean;
  readonly hasBuiltGuest: boolean;
  /** The disk of a user's own kernel's modules. The guest sees it, but it is none of the machine's drives. */
  readonly modulesDisk?: Disk;
  /** Throws a `ConfigError` that says "cannot ACTION the machine" if the guest has ended. */
  checkAlive(action: string): void;
  resume(): Promise<void>;
  /** Pauses the guest for `action`, and resolves when it runs again. It rejects if the guest has ended. */
  whilePaused(action: () => void): Promise<void>;
  /** Powers the machine off or resets it, at the guest's request. */
  power(request: "power-off" | "reset"): void;
  /** The guest cannot go on. A crash is its own fault, and a failure is the machine's. */
  end(reason: "crash" | "failure", message: string): void;
  warn(message: string): void;
  /** Brings `vm.config` up to date with the devices' `presentOptions`. */
  reconfigured(): void;
  kernel(): Promise<GivenKernel>;
}

/** All that a device is given. `Options` are the values of its module's options, and `Part` is its module's part. */
export interface DeviceContext<Options = unknown, Part = unknown> {
  readonly options: Options;
  /** Guest memory, ports, MMIO, interrupt lines and time. */
  readonly partition: Partition;
  readonly machine: MachineControls;
  readonly owner: Remote<Part>;
  readonly origin: "start" | "snapshot" | "migration";
  /** A device that the module lists under `needs`. */
  need<Instance>(module: { name: string; code: DeviceCode<Instance> }): Instance;
  /** A device that the module lists under `after`, if the machine has it. */
  find<Instance>(module: { name: string; code: DeviceCode<Instance> }): Instance | undefined;
}

/** What a device.ts exports. */
export interface DeviceFile {
  create(context: DeviceContext): Device;
  /** The device's nodes on ACPI's system bus. */
  acpi?(options: unknown, layout: MemoryLayout): Aml[];
  /** Whole ACPI tables that describe the device. */
  acpiTables?(): Uint8Array[];
}
