import { GuestError } from "../../../base/errors.ts";
import { byKey, hex, type InspectNode } from "../../../base/inspect.ts";
import { logger } from "../../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../../base/saved-state.ts";
import { KiB } from "../../../base/size.ts";
import { concatBytes } from "../../../base/wire.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import { formatMac } from "../../../net/addresses.ts";
import { finish, type Frame, tagOf, wireFrames, wireSize, withoutTag } from "../../../net/frame.ts";
import { Ethernet, MAX_IP_SIZE, VLAN_TAG_SIZE } from "../../../net/packets.ts";
import { Alarm, type Clock } from "../../../net/stack/clock.ts";
import type { Channel } from "../../../vmbus/channel.ts";
import type { Bus, ChannelHandler, ChannelPlace, VmbusDevice } from "../../../vmbus/device.ts";
import { parseGpaDirect } from "../../../vmbus/gpa-ranges.ts";
import { COMPLETION_REQUESTED, PacketType } from "../../../vmbus/protocol.ts";
import type { Packet } from "../../../vmbus/ring.ts";
import { QueueStateSchema, type SessionState, SessionStateSchema } from "../state_pb.ts";
import { Control, type Facts, linkIndication, MAX_QUEUES } from "./control.ts";
import * as wire from "./protocol.ts";
import { Capability, InfoType, Nvsp, NvspStatus, ReceiveChecksum, Rndis, RndisHeader, Version, wordsOf } from "./protocol.ts";
import { Queue } from "./queue.ts";
import { type Arrival, type BufferPlace, ReceiveBuffer } from "./receive-buffer.ts";
import { sentFrame } from "./sent-frames.ts";
import { hashOf } from "./steering.ts";

const log = logger("net");

export const DEFAULT_MTU = 1500;
const FRAME_SIZES = { least: Ethernet.size + 68, most: MAX_IP_SIZE };
const SECTION_SIZE = 6144;
/** One request has a section of small frames, and one large frame. */
const MAX_REQUEST_SIZE = 80 * KiB;
const MAX_WAITING_REPLIES = 64;
const MAX_REPLY_SIZE = 512;
const LEAVING_STEP_MS = 20;
/** A guest that has stopped serving its NIC loses it after this many steps. */
const MAX_LEAVING_STEPS = 250;
const VERSIONS: readonly number[] = Object.values(Version);

/** What a session needs of its NIC. */
export interface Card extends VmbusDevice {
  readonly memory: GuestMemory;
  readonly bus: Bus;
  readonly clock: Clock;
  readonly permanentMac: number;
  readonly isUp: boolean;
  readonly counts: { badRequests: number; droppedFrames: number };
  transmit(frame: Frame): void;
}

/** The conversation with one driver, from the opening of the primary channel until its closing. */
export class Session implements ChannelHandler {
  readonly control: Control;
  frameSize = Ethernet.size + DEFAULT_MTU;
  readonly #card: Card;
  readonly #place: ChannelPlace;
  /** The open channels, with the primary one as 0. */
  readonly #queues = new Map<number, Queue>();
  readonly #subchannels: VmbusDevice[] = [];
  #version = 0;
  #capabilities = 0;
  #receiveBuffer: ReceiveBuffer | undefined;
  #sendBuffer: BufferPlace | undefined;
  #replies: Uint8Array[] = [];
  #isFlushDue = false;
  #leaving: Promise<void> | undefined;

