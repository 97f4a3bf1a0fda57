// The half of a device that runs in the VMM worker. module.ts in this folder explains the two halves.

import type { Remote } from "comlink";
import type { Halt } from "../base/halt.ts";
import type { Inspectable } from "../base/inspect.ts";
import type { Saveable } from "../base/saved-state.ts";
import type { Aml } from "../firmware/acpi/aml.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import type { Partition } from "../hv/partition.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import type { MemoryLayout } from "../memory/layout.ts";
import type { Revert } from "../state/moved-on.ts";
import type { DeviceCode } from "./module.ts";

/** How much a device has to do with files of the host. A guest that is being stopped gets time for as long as it keeps writing. */
export interface WriteActivity {
  /** What the guest writes to the device outlasts the machine. */
  hasFiles: boolean;
  /** How many requests the guest has made of it. */
  requests: number;
  /** It is working on one. */
  busy: boolean;
}

/** The machine takes its devices through each step in the order of their dependencies, while the processor is paused. */
export interface Device extends Inspectable, Partial<Saveable> {
  /** Opens the files and folders that the device uses. It is called once, before the first boot or before `restore`. */
  openFiles?(): void | Promise<void>;
  /** The guest is about to boot, for the first time or again. */
  beforeBoot?(): void | Promise<void>;
  /** Only for firmware: puts itself in guest memory, and gives the state that the processor starts in. */
  boot?(platform: Platform): Promise<ProcessorState>;
  /** The guest's time has begun to pass, or has stopped. */
  setRunning?(running: boolean): void;
  /** The guest has ended, or is about to boot again. Resolves when the device no longer uses guest memory. */
  reset?(): void | Promise<void>;
  /** The guest has ended, so the process may exit with no further call. What it wrote must be safe. */
  flush?(): void | Promise<void>;
  /** The machine is being freed. It follows a `reset`. */
  close?(): void | Promise<void>;

  /** The machine is about to be copied. Throws if anything that the guest wrote has not reached its file. */
  checkKept?(): void | Promise<void>;
  /** A migration is handing the machine over, so the device lets go of the files that it writes. */
  release?(): void | Promise<void>;
  /** The hand-over has failed, and the guest goes on here. It is called again for as long as the target still has the files. */
  reclaim?(): void | Promise<void>;
  /** Follows `restore` from a snapshot. If a file has changed since the save, it throws or, with `mayRevert`, says how to take it back. */
  checkFiles?(mayRevert: boolean): Revert | undefined;
  /** The machine has been restored from a snapshot, so other copies of the guest may be running. */
  copied?(): void;
  /** That copy is running now. The restore resolves when this does. With `keepClock`, the guest's clock must not be moved. */
  copyRuns?(keepClock: boolean): Promise<void>;

  readonly writeActivity?: WriteActivity;
}

/** The kernel that the user or the built guest has given the machine. It is empty if the firmware is to boot from a disk. */
export interface GivenKernel {
  kernel: Uint8Array<ArrayBuffer>;
  initrd: Uint8Array<ArrayBuffer>;
  cmdline: string;
}

/** What a device may ask of the machine as a whole. */
export interface MachineControls {
  readonly halt: Halt | undefined;
  readonly hasBuiltGuest: boolean;
  /** Throws a `ConfigError` that says "cannot ACTION the machine" if the guest has ended. */
  checkAlive(action: string): void;
  resume(): Promise<void>;
  /** Pauses the guest for `action`, and resolves when it runs again. It rejects if the guest has ended. */
  whilePaused(action: () => void): Promise<void>;
  /** The guest has asked for this. */
  power(request: "power-off" | "reset"): void;
  /** The guest cannot go on. A crash is its own fault, and a failure is the machine's. */
  end(reason: "crash" | "failure", message: string): void;
  warn(message: string): void;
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
}
