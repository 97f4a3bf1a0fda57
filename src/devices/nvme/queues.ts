// The rings in guest memory through which commands come and completions go.

import type { InspectNode } from "../../base/inspect.ts";
import { checkState } from "../../base/saved-state.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { u32 } from "../../base/wire.ts";
import type { PciLink } from "../pci/function.ts";
import { Command, CommandError, Completion, MAX_ADMIN_QUEUE_SIZE, MAX_EVENT_REQUESTS, MAX_IO_QUEUES, MAX_QUEUE_SIZE } from "./protocol.ts";
import type { CompletionQueueState, SubmissionQueueState } from "./state_pb.ts";

/** At most this many of a submission queue's commands are in flight. Further ones wait in the queue. */
export const MAX_IN_FLIGHT = 256;
/** No command is fetched while a completion waits, so only those that were in flight can join it. */
const MAX_WAITING = MAX_IO_QUEUES * (MAX_IN_FLIGHT + 1) + MAX_EVENT_REQUESTS;
const LAST_WORD = Completion.size - 4;
const PHASE = 0x1_0000;

export interface QueuePlace {
  readonly id: number;
  readonly address: number;
  /** In entries. */
  readonly size: number;
}

function checkPlace({ id, address, size }: QueuePlace, entrySize: number, link: PciLink): void {
  if (size < 2 || size > (id === 0 ? MAX_ADMIN_QUEUE_SIZE : MAX_QUEUE_SIZE)) throw new CommandError("INVALID_QUEUE_SIZE");
  if (address % PAGE_SIZE !== 0) throw new CommandError("PRP_OFFSET_INVALID");
  if (!link.memory.canAccess(address, size * entrySize, "write")) throw new CommandError("INVALID_FIELD");
}

export class CompletionQueue {
  readonly place: QueuePlace;
  readonly #link: PciLink;
  /** Undefined for a queue that the driver polls. */
  readonly #interrupt: number | undefined;
  /** Entries that wait for room, or for the right to use guest memory. */
  readonly #waiting: Uint8Array[] = [];
  #head = 0;
  #tail = 0;
  #phase = true;

  constructor(link: PciLink, place: QueuePlace, interrupt: number | undefined) {
    checkPlace(place, Completion.size, link);
    if ((interrupt ?? 0) > MAX_IO_QUEUES) throw new CommandError("INVALID_INTERRUPT_VECTOR");
    this.place = place;
    this.#link = link;
    this.#interrupt = interrupt;
  }

  /** Whether more entries wait than there is room for. */
  get isFull(): boolean {
    return this.#waiting.length > this.#room;
  }

  get #room(): number {
    return (this.#head - this.#tail - 1 + this.place.size) % this.place.size;
  }

  /** Returns false if there is no such entry. */
  ring(head: number): boolean {
    if (head < this.place.size) this.#head = head;
    return head < this.place.size;
  }

  /** The guest sees the entry after `flush`. */
  post(entry: Uint8Array): void {
    this.#waiting.push(entry);
  }

  /** Writes the entries that there is room for, and raises one interrupt for all of them. */
  flush(): void {
    const link = this.#link;
    const count = Math.min(this.#waiting.length, this.#room);
    if (count === 0 || !link.isBusMaster) return;
    for (const entry of this.#waiting.splice(0, count)) {
      const at = this.place.address + this.#tail * Completion.size;
      link.memory.write(at, entry.subarray(0, LAST_WORD));
      // The phase tells the driver that the entry is whole, so its word comes last.
      link.memory.writeU32(at + LAST_WORD, u32.get(entry, LAST_WORD, true) | (this.#phase ? PHASE : 0));
      this.#tail = (this.#tail + 1) % this.place.size;
      if (this.#tail === 0) this.#phase = !this.#phase;
    }
    if (this.#interrupt !== undefined) link.interrupt(this.#interrupt);
  }

  save(): Omit<CompletionQueueState, "$typeName"> {
    const { place } = this;
    return {
      ...place,
      address: BigInt(place.address),
      interrupt: this.#interrupt,
      head: this.#head,
      tail: this.#tail,
      phase: this.#phase,
      waiting: this.#waiting,
    };
  }

  restore({ head, tail, phase, waiting }: CompletionQueueState): void {
    const fits = waiting.length <= MAX_WAITING + MAX_ADMIN_QUEUE_SIZE && waiting.every(({ length }) => length === Completion.size);
    checkState(head < this.place.size && tail < this.place.size && fits, "an NVMe completion queue");
    [this.#head, this.#tail, this.#phase] = [head, tail, phase];
    this.#waiting.push(...waiting);
  }

  inspect() {
    return {
      size: this.place.size,
      head: this.#head,
      tail: this.#tail,
      interrupt: this.#interrupt,
      waiting: this.#waiting.length,
    } satisfies InspectNode;
  }
}

/** A command that has been fetched, and has not completed. */
export interface InFlight {
  /** Resolves when its completion has been posted. */
  readonly done: Promise<void>;
  /** Returns whether the command will end as aborted. */
  abort(): boolean;
}

export class SubmissionQueue {
  readonly place: QueuePlace;
  readonly completions: CompletionQueue;
  /** By the commands' IDs. */
  readonly inFlight = new Map<number, InFlight>();
  /** Set when the driver deletes the queue. It gives no further command. */
  closing = false;
  readonly #link: PciLink;
  #head = 0;
  #tail = 0;
  #fetched = 0;

  constructor(link: PciLink, place: QueuePlace, completions: CompletionQueue) {
    checkPlace(place, Command.size, link);
    this.place = place;
    this.completions = completions;
    this.#link = link;
  }

  /** Returns false if there is no such entry. */
  ring(tail: number): boolean {
    if (tail < this.place.size) this.#tail = tail;
    return tail < this.place.size;
  }

  get hasCommand(): boolean {
    return this.#head !== this.#tail && !this.closing && this.inFlight.size < MAX_IN_FLIGHT && !this.completions.isFull;
  }

  /** Gives a copy of the next command. */
  fetch(): Command {
    const command = this.#link.memory.readPlain(this.place.address + this.#head * Command.size, Command);
    this.#head = (this.#head + 1) % this.place.size;
    this.#fetched++;
    return command;
  }

  complete(id: number, status: number, result: number): void {
    this.completions.post(Completion.encode({ result, head: this.#head, queue: this.place.id, id, status: status << 1 }));
  }

  save(): Omit<SubmissionQueueState, "$typeName"> {
    const { place } = this;
    return { ...place, address: BigInt(place.address), completionQueue: this.completions.place.id, head: this.#head, tail: this.#tail };
  }

  restore({ head, tail }: SubmissionQueueState): void {
    checkState(head < this.place.size && tail < this.place.size, "an NVMe submission queue");
    [this.#head, this.#tail] = [head, tail];
  }

  inspect() {
    const { place, completions, inFlight } = this;
    return {
      size: place.size,
      head: this.#head,
      tail: this.#tail,
      completionQueue: completions.place.id,
      commands: this.#fetched,
      inFlight: inFlight.size,
    } satisfies InspectNode;
  }
}
