import { errorMessage } from "../base/errors.ts";
import type { Guid } from "../base/guid.ts";
import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import { checkState, decodeState, encodeState } from "../base/saved-state.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { concatBytes } from "../base/wire.ts";
import { PagedRange } from "../memory/paged-range.ts";
import { MAX_MESSAGE_PAYLOAD } from "../hv/synic.ts";
import { Channel } from "./channel.ts";
import { ClientStateSchema } from "./client-state_pb.ts";
import type { DmaMemory } from "./dma-memory.ts";
import { encodeRanges } from "./gpa-ranges.ts";
import * as wire from "./protocol.ts";
import { MessageType, Status, Version } from "./protocol.ts";

const log = logger("vmbus client");

/** The bytes that each ring holds: a multiple of 4 KiB. */
export interface RingSizes {
  readonly toHost: number;
  readonly fromHost: number;
}

export const DEFAULT_RING_SIZES: RingSizes = { toHost: 128 * 1024, fromHost: 32 * 1024 };
/** The two rings share one GPADL. Its description has a 16-bit length, which limits their size. */
const MAX_RING_SIZE = 15 * 1024 * 1024;

/** How a client reaches its host. The host must not answer before these return. */
export interface HostEnd {
  post(connectionId: number, message: Uint8Array): void;
  signal(connectionId: number): void;
}

export interface ChannelOffer {
  readonly channelId: number;
  readonly connectionId: number;
  readonly classId: Guid;
  readonly instanceId: Guid;
}

/** A channel that the client has opened. Its driver sets the two callbacks. */
export interface ClientChannel {
  readonly channel: Channel;
  /** The host has signalled: packets have arrived, or there is room. */
  onSignal: () => void;
  onRescind: () => void;
  /** Resolves when the host no longer uses any page that was named on the channel. */
  close(): Promise<void>;
}

interface Rings {
  readonly gpadl: number;
  readonly pages: number[];
  readonly splitPage: number;
}

/** The guest's end of VMBus, for drivers that are our own code. */
export class VmbusClient {
  readonly dma: DmaMemory;
  #host: HostEnd | undefined;
  readonly #offers = new Map<number, ChannelOffer>();
  readonly #open = new Map<number, { rings: Rings; handle: ClientChannel }>();
  /** The callbacks that wait for replies, keyed by the reply's type and the ID that it carries. */
  readonly #awaited = new Map<string, (reply: Uint8Array) => void>();
  #version = 0;
  #connectionId = wire.CONTACT_CONNECTION_ID;
  #nextGpadl = 1;

  constructor(host: HostEnd, dma: DmaMemory) {
    this.#host = host;
    this.dma = dma;
  }

