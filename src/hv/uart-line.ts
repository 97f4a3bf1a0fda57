import { hex, type InspectNode } from "../base/inspect.ts";
import type { Select } from "../base/select.ts";
import * as abi from "../abi/hv-shared.ts";
import { ATTENTION_SERIAL } from "../abi/mailbox.ts";
import type { HvMemory } from "./hv-memory.ts";
import type { Mailbox } from "./mailbox.ts";
import { SharedRing } from "./shared-ring.ts";

/** What is plugged into a UART. */
export interface UartPeer {
  /** There may be output to read, or room for input. */
  poll(): void;
  /** Read the output now, ready or not. */
  flush(): void;
}

/** The VMM's end of a UART's two rings. The processors' threads emulate its registers, in asm/hv/shared/uart.ts. */
export class UartLine {
  /** Without a peer, output is dropped. */
  peer: UartPeer | undefined;
  readonly #hv: HvMemory;
  readonly #mailbox: Mailbox;
  readonly #registers: number;
  readonly #input: SharedRing;
  readonly #output: SharedRing;

  /** The processor that owns `mailbox` is the one that hears of new input, and of room for output. */
  constructor(hv: HvMemory, mailbox: Mailbox, select: Select, index: number) {
    const rings = abi.SERIAL_RINGS + index * 2 * abi.SERIAL_RING_SIZE;
    this.#hv = hv;
    this.#mailbox = mailbox;
    this.#registers = abi.UARTS + index * abi.UART_SIZE;
    this.#input = new SharedRing(hv, rings, abi.SERIAL_RING_CAPACITY);
    this.#output = new SharedRing(hv, rings + abi.SERIAL_RING_SIZE, abi.SERIAL_RING_CAPACITY);
    select.register(abi.DOORBELL_UART + index, () => (this.peer ? this.peer.poll() : this.flush()));
  }

  /** Returns how many of the bytes fit. If not all do, the peer is polled when there is room. */
  write(bytes: Uint8Array): number {
    const count = this.#input.write(bytes);
    if (count > 0) this.#mailbox.callAttention(ATTENTION_SERIAL);
    return count;
  }

  /** Takes all that the guest has sent. */
  read(): Uint8Array {
    const bytes = this.#output.read();
    if (this.#output.takeWantsRoom()) this.#mailbox.callAttention(ATTENTION_SERIAL);
    return bytes;
  }

  flush(): void {
    if (this.peer) this.peer.flush();
    else this.read();
  }

  /** A copy of the input that the guest has not read. */
  unreadInput(limit?: number): Uint8Array {
    return this.#input.peek(limit);
  }

  // The next two methods use the processor's ends of the rings, so the processor must be waiting in an exit.

  takeInput(count: number): void {
    this.#input.read(count);
    this.#mailbox.callAttention(ATTENTION_SERIAL);
  }

  /** Returns how many of the bytes fit. */
  putOutput(bytes: Uint8Array): number {
    return this.#output.write(bytes);
  }

  /** Only while the processor is not running. */
  discardInput(): void {
    this.#input.clear();
    this.#mailbox.callAttention(ATTENTION_SERIAL);
  }

  inspect(): InspectNode {
    const register = (field: number): string => hex(this.#hv.u8(this.#registers + field), 2);
    return {
      ier: register(abi.UART_IER),
      fcr: register(abi.UART_FCR),
      lcr: register(abi.UART_LCR),
      mcr: register(abi.UART_MCR),
      divisor: this.#hv.u32(this.#registers + abi.UART_DIVISOR) & 0xffff,
      unreadInput: this.#input.length,
      unreadOutput: this.#output.length,
    };
  }
}
