import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { checkState } from "../base/saved-state.ts";
import type { Select } from "../base/select.ts";
import * as abi from "../abi/hv.ts";
import type { HvMemory } from "./hv-memory.ts";
import { SharedRing } from "./shared-ring.ts";
import { MAX_MESSAGE_PAYLOAD, type MessageHandler, type Synic, type SynicPort } from "./synic.ts";

interface MessageQueue {
  readonly ring: SharedRing;
  /** Messages for which the ring has no room yet. */
  overflow: Uint8Array[];
}

/** What is on its way to one SINT. */
interface Undelivered {
  messages: Uint8Array[];
  events: number[];
}

function checkIndex(name: string, index: number, count: number): void {
  if (index >>> 0 !== index || index >= count) throw new RangeError(`there is no ${name} ${index}`);
}

/** Any thread may do it. */
export function setEventFlag(hv: HvMemory, sint: number, flag: number): void {
  hv.setBits(abi.EVENT_FLAGS + sint * abi.SINT_SLOT_SIZE + (flag >> 5) * 4, 1 << (flag & 31));
  hv.setBits(abi.SIGNALED_SINTS, 1 << sint);
  hv.callAttention(abi.ATTENTION_EVENT);
}

/** The VMM's half of the SynIC. The processor's half, asm/hv/vp/synic.ts, writes the guest's pages. */
export class SynicHost implements Synic {
  readonly vpCount = 1;
  readonly #hv: HvMemory;
  readonly #select: Select;
  readonly #queues: MessageQueue[];
  readonly #messagePorts = new Map<number, { handler: MessageHandler }>();
  /** The connection ID of each entry of `EVENT_PORTS`. */
  readonly #eventPorts = Array.from<number | undefined>({ length: abi.MAX_EVENT_PORTS });

