import { MAILBOX, MAILBOX_SIZE } from "../abi/arena.ts";
import { VP_ARENAS } from "../abi/hv-shared.ts";
import * as abi from "../abi/mailbox.ts";
import { AtomicWords } from "./atomic-words.ts";
import { HvMemory } from "./hv-memory.ts";

/** One processor's mailbox, by the offsets of src/abi/mailbox.ts. Any thread may use it, even while the processor runs. */
export class Mailbox extends AtomicWords {
  constructor(shared: SharedArrayBuffer, arena: number) {
    super(shared, arena, MAILBOX, MAILBOX + MAILBOX_SIZE);
  }

  /** For a thread that has no `Partition`: the mailbox of the processor at an index of the partition's list. */
  static ofVp(shared: SharedArrayBuffer, index: number): Mailbox {
    return new Mailbox(shared, new HvMemory(shared).u32(VP_ARENAS + index * 4));
  }

  /** Makes the processor look at these `ATTENTION_*` bits, and wakes it if it sleeps. */
  callAttention(bits: number): void {
    if (this.setBits(abi.ATTENTION, bits) !== bits) this.notify(abi.ATTENTION);
  }

  /** Acts as a message to the local APIC would. Vector 2 is the NMI, and 256 more than a vector makes it level-triggered. */
  injectInterrupt(vector: number): void {
    this.setBits(abi.INJECTED + (vector >> 5) * 4, 1 << (vector & 31));
    this.callAttention(abi.ATTENTION_INJECT);
  }

  /** Drops the interrupts and start-up signals that the processor has not taken. It must not be running. */
  dropInterrupts(): void {
    this.bytes(abi.INJECTED, abi.INJECTED_WORDS * 4).fill(0);
    this.setU32(abi.STARTUP, 0);
  }

  /** Makes the processor try again to deliver the messages that wait. */
  retryMessages(): void {
    this.callAttention(abi.ATTENTION_MESSAGE);
  }

  setEventFlag(sint: number, flag: number): void {
    this.setBits(abi.EVENT_FLAGS + sint * abi.SINT_SLOT_SIZE + (flag >> 5) * 4, 1 << (flag & 31));
    this.setBits(abi.SIGNALED_SINTS, 1 << sint);
    this.callAttention(abi.ATTENTION_EVENT);
  }
}
