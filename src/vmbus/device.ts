import type { Guid } from "../base/guid.ts";
import type { TraceLabel } from "../base/trace.ts";
import type { LockedPages } from "../memory/locked.ts";
import type { Channel } from "./channel.ts";

/** What a device tells the guest about itself. */
export interface Offer {
  /** For the inspect tree and the log. */
  readonly name: string;
  /** Selects the guest's driver. */
  readonly classId: Guid;
  /** Unique among the devices. */
  readonly instanceId: Guid;
  /** 0, or absent, for a primary channel. */
  readonly subchannel?: number;
  readonly flags?: number;
  /** Up to 120 bytes. */
  readonly userDefined?: Uint8Array;
}

/** What a device needs in order to offer sub-channels. */
export interface Bus {
  readonly freeChannels: number;
  offer(device: VmbusDevice): void;
  rescind(device: VmbusDevice): Promise<void>;
}

/** Puts a device's payloads into words for the trace. It may throw on one that is malformed. */
export interface PacketDecoder {
  request(payload: Uint8Array): TraceLabel;
  completion(payload: Uint8Array, request: TraceLabel): string;
}

/** For a device that serves its channel from another thread. */
export interface ChannelPlace {
  /** Also the event flag that interrupts the guest. */
  readonly id: number;
  /** What the guest signals. */
  readonly connectionId: number;
  readonly fromGuest: LockedPages;
  readonly toGuest: LockedPages;
}

export interface VmbusDevice {
  readonly offer: Offer;
  readonly decoder?: PacketDecoder;
  /** The device has been added to this bus. */
  offered?(bus: Bus): void;
  /**
   * The guest has opened the channel; any earlier opening has finished closing. Send nothing before `poll`.
   * In a restore, `saved` is what the handler's `save` returned.
   */
  open(channel: Channel, saved: Uint8Array | undefined, place: ChannelPlace): ChannelHandler;
}

/** A device's side of one opening of its channel. It holds all the state that a reset discards. */
export interface ChannelHandler {
  /** Called once after opening, and whenever the guest signals: packets have arrived, or there is room. */
  poll(): void;
  /**
   * The channel is closed already. Returns a promise if the device still has I/O on guest memory, and resolves
   * it when that has ended. It never rejects.
   */
  close(): void | Promise<void>;
  /** As in `Saveable`: while host I/O is in flight, a promise of its end. */
  settle?(): Promise<unknown> | undefined;
  /** An encoded protobuf message. A machine cannot be saved while a handler that lacks this is open. */
  save?(): Uint8Array;
  /** For the inspect tree, if the packets and signals pass through another thread. */
  counts?(): Record<"received" | "sent" | "signalsReceived" | "signalsSent", number>;
}
