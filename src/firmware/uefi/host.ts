// What the firmware needs of the machine around it.

import type { Guid } from "../../base/guid.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { MemoryRange } from "../../memory/range.ts";
import type { ScreenSize } from "../framebuffer.ts";
import type { Nvram } from "../nvram/variable-services.ts";
import type { Medium } from "./medium.ts";

export interface FirmwareDrive {
  readonly lun: number;
  /** The VMBus class and instance of the drive's controller, and the drive's LUN on that controller. */
  readonly address: { readonly controller: readonly [Guid, Guid]; readonly lun: number };
  /** Present for a namespace of an NVMe controller. `address` then names the controller's PCI bus. */
  readonly namespace?: { readonly id: number; readonly eui64: readonly number[] };
  readonly dvd: boolean;
  /** Undefined for an empty DVD drive. */
  readonly medium: Medium | undefined;
}

/** The console's UART, reached while the processor waits for a service. */
export interface FirmwareSerial {
  transmit(bytes: Uint8Array): Promise<void>;
  /** Input stays for the guest's own driver until it is consumed. */
  peek(limit: number): Uint8Array;
  consume(count: number): void;
}

/** A key of the keyboard that has gone down, with the modifiers that are held. */
export interface FirmwareKey {
  /** As in `KeyboardEvent.code`. */
  readonly name: string;
  /** What the key types in the US layout, or nothing. */
  readonly character: string;
  readonly shift: boolean;
  readonly control: boolean;
  readonly alt: boolean;
}

/** A position counts from 0 to 32767. The left button is bit 0, and the wheel counts notches away from the user. */
export interface PointerReport {
  readonly x: number;
  readonly y: number;
  readonly buttons: number;
  readonly wheel: number;
}

/** The screen, and the keyboard and the mouse that come with it. */
export interface FirmwareScreen {
  readonly memory: MemoryRange;
  /** The graphics modes. A boot starts in the first. */
  readonly sizes: readonly ScreenSize[];
  setSize(size: ScreenSize): void;
  /** Says that the firmware is drawing, so that the change is looked for soon. */
  expectChange(): void;
  /** A key stays for the guest's own driver until it is taken. */
  readonly keyboard: { peekKey(): FirmwareKey | undefined; takeKey(): void };
  readonly mouse: { readonly hasReport: boolean; takeReport(): PointerReport | undefined };
}

/** Files that the machine was given. Either may be empty. */
export interface DirectBoot {
  readonly kernel: Uint8Array;
  readonly initrd: Uint8Array;
  /** command-line.ts says which images get it. */
  readonly cmdline: string;
  /** The SHA-256 of the kernel, if it is a built guest's own. Secure Boot trusts that one. */
  readonly builtKernel?: string;
}

export interface FirmwareTpm {
  /** The hash algorithms of its banks of PCRs, by the TPM's numbers. */
  readonly banks: readonly number[];
  readonly manufacturer: number;
  readonly maxMessageSize: number;
  submit(command: Uint8Array): Promise<Uint8Array>;
  /** There is a digest for each bank. Resolves to false if the TPM refuses. */
  extend(pcr: number, digests: readonly Uint8Array[]): Promise<boolean>;
}

export interface FirmwareHost {
  readonly memory: GuestMemory;
  /** Whether the machine's options ask for Secure Boot. It is enforced only if there is also a platform key. */
  readonly secureBoot: boolean;
  readonly serial: FirmwareSerial;
  readonly screen?: FirmwareScreen;
  /** The real-time clock, in milliseconds since 1970. */
  readonly clock: { time: number };
  nvram(): Nvram;
  tpm?(): FirmwareTpm | undefined;
  /** This and `pageTables` read the registers of the processor that waits for the service. */
  stackPointer(): number;
  pageTables(): bigint;
  /** Guest time in milliseconds, which stands still in a pause. */
  now(): number;
  sleep(ms: number): Promise<void>;
  drives(): readonly FirmwareDrive[];
  directBoot(): Promise<DirectBoot>;
  power(request: "power-off" | "reset"): void;
  warn(message: string): void;
  /** Reports that the guest cannot go on. */
  crash(message: string): void;
}
