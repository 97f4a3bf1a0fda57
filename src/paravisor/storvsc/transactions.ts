import { errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { Header, Operation } from "../../devices/storage/storvsp/protocol.ts";
import type { ClientChannel } from "../../vmbus/client.ts";
import { COMPLETION_REQUESTED, PacketType } from "../../vmbus/protocol.ts";
import type { Packet } from "../../vmbus/ring.ts";
import { StorvscError } from "./errors.ts";

const log = logger("storvsc");

interface Transaction {
  readonly payload: Uint8Array;
  readonly extension: Uint8Array | undefined;
  readonly resolve: (reply: Uint8Array) => void;
  readonly reject: (error: Error) => void;
}

/** Matches the host's completions, which come in any order, with the packets that asked for them. */
export class Transactions {
  /** The host says that disks have come or gone. */
  onBusChange = (): void => undefined;
  readonly #link: ClientChannel;
  /** The requests in flight. The low half of a transaction ID is an index into this array. */
  readonly #slots: ({ id: bigint; transaction: Transaction } | undefined)[] = [];
  readonly #freeSlots: number[] = [];
  /** The high half of a transaction ID. It keeps a repeated completion from being matched with the slot's next request. */
  #serial = 0;
  /** The requests for which the ring has no room yet, in order. */
  readonly #waiting: Transaction[] = [];
  #strayPackets = 0;
  #ended: StorvscError | undefined;

  constructor(link: ClientChannel) {
    this.#link = link;
    link.onSignal = () => this.poll();
    link.onRescind = () => this.end(new StorvscError("stopped", "the host has removed the storage controller"));
  }

  /** Once no more requests can be made, this is the reason. */
  get ended(): StorvscError | undefined {
    return this.#ended;
  }

  get idle(): boolean {
    return this.#waiting.length === 0 && this.#slots.length === this.#freeSlots.length;
  }

  /** Resolves to the completion's payload. With an `extension` of GPA ranges, the packet is GPA-direct. */
  request(payload: Uint8Array, extension?: Uint8Array): Promise<Uint8Array> {
    if (this.#ended) return Promise.reject(this.#ended);
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ payload, extension, resolve, reject }) === 1) this.#sendWaiting();
    });
  }

  poll(): void {
    for (let packet; (packet = this.#link.channel.receive());) this.#receive(packet);
    this.#sendWaiting();
  }

  /** Fails every request, sent or not, and all later ones. */
  end(reason: StorvscError): void {
    this.#ended ??= reason;
    this.#link.channel.close();
    for (const slot of this.#slots.splice(0)) slot?.transaction.reject(this.#ended);
    for (const transaction of this.#waiting.splice(0)) transaction.reject(this.#ended);
    this.#freeSlots.length = 0;
  }

  inspect(): InspectNode {
    return {
      inFlight: this.#slots.length - this.#freeSlots.length,
      slots: this.#slots.length,
      waitingForRoom: this.#waiting.length,
      strayPackets: this.#strayPackets,
    };
  }

  #sendWaiting(): void {
    const { channel } = this.#link;
    for (let transaction; (transaction = this.#waiting[0]); this.#waiting.shift()) {
      const { payload, extension } = transaction;
      const slot = this.#freeSlots.at(-1) ?? this.#slots.length;
      this.#serial = (this.#serial + 1) >>> 0;
      const id = (BigInt(this.#serial) << 32n) | BigInt(slot);
      const type = extension ? PacketType.GPA_DIRECT : PacketType.IN_BAND;
      if (!channel.send({ type, flags: COMPLETION_REQUESTED, transactionId: id, extension, payload })) break;
      this.#freeSlots.pop();
      this.#slots[slot] = { id, transaction };
    }
    if (channel.failed) this.end(new StorvscError("protocol", "the host has corrupted the storage controller's rings"));
  }

  #receive({ type, transactionId, payload }: Packet): void {
    try {
      if (type === PacketType.COMPLETION) return this.#complete(transactionId, payload);
      const { operation } = Header.read(payload);
      if (type !== PacketType.IN_BAND || operation !== Operation.ENUMERATE_BUS)
        throw new Error(`it has type ${type} and operation ${operation}`);
    } catch (error) {
      this.#strayPackets++;
      return log.warn(`a packet from the host was dropped: ${errorMessage(error)}`);
    }
    this.onBusChange();
  }

  #complete(id: bigint, payload: Uint8Array): void {
    const index = Number(id & 0xffff_ffffn);
    const slot = this.#slots[index];
    if (slot?.id !== id) throw new Error(`there is no transaction ${id}`);
    this.#slots[index] = undefined;
    this.#freeSlots.push(index);
    slot.transaction.resolve(payload.slice());
  }
}
