import { ConfigError, GuestError } from "../base/errors.ts";
import type { Guid } from "../base/guid.ts";
import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import { checkState, decodeState, encodeState } from "../base/saved-state.ts";
import { threadTrace } from "../base/trace.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { Synic } from "../hv/synic.ts";
import type { VmbusDevice } from "./device.ts";
import { GpadlTable } from "./gpadl-table.ts";
import { OfferedChannel, type Reservation } from "./offered-channel.ts";
import * as wire from "./protocol.ts";
import { MessageType, Status, Version } from "./protocol.ts";
import { VmbusStateSchema } from "./state_pb.ts";
import { traceMessage } from "./trace.ts";

const log = logger("vmbus");

/**
 * This limits both the requests that wait for a device to close and the replies that the guest has not taken. Past either limit, a further
 * request is dropped.
 */
export const MAX_QUEUED_MESSAGES = 4096;
const SINT_COUNT = 16;
const VERSIONS: readonly number[] = Object.values(Version);

/** Where the guest takes its messages. */
interface Destination {
  readonly vp: number;
  readonly sint: number;
}

interface Rings {
  readonly gpadl: number;
  readonly targetVp: number;
  readonly splitPage: number;
  readonly reservation?: Reservation;
}

interface Connection extends Destination {
  readonly version: number;
  offersRequested: boolean;
}

/**
 * The host's end of VMBus.
 *
 * A guest frees a channel's memory as soon as it hears that the host is done with it. So while any device is
 * still closing, with I/O in flight on guest pages, requests wait in a queue and no rescind is sent.
 */
export class VmbusServer {
  /** Hears the guest's calls to the host's sockets, and returns whether it has offered a channel for one. */
  onSocketRequest: ((classId: Guid, instanceId: Guid) => boolean) | undefined;
  readonly #memory: GuestMemory;
  readonly #synic: Synic & { vpCount?: number; queuedMessages?(vp: number, sint: number): number };
  readonly #channels = new Map<number, OfferedChannel>();
  readonly #gpadls: GpadlTable;
  readonly #requests: Uint8Array[] = [];
  readonly #closing = new Set<Promise<void>>();
  readonly #counts = { messagesReceived: 0, messagesSent: 0, badMessages: 0, droppedMessages: 0 };
  #connection: Connection | undefined;
  /** During a restore, this holds the devices that have no channel yet. Opening a primary channel may add sub-channels to it. */
  #unclaimed: Set<VmbusDevice> | undefined;