  constructor(card: Card, channel: Channel, place: ChannelPlace, saved?: Uint8Array) {
    const state = saved && decodeState(SessionStateSchema, saved);
    const facts = (): Facts => ({ version: this.#version, frameSize: this.frameSize, permanentMac: card.permanentMac, isUp: card.isUp });
    this.#card = card;
    this.#place = place;
    this.control = new Control(facts, state?.settings);
    this.#queues.set(0, new Queue(channel));
    if (state) this.#restore(state);
  }

  poll(): void {
    this.#serve(0);
  }

  /**
   * Linux waits for ever, and with it all of the guest's networking, if a NIC goes while a send or a return of slots is incomplete. So no
   * more frames pass, and the NIC stays until the driver has nothing outstanding and no room to start anything new.
   */
  leave(): Promise<void> {
    this.#leaving = this.#windDown();
    for (const subchannel of this.#subchannels) void this.#card.bus.rescind(subchannel);
    return this.#leaving;
  }

  close(): void {
    this.#receiveBuffer = undefined;
    this.#queues.clear();
    for (const subchannel of this.#subchannels) void this.#card.bus.rescind(subchannel);
  }

  /** Frames are gathered until the present turn of the event loop has done its work. */
  deliver(given: Frame): void {
    const { control } = this;
    if (!this.#receiveBuffer || this.#leaving || !control.accepts(Ethernet.read(given.bytes).target)) return;
    const tag = this.#capabilities & Capability.VLAN ? tagOf(given.bytes) : undefined;
    const frame = tag === undefined ? given : withoutTag(given);
    if (wireSize(frame) > this.frameSize + VLAN_TAG_SIZE) return void this.#card.counts.droppedFrames++;
    const hash = control.steering && hashOf(control.steering, frame.bytes);
    const info: Arrival["info"][number][] = [];
    // Only a checksum that has been made here is known to be good.
    if (frame.offload) info.push([InfoType.CHECKSUM, frame.offload.isUdp ? ReceiveChecksum.UDP_GOOD : ReceiveChecksum.TCP_GOOD]);
    if (tag !== undefined) info.push([InfoType.VLAN, (tag >> 13) | ((tag >> 9) & 8) | ((tag & 0xfff) << 4)]);
    if (hash !== undefined) info.push([InfoType.HASH, hash]);
    const table = control.steering?.table;
    const queue = (hash !== undefined && this.#queues.get(table![hash % table!.length]!)) || this.#queues.get(0)!;
    const staysWhole = this.#coalesces || wireSize(frame) === frame.bytes.length;
    for (const bytes of staysWhole ? [finish(frame)] : wireFrames(frame))
      if (!queue.enqueue({ bytes, info })) this.#card.counts.droppedFrames++;
    this.#flushSoon();
  }

  linkChanged(): void {
    if (this.control.isInitialized) this.#reply(linkIndication(this.#card.isUp));
    this.#flushSoon();
  }

  save(): Uint8Array {
    return encodeState(SessionStateSchema, {
      version: this.#version,
      frameSize: this.frameSize,
      capabilities: this.#capabilities,
      receiveBuffer: this.#receiveBuffer?.place,
      sendBuffer: this.#sendBuffer,
      subchannels: this.#subchannels.length,
      queue: this.#queues.get(0)!.save(),
      replies: this.#replies,
      settings: this.control.save(),
    });
  }

  inspect() {
    const buffer = this.#receiveBuffer;
    return {
      version: hex(this.#version),
      mtu: this.frameSize - Ethernet.size,
      mac: formatMac(this.control.mac),
      filter: hex(this.control.filter),
      coalesces: this.#coalesces,
      steers: this.control.steering !== undefined,
      receiveBuffer: buffer && { slots: buffer.slotCount, slotSize: buffer.slotSize, freeSlots: buffer.freeSlots },
      queues: byKey(this.#queues),
    } satisfies InspectNode;
  }

  get #coalesces(): boolean {
    const isAgreed = this.#version >= Version.V6_1 && (this.#capabilities & Capability.COALESCING) !== 0;
    return isAgreed && this.control.coalesces && (this.#receiveBuffer?.canCoalesce ?? false);
  }

  #restore({ version, frameSize, capabilities, receiveBuffer, sendBuffer, subchannels, queue, replies }: SessionState): void {
    checkState(version === 0 || VERSIONS.includes(version), "the NIC's protocol version");
    checkState(frameSize >= FRAME_SIZES.least && frameSize <= FRAME_SIZES.most, "the NIC's MTU");
    checkState(subchannels < MAX_QUEUES && queue, "the NIC's channels");
    checkState(replies.length <= MAX_WAITING_REPLIES && replies.every(({ length }) => length <= MAX_REPLY_SIZE), "the NIC's replies");
    [this.#version, this.frameSize, this.#capabilities, this.#sendBuffer, this.#replies] = [
      version,
      frameSize,
      capabilities,
      sendBuffer,
      replies,
    ];
    if (receiveBuffer) this.#useReceiveBuffer(receiveBuffer);
    this.#queues.get(0)!.restore(queue, this.#receiveBuffer);
    this.#offerSubchannels(subchannels);
  }

  /** Runs a guest's request, and returns whether it was good. */
  #attempt(action: () => void): boolean {
    try {
      action();
      return true;
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      this.#card.counts.badRequests++;
      log.warn(error.message);
      return false;
    }
  }

  async #windDown(): Promise<void> {
    const { clock } = this.#card;
    for (let step = 0; step < MAX_LEAVING_STEPS; step++) {
      if (Array.from(this.#queues.values(), (queue) => queue.windDown()).every(Boolean)) return;
      await new Promise<void>((resolve) => new Alarm(clock, resolve).set(clock.now() + LEAVING_STEP_MS));
      for (const index of this.#queues.keys()) this.#serve(index);
    }
  }

  #serve(index: number): void {
    const queue = this.#queues.get(index);
    queue?.read(
      () => this.#receiveBuffer,
      (packet) => {
        let reply: number[] = [Nvsp.RNDIS_PACKET_COMPLETE, NvspStatus.FAILURE];
        this.#attempt(() => (reply = this.#handle(packet, queue, index)));
        if (!(packet.flags & COMPLETION_REQUESTED)) return;
        const payload = wordsOf(reply, reply.length > 0 ? wire.NVSP_MESSAGE_SIZE : 0);
        queue.send({ type: PacketType.COMPLETION, transactionId: packet.transactionId, payload });
      },
    );
    this.#flush();
  }

  #flushSoon(): void {
    if (!this.#isFlushDue) queueMicrotask(() => this.#isFlushDue && this.#flush());
    this.#isFlushDue = true;
  }

  /** The queues share the buffer, so slots that come back on one may let another go on. */
  #flush(): void {
    this.#isFlushDue = false;
    for (const [index, queue] of this.#queues) {
      if (!this.#attempt(() => queue.flush(this.#receiveBuffer, index === 0 ? this.#replies : undefined))) this.#dropReceiveBuffer();
    }
  }

  #dropReceiveBuffer(): void {
    for (const queue of this.#queues.values()) queue.letGo(undefined);
    [this.#receiveBuffer, this.#replies] = [undefined, []];
  }

  /** Returns the words of the completion. */
  #handle(packet: Packet, queue: Queue, index: number): number[] {
    const { payload } = packet;
    const { type } = wire.NvspHeader.read(payload);
    const outcome = (action: () => number[]): number[] => {
      let values: number[] = [];
      return this.#attempt(() => (values = action())) ? [NvspStatus.SUCCESS, ...values] : [NvspStatus.FAILURE];
    };
    if (type === Nvsp.INIT && index === 0) return this.#agreeOnVersion(payload);
    if (this.#version === 0) throw new GuestError(`NVSP message ${type} came before a version was agreed`);
    if (type === Nvsp.RNDIS_PACKET) {
      return [
        Nvsp.RNDIS_PACKET_COMPLETE,
        this.#attempt(() => this.#takeRndis(packet, queue)) ? NvspStatus.SUCCESS : NvspStatus.INVALID_RNDIS_PACKET,
      ];
    }
    if (index !== 0) throw new GuestError(`NVSP message ${type} belongs on the primary channel`);
    if (type === Nvsp.RECEIVE_BUFFER) return [Nvsp.RECEIVE_BUFFER_COMPLETE, ...outcome(() => this.#takeReceiveBuffer(payload))];
    if (type === Nvsp.SEND_BUFFER)
      return [Nvsp.SEND_BUFFER_COMPLETE, ...outcome(() => ((this.#sendBuffer = this.#placeOf(payload)), [SECTION_SIZE]))];
    if (type === Nvsp.SUBCHANNELS) return [Nvsp.SUBCHANNELS, ...outcome(() => [this.#allocateSubchannels(payload)])];
    if (type === Nvsp.NDIS_CONFIG) this.#configure(payload);
    else if (type === Nvsp.REVOKE_RECEIVE_BUFFER) this.#dropReceiveBuffer();
    else if (type === Nvsp.REVOKE_SEND_BUFFER) this.#sendBuffer = undefined;
    else if (type !== Nvsp.NDIS_VERSION) throw new GuestError(`NVSP message ${type} is not supported`);
    return [];
  }

  #agreeOnVersion(payload: Uint8Array): number[] {
    const { lowest, highest } = wire.Init.read(payload);
    const version = this.#version === 0 ? VERSIONS.findLast((each) => each >= lowest && each <= highest) : undefined;
    this.#version = version ?? this.#version;
    const maxChainedPages = 34;
    return [Nvsp.INIT_COMPLETE, version ?? 0xffff_ffff, maxChainedPages, version ? NvspStatus.SUCCESS : NvspStatus.PROTOCOL_UNSUPPORTED];
  }

  #configure(payload: Uint8Array): void {
    const { frameSize, capabilities } = wire.NdisConfig.read(payload);
    if (this.#receiveBuffer) throw new GuestError("the MTU cannot change while there is a receive buffer");
    if (frameSize < FRAME_SIZES.least || frameSize > FRAME_SIZES.most) throw new GuestError(`frames cannot have a size of ${frameSize}`);
    [this.frameSize, this.#capabilities] = [frameSize, capabilities];
  }

  #placeOf(payload: Uint8Array): BufferPlace {
    const { gpadl, id } = wire.BufferMessage.read(payload);
    return { gpadl, id, size: this.#place.gpadl(gpadl).length };
  }

  #useReceiveBuffer(place: BufferPlace): ReceiveBuffer {
    return (this.#receiveBuffer = new ReceiveBuffer(this.#card.memory, place, () => this.#place.gpadl(place.gpadl), this.frameSize));
  }

  /** The whole buffer is one section. */
  #takeReceiveBuffer(payload: Uint8Array): number[] {
    if (this.#receiveBuffer) throw new GuestError("there is a receive buffer already");
    const { slotSize, slotCount } = this.#useReceiveBuffer(this.#placeOf(payload));
    return [1, 0, slotSize, slotCount, slotSize * slotCount];
  }

  /** The messages are in a section of the send buffer, and go on in the pages that the packet lists. */
  #takeRndis({ type, extension, payload }: Packet, queue: Queue): void {
    const { section, size } = wire.RndisCarrier.read(payload);
    const ranges = type === PacketType.GPA_DIRECT ? parseGpaDirect(extension) : [];
    if (section !== wire.NO_SECTION) {
      if (!this.#sendBuffer || size > SECTION_SIZE) throw new GuestError(`there is no send section of ${size} bytes`);
      ranges.unshift(this.#place.gpadl(this.#sendBuffer.gpadl).subrange(section * SECTION_SIZE, size));
    }
    const total = ranges.reduce((sum, { length }) => sum + length, 0);
    if (total > MAX_REQUEST_SIZE) throw new GuestError(`a request of ${total} bytes is too large`);
    let rest = new Uint8Array(total);
    ranges.reduce((at, range) => (this.#card.memory.readRange(range, rest.subarray(at, at + range.length)), at + range.length), 0);
    do {
      const header = RndisHeader.read(rest);
      const message = wire.partOf(rest, 0, Math.max(header.length, RndisHeader.size), "the end");
      if (header.type === Rndis.PACKET) this.#transmit(sentFrame(message), queue);
      else this.#reply(this.control.handle(message));
      rest = rest.subarray(message.length);
    } while (rest.length >= RndisHeader.size);
  }

  #transmit(frame: Frame, queue: Queue): void {
    if (!this.control.isInitialized) throw new GuestError("a frame came before RNDIS was initialised");
    if (wireSize(frame) > this.frameSize + 2 * VLAN_TAG_SIZE) throw new GuestError(`a frame of ${wireSize(frame)} bytes exceeds the MTU`);
    queue.noteSentFrame();
    if (!this.#leaving) this.#card.transmit(frame);
  }

  #reply(message: Uint8Array | undefined): void {
    if (message && this.#replies.push(message) > MAX_WAITING_REPLIES) this.#replies.shift();
  }

  #allocateSubchannels(payload: Uint8Array): number {
    const { operation, count } = wire.SubchannelRequest.read(payload);
    const isPossible = this.#version >= Version.V5 && operation === wire.ALLOCATE_SUBCHANNELS && this.#subchannels.length === 0;
    if (!isPossible || count >= MAX_QUEUES || count > this.#card.bus.freeChannels)
      throw new GuestError(`${count} sub-channels cannot be offered`);
    this.#offerSubchannels(count);
    return count;
  }

  #offerSubchannels(count: number): void {
    const { offer, decoder, bus } = this.#card;
    for (let index = 1; index <= count; index++) {
      const device: VmbusDevice = {
        offer: { ...offer, subchannel: index },
        decoder,
        open: (channel, saved) => this.#openSubchannel(index, channel, saved),
      };
      this.#subchannels.push(device);
      bus.offer(device);
    }
  }

  #openSubchannel(index: number, channel: Channel, saved?: Uint8Array): ChannelHandler {
    const queue = new Queue(channel);
    this.#queues.set(index, queue);
    if (saved) queue.restore(decodeState(QueueStateSchema, saved), this.#receiveBuffer);
    else if (this.#queues.size > this.#subchannels.length) this.#sendTable();
    return {
      poll: () => this.#serve(index),
      leave: () => this.#leaving,
      save: () => encodeState(QueueStateSchema, queue.save()),
      close: () => {
        queue.letGo(this.#receiveBuffer);
        this.#queues.delete(index);
      },
    };
  }

  /** Tells the guest how to spread what it sends, once all the channels are open. */
  #sendTable(): void {
    const table = Array.from({ length: wire.SEND_TABLE_ENTRIES }, (_, entry) => entry % this.#queues.size);
    const head = wordsOf([Nvsp.SEND_TABLE, table.length, wire.NVSP_MESSAGE_SIZE], wire.NVSP_MESSAGE_SIZE);
    this.#queues.get(0)!.sendIfRoom({ type: PacketType.IN_BAND, payload: concatBytes([head, wordsOf(table)]) });
  }
}
