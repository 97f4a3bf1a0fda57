import type { Guid } from "../base/guid.ts";
import type { TraceLabel } from "../base/trace.ts";
import type { LockedPages } from "../memory/locked.ts";
import type { PagedRange } from "../memory/paged-range.ts";
import type { Channel } from "./channel.ts";

/** What a device tells the guest about itself. */
export interface Offer {
  /** The device's name in the inspect tree and the log. */
  readonly name: string;
  /** The guest chooses its driver by this ID. */
  readonly classId: Guid;
  /** No two devices may have the same instance ID. */
  readonly instanceId: Guid;
  /** 0, or absent, for a primary channel. */
  readonly subchannel?: number;
  readonly flags?: number;
  /** How much MMIO the guest must set aside for the device. */
  readonly mmioMegabytes?: number;
  /** Up to 120 bytes of data for the guest's driver. */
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
  /** True if the host asks one thing at a time, and the guest answers with an ordinary packet in place of a completion. */
  readonly hostAsks?: boolean;
  request(payload: Uint8Array, direction: "received" | "sent"): TraceLabel;
  completion(payload: Uint8Array, request: TraceLabel): string;
}

/** Where an open channel is. A device needs this only if it has buffers of the guest's, or serves its channel from another thread. */
export interface ChannelPlace {
  /** The channel's ID, which is also the event flag that interrupts the guest. */
  readonly id: number;
  /** The connection on which the guest signals the channel. */
  readonly connectionId: number;
  /** The processor that the guest wants interrupted. */
  readonly targetVp: number;
  readonly fromGuest: LockedPages;
  readonly toGuest: LockedPages;
  /** Looks up a buffer that the guest has named for this channel. It throws `GuestError` once the guest has torn the GPADL down. */
  gpadl(this: void, handle: number): PagedRange;
}

export interface VmbusDevice {
  readonly offer: Offer;
  readonly decoder?: PacketDecoder;
  /**
   * If true, the guest is told of the device only once it has let go of any removed one with the same instance ID. Linux takes an earlier
   * offer for the old device's return, and ignores it.
   */
  readonly awaitsRelease?: boolean;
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
   * The device is being removed. If the driver must first finish something, the channel stays open, and the guest is told nothing, until
   * this promise resolves. It must never reject.
   */
  leave?(): Promise<void> | undefined;
  /**
   * Called after the channel has closed. If the device still has I/O on guest memory, it returns a promise that resolves when that has
   * ended. The promise must never reject.
   */
  close(): void | Promise<void>;
  /** The guest has moved the channel to another processor. A handler needs this only if another thread sends its signals. */
  retarget?(vp: number): void;
  /** Returns a promise while host I/O is in flight, as `Saveable.settle` does. */
  settle?(): Promise<unknown> | undefined;
  /** Returns the state as an encoded protobuf message. A machine cannot be saved while a handler without this method is open. */
  save?(): Uint8Array;
  /** Gives the counts for the inspect tree. A handler needs this only if packets and signals pass through another thread. */
  counts?(): Record<"received" | "sent" | "signalsReceived" | "signalsSent", number>;
}
