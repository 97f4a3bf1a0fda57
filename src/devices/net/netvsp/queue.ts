import type { MessageInitShape } from "@bufbuild/protobuf";
import type { InspectNode } from "../../../base/inspect.ts";
import { checkState } from "../../../base/saved-state.ts";
import { MiB } from "../../../base/size.ts";
import { FRAME_OVERHEAD } from "../../../net/faults.ts";
import type { Channel } from "../../../vmbus/channel.ts";
import { COMPLETION_REQUESTED, PacketType } from "../../../vmbus/protocol.ts";
import type { OutgoingPacket, Packet } from "../../../vmbus/ring.ts";
import type { QueueState, QueueStateSchema } from "../state_pb.ts";
import { NO_SECTION, Nvsp, NVSP_MESSAGE_SIZE, RndisChannel, wordsOf } from "./protocol.ts";
import type { Arrival, Filled, ReceiveBuffer } from "./receive-buffer.ts";

/** Frames wait here while the guest's buffer is full. Past this much, they are dropped. */
const MAX_WAITING_BYTES = 4 * MiB;
/** One packet announces at most this many slots. It then fits the smallest ring. */
const MAX_RANGES = 128;
/** Replies are sent in batches of up to this many, so that the guest takes one interrupt for them all. */
const REPLY_BATCH = 32;

/** One channel of a NIC: the primary one, or a sub-channel. */
export class Queue {
  readonly #channel: Channel;
  /** Packets for which the ring has had no room, or that wait for their batch to fill. */
  #unsent: OutgoingPacket[] = [];
  /** The slots that the guest holds, by the transaction that announced them. */
  readonly #loans = new Map<bigint, number[]>();
  #waiting: Arrival[] = [];
  #waitingBytes = 0;
  #isRefusing = false;
  readonly #counts = { framesSent: 0, framesReceived: 0 };

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  /** Hands each of the guest's requests to `handle`. None is read while replies wait for room, so the guest cannot make them pile up. */
  read(buffer: () => ReceiveBuffer | undefined, handle: (packet: Packet) => void): void {
    while (this.#unsent.length < REPLY_BATCH || this.#sendUnsent()) {
      const packet = this.#channel.receive();
      if (!packet) return;
      this.#isRefusing = false;
      if (packet.type !== PacketType.COMPLETION) handle(packet);
      else this.#endLoan(packet.transactionId, buffer());
    }
  }

  /** The packet leaves at the next `flush`. */
  send(packet: OutgoingPacket): void {
    this.#unsent.push(packet);
  }

  /** For a packet that the guest can do without. */
  sendIfRoom(packet: OutgoingPacket): void {
    if (this.#sendUnsent()) this.#channel.send(packet);
  }

  noteSentFrame(): void {
    this.#counts.framesSent++;
  }

  /** Returns false if the frame has to be dropped. */
  enqueue(arrival: Arrival): boolean {
    if (this.#waitingBytes >= MAX_WAITING_BYTES) return false;
    this.#waiting.push(arrival);
    this.#waitingBytes += arrival.bytes.length + FRAME_OVERHEAD;
    return true;
  }

  /** Gives the guest all that there is room for. It takes the control messages that it sends out of `messages`. */
  flush(buffer: ReceiveBuffer | undefined, messages: Uint8Array[] = []): void {
    while (this.#sendUnsent() && buffer) {
      const filled: Filled = { slots: [], ranges: [] };
      const isControl = messages.length > 0;
      if (!isControl) this.#fill(buffer, filled);
      else if (buffer.freeSlots > 0) buffer.putMessage(messages.shift()!, filled);
      if (filled.slots.length === 0) return;
      const transactionId = BigInt(filled.slots[0]! + 1);
      this.#loans.set(transactionId, filled.slots);
      this.send({
        type: PacketType.TRANSFER_PAGES,
        flags: COMPLETION_REQUESTED,
        transactionId,
        extension: wordsOf([buffer.place.id, filled.slots.length, ...filled.ranges]),
        payload: wordsOf([Nvsp.RNDIS_PACKET, isControl ? RndisChannel.CONTROL : RndisChannel.DATA, NO_SECTION], NVSP_MESSAGE_SIZE),
      });
    }
  }

  /** Takes one step towards a state in which the guest waits for nothing and can send nothing. Returns true once that has held for a step. */
  windDown(): boolean {
    const wasRefusing = this.#isRefusing;
    [this.#waiting, this.#waitingBytes] = [[], 0];
    this.#isRefusing = this.#loans.size === 0 && this.#unsent.length === 0 && this.#channel.refuse();
    return wasRefusing && this.#isRefusing;
  }

  /** Forgets all that has to do with the receive buffer, because the channel has closed or the guest has taken the buffer back. */
  letGo(buffer: ReceiveBuffer | undefined): void {
    for (const id of this.#loans.keys()) this.#endLoan(id, buffer);
    this.#unsent = this.#unsent.filter(({ type }) => type !== PacketType.TRANSFER_PAGES);
    [this.#waiting, this.#waitingBytes] = [[], 0];
  }

  /** The frames that wait are left out, and so are lost in a copy of the machine, as frames may be. */
  save(): MessageInitShape<typeof QueueStateSchema> {
    return { unsent: this.#unsent, loans: Array.from(this.#loans.values(), (slots) => ({ slots })) };
  }

  restore({ unsent, loans }: QueueState, buffer: ReceiveBuffer | undefined): void {
    const isSound =
      loans.every(({ slots }) => buffer && slots.length > 0 && slots.length <= MAX_RANGES) && unsent.length <= 2 * REPLY_BATCH;
    checkState(isSound, "a NIC's queue");
    buffer?.restoreLoans(loans.flatMap(({ slots }) => slots));
    for (const { slots } of loans) this.#loans.set(BigInt(slots[0]! + 1), slots);
    this.#unsent = unsent;
  }

  inspect() {
    return { ...this.#counts, waitingFrames: this.#waiting.length } satisfies InspectNode;
  }

  #endLoan(id: bigint, buffer: ReceiveBuffer | undefined): void {
    buffer?.giveBack(this.#loans.get(id) ?? []);
    this.#loans.delete(id);
  }

  #sendUnsent(): boolean {
    while (this.#unsent.length > 0 && this.#channel.send(this.#unsent[0]!)) this.#unsent.shift();
    return this.#unsent.length === 0;
  }

  #fill(buffer: ReceiveBuffer, filled: Filled): void {
    let count = 0;
    for (const arrival of this.#waiting) {
      const needed = buffer.slotsFor(arrival);
      if (needed > buffer.freeSlots || filled.slots.length + needed > MAX_RANGES) break;
      buffer.putFrame(arrival, filled);
      this.#waitingBytes -= arrival.bytes.length + FRAME_OVERHEAD;
      count++;
    }
    this.#waiting.splice(0, count);
    this.#counts.framesReceived += count;
  }
}
