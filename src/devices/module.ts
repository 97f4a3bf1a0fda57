// A device is one folder, and has two halves.
//
// Its module.ts declares the device: its name, its options, the devices that it depends on, and what it adds to `Machine`. Every thread
// loads that file, so it imports nothing large.
//
// Its device.ts makes the device itself (see device.ts in this folder). Only the VMM worker loads that, and only if the machine has
// the device. registry.ts lists the modules.

import type { Remote } from "comlink";
import type { Halt, HaltError } from "../base/halt.ts";
import type { InspectNode } from "../base/inspect.ts";
import type { OptionTable, OptionValues } from "../base/option.ts";
import type { FileInput } from "../disk/input.ts";
import type { Framebuffer } from "../firmware/framebuffer.ts";
import type { PciDevice } from "./pci/user-api.ts";

/** Names the folder whose device.ts makes an `Instance`. */
export interface DeviceCode<Instance> {
  readonly folder: string;
  /** This field is never set. It only carries the type. */
  readonly instance?: Instance;
}

export function inFolder<Instance>(folder: string): DeviceCode<Instance> {
  return { folder };
}

/** What a device's API and its part may use of the thread that owns the machine. */
export interface Owner<Instance> {
  /** Calls the device in the VMM worker. It rejects if the machine lacks the device, or has been stopped. */
  call<Result>(action: (device: Remote<Instance>) => Result): Promise<Awaited<Result>>;
  /** Why the guest has ended, if it has. */
  readonly halt: Halt | undefined;
  /** Why the machine is being stopped, if it is. The guest may still be writing out its cache. */
  readonly ending: Halt | undefined;
  waitForHalt(): Promise<Halt>;
  /** Notes that the user has given the machine something, such as a command. From then on, the machine may hold work of theirs. */
  noteInput(): void;
  readonly hasBuiltGuest: boolean;
  /** The user's own devices in the option `pci`. They stay on this thread. */
  readonly pciDevices: readonly PciDevice[];
  /** Resolves once the caller of `start` has the machine, and has had time to add listeners. */
  readonly handedOut: Promise<void>;
  readFile(file: FileInput): Promise<Uint8Array<ArrayBuffer>>;
  /** Reads a file that the default guest's builder has put beside that guest. */
  readBuiltFile(name: string): Promise<Uint8Array<ArrayBuffer>>;
  /** Starts a paravisor's worker, which ends with the machine at the latest. Only the owner's thread can start workers. */
  startParavisor(port: MessagePort, onDeath: (error: Error) => void, module?: string): { terminate(): Promise<void> };
}

/** The state that a device keeps on the owner's thread. The device can call its methods. Nothing here goes into a snapshot. */
export interface OwnerPart {
  /** Called when the machine's state changes. `ended` says why the guest has ended, and is undefined while it is running or paused. */
  changed?(ended: HaltError | undefined): void;
  /** The guest is about to boot again. */
  restarted?(): void;
  /** Nodes for the top of the inspect tree. */
  nodes?(): InspectNode;
}

export interface DeviceModule<Instance = unknown, Options extends OptionTable = OptionTable, Part = unknown, Api = unknown> {
  /** The device's name in the inspect tree and in snapshots. It must never change, or old snapshots would not open. */
  readonly name: string;
  readonly code: DeviceCode<Instance>;
  /** The devices that this one cannot work without. They are made, reset and closed before it, and restored after it. */
  readonly needs?: readonly DeviceModule[];
  /** Optional dependencies. If the machine has these devices, they are ordered as those in `needs` are. */
  readonly after?: readonly DeviceModule[];
  readonly options?: Options;
  /** Refuses options that contradict each other, and gives the values that others imply. */
  complete?(options: OptionValues<Options>): Partial<OptionValues<Options>>;
  /** Says whether a machine with these options has the device. Without this method, every machine has it. */
  isPresent?(options: OptionValues<Options>): boolean;
  /** Whether a machine that was saved before this device existed gets it. That suits only a device that a running guest can be given. */
  readonly joinsOlderMachines?: boolean;
  /** The message with which the device's API rejects on a machine that lacks the device. */
  readonly missing?: string;
  /** Whether the device boots the guest, in place of the kernel loader. */
  readonly isFirmware?: boolean;
  /** Only the screen has this. Its memory joins the guest's, and the loader tells the kernel of it. */
  framebuffer?(options: OptionValues<Options>): Framebuffer;
  part?(owner: Owner<Instance>): Part & OwnerPart;
  /** Gives the members that `Machine` gets. */
  api?(owner: Owner<Instance>, part: Part, options: OptionValues<Options>): Api;
}

/** The name keeps its literal type, so that the type of the inspect tree can have a node by that name. */
export function defineModule<
  Name extends string,
  Instance,
  Options extends OptionTable = Record<never, never>,
  Part = unknown,
  Api = unknown,
>(module: DeviceModule<Instance, Options, Part, Api> & { name: Name }): DeviceModule<Instance, Options, Part, Api> & { name: Name } {
  return module;
}
