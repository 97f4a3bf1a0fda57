import type { MessageInitShape } from "@bufbuild/protobuf";
import { GuestError } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { checkState, SavedStateError } from "../base/saved-state.ts";
import type { Synic, SynicPort } from "../hv/synic.ts";
import { Channel, newChannelCounts } from "./channel.ts";
import type { ChannelHandler, ChannelPlace, VmbusDevice } from "./device.ts";
import { MessageType, OfferChannel, VMBUS_SINT } from "./protocol.ts";
import type { ChannelState, ChannelStateSchema } from "./state_pb.ts";
import { packetTracer } from "./trace.ts";

/** Keeps the channels' connection IDs clear of those that messages use. */
const CONNECTION_ID_BASE = 0x1_0000;
/** In the order of `OfferState` in state.proto. */
const STATES = ["new", "offered", "released", "revoked", "rescinded"] as const;

/**
 * A guest opens a channel as a reserved one for use when nothing else works, such as to write a crash dump. The guest polls such a channel,
 * so it is never interrupted for it, and the channel stays open when the connection ends.
 */
export interface Reservation {
  /** The page numbers of the rings. */
  readonly pages: number[];
  /** Whether the connection that opened the channel has ended. A later one is offered the channel only once it has closed. */
  orphaned: boolean;
}

interface Opening {
  readonly gpadl: number;
  readonly splitPage: number;
  readonly channel: Channel;
  readonly handler: ChannelHandler;
  readonly port: SynicPort;
}

/** The server's record of one channel ID, from the offer until the guest can no longer know of it. */
export class OfferedChannel {
  readonly id: number;
  readonly device: VmbusDevice;
  /**
   * - `new`: this guest has not been told of the device.
   * - `released`: this guest has given it up.
   * - `revoked`: the host has withdrawn it, and will say so once it has closed.
   * - `rescinded`: the guest has been told so, and has yet to release the ID.
   */
  state: (typeof STATES)[number] = "new";
  targetVp = 0;
  /** Present while the channel is open as a reserved one. */
  reservation: Reservation | undefined;
  readonly #synic: Synic;
  #opening: Opening | undefined;
  /** The counts go on over all openings, as those of the bus and of the disks do. */
  readonly #counts = newChannelCounts();
  #signalsReceived = 0;
  /** The latest handler's own counts, which stay valid after it has closed. */
  #countsElsewhere: ChannelHandler["counts"];

  constructor(id: number, device: VmbusDevice, synic: Synic) {
    this.id = id;
    this.device = device;
    this.#synic = synic;
  }

  /** Recreates a saved channel, closed, and finds its device in `devices`. A channel that was withdrawn needs no device. */
  static restore(saved: ChannelState, devices: readonly VmbusDevice[], synic: Synic): OfferedChannel {
    const { id, name, classId, instanceId, subchannel } = saved;
    const state = STATES[saved.offer];
    checkState(state, `the state of channel ${id}`);
    const missing = (): never => {
      throw new SavedStateError(`the saved machine has a VMBus device that this one lacks: ${name} ${instanceId}`);
    };
    const device =
      state === "revoked" || state === "rescinded"
        ? { offer: { name, classId, instanceId, subchannel }, open: missing }
        : (devices.find(({ offer }) => offer.instanceId === instanceId && (offer.subchannel ?? 0) === subchannel) ?? missing());
    const channel = new OfferedChannel(id, device, synic);
    channel.state = state;
    return channel;
  }

  /** Whether the host still provides the device. */
  get provided(): boolean {
    return this.state !== "revoked" && this.state !== "rescinded";
  }

  get knownToGuest(): boolean {
    return this.state !== "new" && this.state !== "released";
  }

  /** The handle of the rings' GPADL, while the channel is open. */
  get ringGpadl(): number | undefined {
    return this.#opening?.gpadl;
  }