  get offers(): ChannelOffer[] {
    return [...this.#offers.values()];
  }

  /** Agrees on the newest version that the host has, and collects its offers. */
  async connect(): Promise<void> {
    for (const version of Object.values(Version).reverse()) {
      const modern = version >= Version.V5_0;
      this.#connectionId = modern ? wire.CONTACT_CONNECTION_ID : wire.MESSAGE_CONNECTION_ID;
      const contact = wire.InitiateContact.encode({ type: MessageType.INITIATE_CONTACT, version, sint: wire.VMBUS_SINT });
      const response = wire.VersionResponse.read(await this.#request([contact], MessageType.VERSION_RESPONSE));
      if (!response.supported) continue;
      this.#version = version;
      if (modern) this.#connectionId = response.connectionId;
      await this.#request([wire.MessageHeader.encode({ type: MessageType.REQUEST_OFFERS })], MessageType.ALL_OFFERS_DELIVERED);
      return;
    }
    throw new Error("the host supports none of our VMBus versions");
  }

  async open(offer: ChannelOffer, sizes: RingSizes = DEFAULT_RING_SIZES): Promise<ClientChannel> {
    for (const size of [sizes.toHost, sizes.fromHost]) {
      if (size > 0 && size <= MAX_RING_SIZE && size % PAGE_SIZE === 0) continue;
      throw new RangeError(`a ring holds a multiple of 4 KiB, up to 15 MiB, and not ${size} bytes`);
    }
    const { channelId } = offer;
    const splitPage = 1 + sizes.toHost / PAGE_SIZE;
    const rings = { gpadl: this.#nextGpadl++, splitPage, pages: this.dma.allocate(splitPage + 1 + sizes.fromHost / PAGE_SIZE) };
    try {
      await this.#createGpadl(channelId, rings);
      const request = wire.OpenChannel.encode({ type: MessageType.OPEN_CHANNEL, channelId, gpadl: rings.gpadl, splitPage });
      const { status } = wire.OpenResult.read(await this.#request([request], MessageType.OPEN_RESULT, channelId));
      if (status !== Status.SUCCESS) throw new Error(`the host would not open channel ${channelId}: status ${hex(status)}`);
    } catch (error) {
      await this.#freeRings(channelId, rings);
      throw error;
    }
    return this.#attach(offer, rings);
  }

  /** A channel that was open when the state was saved. */
  restoredChannel({ channelId }: ChannelOffer): ClientChannel | undefined {
    return this.#open.get(channelId)?.handle;
  }

  /** Takes a message from the host. A malformed one is dropped. */
  receiveMessage(message: Uint8Array): void {
    try {
      this.#handle(message);
    } catch (error) {
      log.warn(`a message from the host was dropped: ${errorMessage(error)}`);
    }
  }

  /** Takes a signal from the host. Without an ID, every channel is polled. */
  receiveEvent(channelId?: number): void {
    if (channelId !== undefined) this.#open.get(channelId)?.handle.onSignal();
    else for (const { handle } of this.#open.values()) handle.onSignal();
  }

  save(): Uint8Array {
    if (this.#awaited.size > 0) throw new Error("the VMBus client cannot be saved while it awaits a reply");
    const channels = this.offers.map((offer) => ({ ...offer, rings: this.#open.get(offer.channelId)?.rings }));
    return encodeState(ClientStateSchema, {
      version: this.#version,
      connectionId: this.#connectionId,
      nextGpadl: this.#nextGpadl,
      channels,
    });
  }

  /** Call this instead of `connect`. The host does not notice that the client was replaced. */
  restore(state: Uint8Array): void {
    const saved = decodeState(ClientStateSchema, state);
    checkState(Object.values<number>(Version).includes(saved.version), "the VMBus client's version");
    this.#version = saved.version;
    this.#connectionId = saved.connectionId;
    this.#nextGpadl = saved.nextGpadl;
    for (const { channelId, connectionId, classId, instanceId, rings } of saved.channels) {
      const offer = { channelId, connectionId, classId, instanceId };
      this.#offers.set(channelId, offer);
      if (!rings) continue;
      this.dma.adopt(rings.pages);
      this.#attach(offer, rings);
    }
  }

  /** Another client has taken over, so the host hears nothing more from this one. */
  abandon(): void {
    this.#host = undefined;
  }

  inspect(): InspectNode {
    const channels = this.offers.map(
      ({ channelId, instanceId }) => [channelId, { instanceId, ...this.#open.get(channelId)?.handle.channel.inspect() }] as const,
    );
    return { version: `${this.#version >>> 16}.${this.#version & 0xffff}`, channels: byKey(channels), pool: this.dma };
  }

  #request(messages: Uint8Array[], replyType: number, id = 0): Promise<Uint8Array> {
    return new Promise((resolve) => {
      this.#awaited.set(`${replyType} ${id}`, resolve);
      for (const message of messages) this.#host?.post(this.#connectionId, message);
    });
  }

  #handle(message: Uint8Array): void {
    const { type } = wire.MessageHeader.read(message);
    let id = 0;
    switch (type) {
      case MessageType.OFFER_CHANNEL: {
        const { channelId, connectionId, classId, instanceId, subchannel } = wire.OfferChannel.read(message);
        if (subchannel === 0) this.#offers.set(channelId, { channelId, connectionId, classId, instanceId });
        return;
      }
      case MessageType.RESCIND_OFFER:
        return void this.#rescinded(wire.ChannelMessage.read(message).channelId);
      case MessageType.OPEN_RESULT:
        id = wire.OpenResult.read(message).channelId;
        break;
      case MessageType.GPADL_CREATED:
        id = wire.GpadlCreated.read(message).gpadl;
        break;
      case MessageType.GPADL_TORNDOWN:
        id = wire.GpadlTorndown.read(message).gpadl;
        break;
    }
    const awaited = this.#awaited.get(`${type} ${id}`);
    if (!awaited) throw new Error(`nothing awaits message ${type}`);
    this.#awaited.delete(`${type} ${id}`);
    awaited(message);
  }

  async #createGpadl(channelId: number, { gpadl, pages }: Rings): Promise<void> {
    const description = encodeRanges([new PagedRange(0, pages.length * PAGE_SIZE, pages)]);
    const messages: Uint8Array[] = [];
    let header = wire.GpadlHeader.encode({ type: MessageType.GPADL_HEADER, channelId, gpadl, length: description.length, rangeCount: 1 });
    for (let at = 0; at < description.length;) {
      // A page number is never split between two messages.
      const room = (MAX_MESSAGE_PAYLOAD - header.length) & ~7;
      messages.push(concatBytes([header, description.subarray(at, (at += room))]));
      header = wire.GpadlBody.encode({ type: MessageType.GPADL_BODY, gpadl });
    }
    const { status } = wire.GpadlCreated.read(await this.#request(messages, MessageType.GPADL_CREATED, gpadl));
    if (status !== Status.SUCCESS) throw new Error(`the host refused the rings of channel ${channelId}: status ${hex(status)}`);
  }

  #attach({ channelId, connectionId }: ChannelOffer, rings: Rings): ClientChannel {
    const { memory } = this.dma;
    const toHost = memory.lockPages(rings.pages.slice(0, rings.splitPage));
    const fromHost = memory.lockPages(rings.pages.slice(rings.splitPage));
    const channel = new Channel(fromHost, toHost, () => this.#host?.signal(connectionId));
    let closed: Promise<void> | undefined;
    const close = (): Promise<void> => {
      channel.close();
      this.#open.delete(channelId);
      this.#tell(MessageType.CLOSE_CHANNEL, channelId);
      return this.#freeRings(channelId, rings);
    };
    const handle = { channel, onSignal() {}, onRescind() {}, close: () => (closed ??= close()) };
    this.#open.set(channelId, { rings, handle });
    return handle;
  }

  async #freeRings(channelId: number, { gpadl, pages }: Rings): Promise<void> {
    if (!this.#host) return;
    const teardown = wire.GpadlTeardown.encode({ type: MessageType.GPADL_TEARDOWN, channelId, gpadl });
    await this.#request([teardown], MessageType.GPADL_TORNDOWN, gpadl);
    this.dma.free(pages);
  }

  async #rescinded(channelId: number): Promise<void> {
    if (!this.#offers.delete(channelId)) return;
    const handle = this.#open.get(channelId)?.handle;
    handle?.onRescind();
    await handle?.close();
    this.#tell(MessageType.RELID_RELEASED, channelId);
  }

  #tell(type: number, channelId: number): void {
    this.#host?.post(this.#connectionId, wire.ChannelMessage.encode({ type, channelId }));
  }
}