  constructor(hv: HvMemory, select: Select) {
    this.#hv = hv;
    this.#select = select;
    this.#queues = Array.from({ length: abi.SINT_COUNT }, (_, sint) => {
      const address = abi.MESSAGE_QUEUES + sint * abi.MESSAGE_QUEUE_SIZE;
      return { ring: new SharedRing(hv, address, abi.MESSAGE_QUEUE_DEPTH, abi.SINT_SLOT_SIZE), overflow: [] };
    });
    select.register(abi.DOORBELL_MESSAGE_ROOM, () => this.#queues.forEach((queue) => this.#pump(queue)));
  }

  addMessagePort(connectionId: number, handler: MessageHandler): SynicPort {
    if (this.#messagePorts.has(connectionId)) throw new Error(`connection ${connectionId} already has a message port`);
    const port = { handler };
    this.#messagePorts.set(connectionId, port);
    return {
      close: () => {
        if (this.#messagePorts.get(connectionId) === port) this.#messagePorts.delete(connectionId);
      },
    };
  }

  addEventPort(connectionId: number, handler: () => void): SynicPort {
    if (this.#eventPorts.includes(connectionId)) throw new Error(`connection ${connectionId} already has an event port`);
    const index = this.#eventPorts.indexOf(undefined);
    if (index < 0) throw new Error(`a partition has at most ${abi.MAX_EVENT_PORTS} event ports`);
    this.#eventPorts[index] = connectionId;
    this.#select.register(abi.DOORBELL_EVENT_PORT + index, handler);
    this.#hv.setU32(abi.EVENT_PORTS + index * 4, connectionId + 1);
    let open = true;
    return {
      close: () => {
        if (!open) return;
        open = false;
        this.#hv.setU32(abi.EVENT_PORTS + index * 4, 0);
        this.#select.unregister(abi.DOORBELL_EVENT_PORT + index);
        this.#eventPorts[index] = undefined;
      },
    };
  }

  postMessage(vp: number, sint: number, type: number, payload: Uint8Array): void {
    const queue = this.#queue(vp, sint);
    if (type === 0) throw new RangeError("message type 0 marks a free slot");
    if (payload.length > MAX_MESSAGE_PAYLOAD) throw new RangeError(`a message of ${payload.length} bytes is too long`);
    const message = new Uint8Array(abi.SINT_SLOT_SIZE);
    new DataView(message.buffer).setUint32(abi.MESSAGE_TYPE, type, true);
    message[abi.MESSAGE_SIZE] = payload.length;
    message.set(payload, abi.MESSAGE_PAYLOAD);
    queue.overflow.push(message);
    this.#pump(queue);
  }

  /** How many messages have not reached the SINT's slot yet. */
  queuedMessages(vp: number, sint: number): number {
    const { ring, overflow } = this.#queue(vp, sint);
    return ring.length + overflow.length;
  }

  signalEvent(vp: number, sint: number, flag: number): void {
    checkIndex("processor", vp, this.vpCount);
    checkIndex("SINT", sint, abi.SINT_COUNT);
    checkIndex("event flag", flag, abi.SINT_SLOT_SIZE * 8);
    setEventFlag(this.#hv, sint, flag);
  }

  /** Takes a message that the guest posted. Returns whether its connection exists. */
  receiveMessage(connectionId: number, type: number, payload: Uint8Array): boolean {
    const port = this.#messagePorts.get(connectionId);
    port?.handler(payload, type);
    return port !== undefined;
  }

  /** Drops what has not been delivered. Ports stay open. */
  reset(): void {
    for (const queue of this.#queues) {
      queue.ring.clear();
      queue.overflow = [];
    }
    this.#hv.bytes(abi.EVENT_FLAGS, abi.SINT_COUNT * abi.SINT_SLOT_SIZE).fill(0);
    this.#hv.setU32(abi.SIGNALED_SINTS, 0);
  }

  undelivered(sint: number): Undelivered {
    const { ring, overflow } = this.#queue(0, sint);
    const queued = ring.peek();
    const size = abi.SINT_SLOT_SIZE;
    const messages = Array.from({ length: queued.length / size }, (_, index) => queued.subarray(index * size, (index + 1) * size));
    const events: number[] = [];
    this.#hv.bytes(abi.EVENT_FLAGS + sint * size, size).forEach((byte, index) => {
      for (let bit = 0; byte >> bit; bit++) if ((byte >> bit) & 1) events.push(index * 8 + bit);
    });
    return { messages: [...messages, ...overflow], events };
  }

  restoreUndelivered(sint: number, { messages, events }: Undelivered): void {
    checkState(messages.every((message) => message.length === abi.SINT_SLOT_SIZE), "a SynIC message");
    checkState(events.every((flag) => flag < abi.SINT_SLOT_SIZE * 8), "a SynIC event");
    const queue = this.#queue(0, sint);
    queue.overflow = [...messages];
    this.#pump(queue);
    for (const flag of events) this.signalEvent(0, sint, flag);
  }

  inspect(): InspectNode {
    const hv = this.#hv;
    const sints = this.#queues.map((_, sint) => {
      const register = hv.u32(abi.SINTS + sint * 8);
      const queued = this.queuedMessages(0, sint);
      const node = { vector: hex(register & 0xff), masked: (register & 0x1_0000) !== 0, queued };
      return [sint, node.masked && queued === 0 ? undefined : node] as const;
    });
    return {
      enabled: (hv.u32(abi.SYNIC_CONTROL) & 1) !== 0,
      messagePage: hex(hv.u64(abi.SYNIC_MESSAGE_PAGE)),
      eventPage: hex(hv.u64(abi.SYNIC_EVENT_PAGE)),
      sints: byKey(sints),
      messagePorts: [...this.#messagePorts.keys()],
      eventPorts: this.#eventPorts.filter((connectionId) => connectionId !== undefined),
    };
  }

  #queue(vp: number, sint: number): MessageQueue {
    checkIndex("processor", vp, this.vpCount);
    checkIndex("SINT", sint, abi.SINT_COUNT);
    return this.#queues[sint]!;
  }

  #pump({ ring, overflow }: MessageQueue): void {
    let moved = 0;
    while (moved < overflow.length && ring.write(overflow[moved]!) > 0) moved++;
    overflow.splice(0, moved);
    if (moved > 0) this.#hv.callAttention(abi.ATTENTION_MESSAGE);
  }
}