  offerMessage(): Uint8Array {
    const { classId, instanceId, subchannel, flags, mmioMegabytes, userDefined } = this.device.offer;
    // With no monitor ID allocated, the guest signals by hypercall, and nothing has to poll a monitor page.
    return OfferChannel.encode({
      type: MessageType.OFFER_CHANNEL,
      classId,
      instanceId,
      flags,
      mmioMegabytes,
      userDefined,
      subchannel,
      channelId: this.id,
      monitorId: 0xff,
      dedicatedInterrupt: 1,
      connectionId: CONNECTION_ID_BASE + this.id,
    });
  }

  open(gpadl: number, targetVp: number, memory: Omit<ChannelPlace, "id" | "connectionId" | "targetVp">, saved?: Uint8Array): void {
    const { fromGuest, toGuest } = memory;
    if (this.#opening) throw new GuestError(`channel ${this.id} is open already`);
    const signal = (): void => {
      if (!this.reservation) this.#synic.signalEvent(this.targetVp, VMBUS_SINT, this.id);
    };
    const channel = new Channel(fromGuest, toGuest, signal, this.#counts);
    // A saved guest that has corrupted its rings loses that channel, and not its snapshot.
    if (channel.failed && !saved) throw new GuestError(`channel ${this.id} cannot open on corrupt rings`);
    channel.tracer = packetTracer(this.id, CONNECTION_ID_BASE + this.id, this.device);
    channel.onTurn = () => this.poll();
    this.targetVp = targetVp;
    const connectionId = CONNECTION_ID_BASE + this.id;
    const handler = this.device.open(channel, saved, { id: this.id, connectionId, targetVp, ...memory });
    this.#countsElsewhere = handler.counts?.bind(handler);
    const port = this.#synic.addEventPort(connectionId, () => {
      this.#signalsReceived++;
      this.poll();
    });
    this.#opening = { gpadl, splitPage: fromGuest.pages.length, channel, handler, port };
  }

  retarget(vp: number): void {
    this.targetVp = vp;
    this.#opening?.handler.retarget?.(vp);
  }

  poll(): void {
    this.#opening?.handler.poll();
  }

  /** Returns a promise if the device is still using guest memory. The rings are left alone at once. */
  close(): void | Promise<void> {
    const opening = this.#opening;
    if (!opening) return;
    this.#opening = undefined;
    if (this.reservation?.orphaned && this.provided) this.state = "new";
    this.reservation = undefined;
    opening.port.close();
    opening.channel.close();
    return opening.handler.close();
  }

  leave(): Promise<void> | undefined {
    return this.#opening?.handler.leave?.();
  }

  settle(): Promise<unknown> | undefined {
    return this.#opening?.handler.settle?.();
  }

  save(): MessageInitShape<typeof ChannelStateSchema> {
    const { name, classId, instanceId, subchannel } = this.device.offer;
    const closed = { id: this.id, name, classId, instanceId, subchannel, offer: STATES.indexOf(this.state) };
    // A channel that is being removed is saved as closed, because a copy of the machine has no device for it.
    if (!this.#opening || !this.provided) return closed;
    const { gpadl, splitPage, handler } = this.#opening;
    if (!handler.save) throw new SavedStateError(`the VMBus device ${name} cannot be saved`);
    return { ...closed, opening: { gpadl, splitPage, targetVp: this.targetVp, handler: handler.save(), reservation: this.reservation } };
  }

  inspect() {
    const { name, classId, instanceId, subchannel } = this.device.offer;
    const opening = this.#opening;
    return {
      name,
      classId,
      instanceId,
      subchannel,
      state: opening ? "open" : this.state,
      reserved: this.reservation && true,
      ...this.#counts,
      signalsReceived: this.#signalsReceived,
      ...(opening && { targetVp: this.targetVp, gpadl: hex(opening.gpadl), ...opening.channel.inspect() }),
      ...this.#countsElsewhere?.(),
    } satisfies InspectNode;
  }
}