  constructor({ memory, synic }: { memory: GuestMemory; synic: Synic }) {
    this.#memory = memory;
    this.#synic = synic;
    this.#gpadls = new GpadlTable(memory);
    for (const connectionId of [wire.MESSAGE_CONNECTION_ID, wire.CONTACT_CONNECTION_ID]) {
      synic.addMessagePort(connectionId, (message) => this.#receive(message));
    }
  }

  get freeChannels(): number {
    return wire.MAX_CHANNEL_ID - this.#channels.size;
  }

  /** Adds a device, before or while the guest runs. */
  offer(device: VmbusDevice): void {
    if (this.#unclaimed) return void this.#unclaimed.add(device);
    const { instanceId, subchannel = 0 } = device.offer;
    for (const { provided, device: other } of this.#channels.values()) {
      if (provided && other.offer.instanceId === instanceId && (other.offer.subchannel ?? 0) === subchannel) {
        throw new ConfigError(`VMBus has a device ${instanceId} already`);
      }
    }
    let id = 1;
    while (this.#channels.has(id)) id++;
    if (id > wire.MAX_CHANNEL_ID) throw new ConfigError(`VMBus has room for ${wire.MAX_CHANNEL_ID} channels`);
    this.#channels.set(id, new OfferedChannel(id, device, this.#synic));
    device.offered?.(this);
    this.#announce();
  }

  /** Removes a device. Resolves when it no longer uses guest memory. */
  async rescind(device: VmbusDevice): Promise<void> {
    const channel = [...this.#channels.values()].find((each) => each.device === device && each.provided);
    if (channel) {
      if (!channel.knownToGuest || channel.reservation?.orphaned) this.#channels.delete(channel.id);
      channel.state = "revoked";
      const leaving = channel.leave();
      if (leaving) await leaving;
      this.#close(channel);
    }
    this.#announce();
    await Promise.all(this.#closing);
  }

  /** Whether the device is on offer, or has been removed and the guest has yet to let go of it. */
  has(device: VmbusDevice): boolean {
    return [...this.#channels.values()].some((channel) => channel.device === device);
  }

  /** Disconnects the guest, and keeps the devices for the next one. Resolves when no device uses guest memory. */
  async reset(): Promise<void> {
    this.#requests.length = 0;
    for (const channel of this.#channels.values()) channel.reservation = undefined;
    this.#disconnect();
    await Promise.all(this.#closing);
  }

  /** Requests wait only while a device is closing, so a settled server has none. */
  settle(): Promise<unknown> | undefined {
    const pending = [...this.#closing, ...Array.from(this.#channels.values(), (channel) => channel.settle())];
    return pending.some(Boolean) ? Promise.all(pending) : undefined;
  }

  save(): Uint8Array {
    const channels = Array.from(this.#channels.values(), (channel) => channel.save());
    return encodeState(VmbusStateSchema, { connection: this.#connection, channels, gpadls: this.#gpadls.save() });
  }

  /** The devices must be on offer already. Each gets the channel ID that it had. A device that the saved state lacks is offered as new. */
  restore(state: Uint8Array): void {
    const { connection, channels, gpadls } = decodeState(VmbusStateSchema, state);
    const devices = new Set(Array.from(this.#channels.values(), (channel) => channel.device));
    this.#unclaimed = devices;
    this.#channels.clear();
    this.#gpadls.restore(gpadls);
    for (const saved of channels) {
      const { id, opening } = saved;
      checkState(id >= 1 && id <= wire.MAX_CHANNEL_ID && !this.#channels.has(id), "a channel's ID");
      const channel = OfferedChannel.restore(saved, [...devices], this.#synic);
      devices.delete(channel.device);
      this.#channels.set(id, channel);
      if (opening) this.#openRings(id, opening, opening.handler);
    }
    this.#unclaimed = undefined;
    for (const device of devices) this.offer(device);
    if (!connection) return;
    const { version, vp, sint, offersRequested } = connection;
    checkState(VERSIONS.includes(version) && sint < SINT_COUNT, "the VMBus connection");
    this.#connection = { version, vp: this.#checkVp(vp), sint, offersRequested };
  }

  /** Polls every channel, because a snapshot does not hold a signal that the guest sent just before the save. */
  proceed(): void {
    this.#announce();
    for (const channel of this.#channels.values()) channel.poll();
  }

  inspect() {
    const connection = this.#connection;
    return {
      state: connection ? "connected" : "disconnected",
      version: connection && `${connection.version >>> 16}.${connection.version & 0xffff}`,
      ...this.#counts,
      waitingRequests: this.#requests.length,
      closingChannels: this.#closing.size,
      channels: byKey(this.#channels),
      gpadls: this.#gpadls,
    } satisfies InspectNode;
  }

  #receive(message: Uint8Array): void {
    this.#counts.messagesReceived++;
    if (threadTrace.enabled) traceMessage(message);
    if (this.#requests.length < MAX_QUEUED_MESSAGES) this.#requests.push(message);
    else this.#drop("too many are waiting for a device to close");
    this.#serve();
  }

  #serve(): void {
    while (this.#closing.size === 0 && this.#requests.length > 0) {
      const message = this.#requests.shift()!;
      this.#attempt(() => {
        this.#closeChannelsFor(message);
        if (this.#closing.size > 0) this.#requests.unshift(message);
        else this.#handle(message);
      });
    }
  }

  /** Runs a guest's request, and returns the status to give the guest. */
  #attempt(action: () => void): number {
    try {
      action();
      return Status.SUCCESS;
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      this.#counts.badMessages++;
      log.warn(error.message);
      return Status.UNSUCCESSFUL;
    }
  }

  /** Closes the channels that must be closed before a message is answered. */
  #closeChannelsFor(message: Uint8Array): void {
    const { type } = wire.MessageHeader.read(message);
    if (type === MessageType.UNLOAD || type === MessageType.INITIATE_CONTACT) {
      if (type === MessageType.INITIATE_CONTACT) this.#parseContact(message);
      for (const channel of this.#channels.values()) if (!channel.reservation) this.#close(channel);
    } else if (type === MessageType.GPADL_TEARDOWN) {
      const { channelId, gpadl } = wire.GpadlTeardown.read(message);
      const channel = this.#channels.get(channelId);
      if (channel?.reservation) throw new GuestError(`channel ${channelId} is reserved`);
      if (channel?.ringGpadl === gpadl) this.#close(channel);
    }
  }

  #handle(message: Uint8Array): void {
    const { type } = wire.MessageHeader.read(message);
    if (type === MessageType.INITIATE_CONTACT) return this.#contact(message);
    if (type === MessageType.CLOSE_RESERVED_CHANNEL) return this.#closeReserved(message);
    const connection = this.#connection;
    if (!connection) throw new GuestError(`message ${type} came before contact`);
    if (this.#isBacklogged(connection)) return;
    switch (type) {
      case MessageType.REQUEST_OFFERS:
        if (connection.offersRequested) throw new GuestError("offers were requested twice");
        connection.offersRequested = true;
        this.#announce();
        return this.#send(wire.MessageHeader.encode({ type: MessageType.ALL_OFFERS_DELIVERED }));
      case MessageType.GPADL_HEADER:
        return this.#gpadlHeader(message);
      case MessageType.GPADL_BODY: {
        const { gpadl } = wire.GpadlBody.read(message);
        const channelId = this.#gpadls.channelOfIncomplete(gpadl);
        return this.#appendToGpadl(channelId, gpadl, message.subarray(wire.GpadlBody.size));
      }
      case MessageType.GPADL_TEARDOWN: {
        // Even an unknown handle is answered, because the guest would otherwise wait for ever.
        const { channelId, gpadl } = wire.GpadlTeardown.read(message);
        this.#gpadls.delete(gpadl, channelId);
        return this.#send(wire.GpadlTorndown.encode({ type: MessageType.GPADL_TORNDOWN, gpadl }));
      }
      case MessageType.OPEN_CHANNEL:
        return this.#open(message);
      case MessageType.OPEN_RESERVED_CHANNEL:
        return this.#openReserved(message, connection);
      case MessageType.CLOSE_CHANNEL:
        return this.#close(this.#known(wire.ChannelMessage.read(message).channelId));
      case MessageType.MODIFY_CHANNEL:
        return this.#modify(message, connection);
      case MessageType.TL_CONNECT_REQUEST: {
        const { serviceId, endpointId } = wire.TlConnectRequest.read(message);
        if (this.onSocketRequest?.(serviceId, endpointId) || connection.version < Version.V5_0) return;
        const refusal = { type: MessageType.TL_CONNECT_RESULT, serviceId, endpointId, status: Status.CONNECTION_REFUSED };
        return this.#send(wire.TlConnectResult.encode(refusal));
      }
      case MessageType.RELID_RELEASED:
        return this.#release(this.#known(wire.ChannelMessage.read(message).channelId));
      case MessageType.UNLOAD:
        this.#disconnect();
        return this.#send(wire.MessageHeader.encode({ type: MessageType.UNLOAD_RESPONSE }), connection);
      default:
        throw new GuestError(`message ${type} is not supported`);
    }
  }

  #parseContact(message: Uint8Array): Connection {
    const contact = wire.InitiateContact.read(message);
    const sint = contact.version >= Version.V5_0 ? contact.sint : wire.VMBUS_SINT;
    return { version: contact.version, ...this.#checkDestination({ vp: contact.targetVp, sint }), offersRequested: false };
  }

  #contact(message: Uint8Array): void {
    const connection = this.#parseContact(message);
    // A kernel started by kexec makes contact although the one before it may never have unloaded.
    this.#disconnect();
    if (this.#isBacklogged(connection)) return;
    const supported = VERSIONS.includes(connection.version);
    if (supported) this.#connection = connection;
    else log.info(`the guest asked for version ${hex(connection.version)}, which is not supported`);
    const response = {
      type: MessageType.VERSION_RESPONSE,
      supported: Number(supported),
      connectionId: wire.MESSAGE_CONNECTION_ID,
    };
    this.#send(wire.VersionResponse.encode(response), connection);
  }

  #disconnect(): void {
    this.#connection = undefined;
    this.#gpadls.clear();
    for (const channel of this.#channels.values()) {
      if (channel.reservation) {
        channel.reservation.orphaned = true;
        continue;
      }
      this.#close(channel);
      if (channel.provided) channel.state = "new";
      else this.#channels.delete(channel.id);
    }
  }

  /** Tells the guest which devices have gone, and only then which have come, because a new device may replace an old one. */
  #announce(): void {
    if (!this.#connection?.offersRequested || this.#closing.size > 0) return;
    for (const channel of this.#channels.values()) {
      if (channel.state !== "revoked" || channel.ringGpadl !== undefined) continue;
      channel.state = "rescinded";
      this.#send(wire.ChannelMessage.encode({ type: MessageType.RESCIND_OFFER, channelId: channel.id }));
    }
    for (const channel of this.#channels.values()) {
      if (channel.state !== "new" || (channel.device.awaitsRelease && this.#holdsRemoved(channel.device))) continue;
      channel.state = "offered";
      this.#send(channel.offerMessage());
    }
  }

  #holdsRemoved({ offer }: VmbusDevice): boolean {
    return [...this.#channels.values()].some(({ provided, device }) => !provided && device.offer.instanceId === offer.instanceId);
  }

  #gpadlHeader(message: Uint8Array): void {
    const { channelId, gpadl, rangeCount, length } = wire.GpadlHeader.read(message);
    const status = this.#attempt(() => this.#gpadls.begin(gpadl, this.#offered(channelId).id, rangeCount, length));
    if (status === Status.SUCCESS) this.#appendToGpadl(channelId, gpadl, message.subarray(wire.GpadlHeader.size));
    else this.#send(wire.GpadlCreated.encode({ type: MessageType.GPADL_CREATED, channelId, gpadl, status }));
  }

  #appendToGpadl(channelId: number, gpadl: number, bytes: Uint8Array): void {
    let finished = true;
    const status = this.#attempt(() => {
      finished = this.#gpadls.append(gpadl, bytes);
    });
    if (finished) this.#send(wire.GpadlCreated.encode({ type: MessageType.GPADL_CREATED, channelId, gpadl, status }));
  }

  #openRings(channelId: number, { gpadl, targetVp, splitPage, reservation }: Rings, saved?: Uint8Array): void {
    const channel = this.#offered(channelId);
    const pages = reservation?.pages ?? Array.from(this.#gpadls.wholePages(gpadl, channelId).pages);
    const fromGuest = this.#memory.lockPages(pages.slice(0, splitPage));
    const toGuest = this.#memory.lockPages(pages.slice(splitPage));
    channel.open(
      gpadl,
      this.#checkVp(targetVp),
      { fromGuest, toGuest, gpadl: (handle) => this.#gpadls.wholePages(handle, channelId) },
      saved,
    );
    channel.reservation = reservation;
  }

  #open(message: Uint8Array): void {
    const { channelId, openId, ...rings } = wire.OpenChannel.read(message);
    const status = this.#attempt(() => this.#openRings(channelId, rings));
    this.#send(wire.OpenResult.encode({ type: MessageType.OPEN_RESULT, channelId, openId, status }));
    if (status === Status.SUCCESS) this.#offered(channelId).poll();
  }

  #openReserved(message: Uint8Array, { version }: Connection): void {
    if (version < Version.V4_0) throw new GuestError("reserved channels need version 4.0");
    const { channelId, gpadl, splitPage, ...target } = wire.OpenReservedChannel.read(message);
    if (this.#isBacklogged(this.#checkDestination(target))) return;
    const status = this.#attempt(() => {
      const reservation = { pages: Array.from(this.#gpadls.wholePages(gpadl, channelId).pages), orphaned: false };
      this.#openRings(channelId, { gpadl, targetVp: target.vp, splitPage, reservation });
    });
    this.#send(wire.OpenResult.encode({ type: MessageType.OPEN_RESULT, channelId, status }), target);
    if (status === Status.SUCCESS) this.#channels.get(channelId)?.poll();
  }

  /** The guest may send this without a connection. */
  #closeReserved(message: Uint8Array): void {
    const { channelId, ...target } = wire.CloseReservedChannel.read(message);
    const channel = this.#channels.get(channelId);
    if (!channel?.reservation) throw new GuestError(`channel ${channelId} is not reserved`);
    this.#checkDestination(target);
    this.#close(channel, () => this.#send(wire.ChannelMessage.encode({ type: MessageType.CLOSE_RESERVED_RESPONSE, channelId }), target));
    this.#announce();
  }

  /** `onClosed` is called once the device no longer uses guest memory. */
  #close(channel: OfferedChannel, onClosed?: () => void): void {
    const closing = channel.close();
    if (!closing) return onClosed?.();
    const closed = closing.then(() => {
      this.#closing.delete(closed);
      onClosed?.();
      this.#announce();
      this.#serve();
    });
    this.#closing.add(closed);
  }

  #modify(message: Uint8Array, { version }: Connection): void {
    const { channelId, targetVp } = wire.ModifyChannel.read(message);
    const status = this.#attempt(() => {
      const channel = this.#offered(channelId);
      if (channel.ringGpadl === undefined) throw new GuestError(`channel ${channelId} is not open`);
      channel.retarget(this.#checkVp(targetVp));
    });
    if (version < Version.V5_3) return;
    this.#send(wire.ModifyChannelResponse.encode({ type: MessageType.MODIFY_CHANNEL_RESPONSE, channelId, status }));
  }

  /** A guest also releases a channel that is still on offer, if it has no use for it or is unloading. */
  #release(channel: OfferedChannel): void {
    this.#close(channel);
    this.#gpadls.deleteChannel(channel.id);
    if (channel.provided) channel.state = "released";
    else this.#channels.delete(channel.id);
    this.#announce();
  }

  /** A channel that the guest has been told of. A reserved one takes no request but the one that closes it. */
  #known(channelId: number): OfferedChannel {
    const channel = this.#channels.get(channelId);
    if (!channel?.knownToGuest) throw new GuestError(`there is no channel ${channelId}`);
    if (channel.reservation) throw new GuestError(`channel ${channelId} is reserved`);
    return channel;
  }

  #offered(channelId: number): OfferedChannel {
    const channel = this.#known(channelId);
    if (!channel.provided) throw new GuestError(`channel ${channelId} was rescinded`);
    return channel;
  }

  #checkVp(vp: number): number {
    if (vp >= (this.#synic.vpCount ?? 1)) throw new GuestError(`there is no processor ${vp}`);
    return vp;
  }

  #checkDestination({ vp, sint }: Destination): Destination {
    if (sint >= SINT_COUNT) throw new GuestError(`there is no SINT ${sint}`);
    return { vp: this.#checkVp(vp), sint };
  }

  #isBacklogged({ vp, sint }: Destination): boolean {
    if ((this.#synic.queuedMessages?.(vp, sint) ?? 0) < MAX_QUEUED_MESSAGES) return false;
    this.#drop("the guest is not taking the replies");
    return true;
  }

  #drop(reason: string): void {
    this.#counts.droppedMessages++;
    log.warn(`a message was dropped: ${reason}`);
  }

  #send(message: Uint8Array, { vp, sint }: Destination = this.#connection!): void {
    this.#counts.messagesSent++;
    if (threadTrace.enabled) traceMessage(message);
    this.#synic.postMessage(vp, sint, wire.SYNIC_MESSAGE_TYPE, message);
  }
}
