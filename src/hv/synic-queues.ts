// The messages and event flags that are on their way from the VMM to one processor's SynIC.
import { SINTS, SINT_COUNT, SYNIC_CONTROL, SYNIC_EVENT_PAGE, SYNIC_MESSAGE_PAGE } from "../abi/hv-vp.ts";
import * as abi from "../abi/mailbox.ts";
import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { checkState } from "../base/saved-state.ts";
import type { Mailbox } from "./mailbox.ts";
import type { ReadonlyRegisters } from "./registers.ts";
import { SharedRing } from "./shared-ring.ts";
import { MAX_MESSAGE_PAYLOAD } from "./synic.ts";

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

export function checkIndex(name: string, index: number, count: number): void {
  if (index >>> 0 !== index || index >= count) throw new RangeError(`there is no ${name} ${index}`);
}

/** Only the VMM's thread uses it. The processor takes from the queues in asm/hv/vp/messages.ts and synic.ts. */
export class SynicQueues {
  readonly #mailbox: Mailbox;
  readonly #queues: MessageQueue[];

  constructor(mailbox: Mailbox) {
    this.#mailbox = mailbox;
    this.#queues = Array.from({ length: SINT_COUNT }, (_, sint) => {
      const address = abi.MESSAGE_QUEUES + sint * abi.MESSAGE_QUEUE_SIZE;
      return { ring: new SharedRing(mailbox, address, abi.MESSAGE_QUEUE_DEPTH, abi.SINT_SLOT_SIZE), overflow: [] };
    });
  }

  postMessage(sint: number, type: number, payload: Uint8Array): void {
    const queue = this.#queue(sint);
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
  queuedMessages(sint: number): number {
    const { ring, overflow } = this.#queue(sint);
    return ring.length + overflow.length;
  }

  signalEvent(sint: number, flag: number): void {
    checkIndex("SINT", sint, SINT_COUNT);
    checkIndex("event flag", flag, abi.SINT_SLOT_SIZE * 8);
    this.#mailbox.setEventFlag(sint, flag);
  }

  /** Call it when the processor may have made room in a ring. */
  refill(): void {
    for (const queue of this.#queues) this.#pump(queue);
  }

  /** Drops what has not been delivered. */
  reset(): void {
    for (const queue of this.#queues) {
      queue.ring.clear();
      queue.overflow = [];
    }
    this.#mailbox.bytes(abi.EVENT_FLAGS, SINT_COUNT * abi.SINT_SLOT_SIZE).fill(0);
    this.#mailbox.setU32(abi.SIGNALED_SINTS, 0);
  }

  undelivered(sint: number): Undelivered {
    const { ring, overflow } = this.#queue(sint);
    const queued = ring.peek();
    const size = abi.SINT_SLOT_SIZE;
    const messages = Array.from({ length: queued.length / size }, (_, index) => queued.subarray(index * size, (index + 1) * size));
    const events: number[] = [];
    this.#mailbox.bytes(abi.EVENT_FLAGS + sint * size, size).forEach((byte, index) => {
      for (let bit = 0; byte >> bit; bit++) if ((byte >> bit) & 1) events.push(index * 8 + bit);
    });
    return { messages: [...messages, ...overflow], events };
  }

  restoreUndelivered(sint: number, { messages, events }: Undelivered): void {
    checkState(
      messages.every((message) => message.length === abi.SINT_SLOT_SIZE),
      "a SynIC message",
    );
    checkState(
      events.every((flag) => flag < abi.SINT_SLOT_SIZE * 8),
      "a SynIC event",
    );
    const queue = this.#queue(sint);
    queue.overflow = [...messages];
    this.#pump(queue);
    for (const flag of events) this.signalEvent(sint, flag);
  }

  inspect(registers: ReadonlyRegisters): { enabled: boolean; messagePage: string; eventPage: string; sints: InspectNode } {
    const sints = this.#queues.map((_, sint) => {
      const register = registers.u32(SINTS + sint * 8);
      const queued = this.queuedMessages(sint);
      const node = { vector: hex(register & 0xff), masked: (register & 0x1_0000) !== 0, queued };
      return [sint, node.masked && queued === 0 ? undefined : node] as const;
    });
    return {
      enabled: (registers.u32(SYNIC_CONTROL) & 1) !== 0,
      messagePage: hex(registers.word(SYNIC_MESSAGE_PAGE)),
      eventPage: hex(registers.word(SYNIC_EVENT_PAGE)),
      sints: byKey(sints),
    };
  }

  #queue(sint: number): MessageQueue {
    checkIndex("SINT", sint, SINT_COUNT);
    return this.#queues[sint]!;
  }

  #pump({ ring, overflow }: MessageQueue): void {
    let moved = 0;
    while (moved < overflow.length && ring.write(overflow[moved]!) > 0) moved++;
    overflow.splice(0, moved);
    if (moved > 0) this.#mailbox.callAttention(abi.ATTENTION_MESSAGE);
  }
}
