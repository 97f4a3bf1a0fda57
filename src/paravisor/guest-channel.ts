import type { LockedPages } from "../memory/locked.ts";
import { Channel } from "../vmbus/channel.ts";
import { Control, PacketType } from "../vmbus/protocol.ts";
import type { OutgoingPacket, Packet } from "../vmbus/ring.ts";
import type { Journal, Progress } from "./journal.ts";

export interface GuestRings {
  readonly fromGuest: LockedPages;
  readonly toGuest: LockedPages;
  readonly signal: () => void;
}

/** The paravisor's end of the guest's channel. It keeps each request in the journal until its reply is in the ring. */
export class GuestChannel extends Channel {
  /** `draining` takes no more requests, and `frozen` leaves the rings alone. */
  flow: "open" | "draining" | "frozen" = "frozen";
  /** The state of the storage session, which the journal records. Set it before `flow` becomes "open". */
  session!: { readonly progress: Progress; readonly retiredLuns: readonly number[] };
  readonly #journal: Journal;
  readonly #isOwner: () => boolean;
  readonly #incomingControl: Int32Array;
  readonly #outgoingControl: Int32Array;
  /** The journal's slots for each transaction ID. There may be several, because a guest may use an ID twice at once. */
  readonly #slots = new Map<bigint, number[]>();
  /** Requests that an earlier worker took, and did not answer. */
  readonly #unanswered: Packet[] = [];
  #hasRetiredLuns = true;

  /** If `repeat` is true, the journal's open requests are served first. Otherwise the saved state already holds their replies. */
  constructor({ fromGuest, toGuest, signal }: GuestRings, journal: Journal, repeat: boolean, isOwner: () => boolean) {
    super(fromGuest, toGuest, () => (journal.count("signalsSent"), signal()));
    this.#journal = journal;
    this.#isOwner = isOwner;
    this.#incomingControl = fromGuest.words(0);
    this.#outgoingControl = toGuest.words(0);
    if (repeat) journal.recover(this.#readIndex, this.#writeIndex);
    for (const { slot, packet } of journal.openRequests()) {
      this.#remember(packet.transactionId, slot);
      if (repeat) this.#unanswered.push(packet);
    }
  }

  /** Whether an earlier worker's requests still wait for room in the ring. Saved state cannot hold such requests. */
  get behind(): boolean {
    return this.#unanswered.length > 0;
  }

  /** Call it when the session has retired a LUN. */
  noteRetiredLuns(): void {
    const { retiredLuns } = this.session;
    this.#journal.retiredLuns = retiredLuns;
    this.#hasRetiredLuns = retiredLuns.length > 0;
  }

  override receive(): Packet | undefined {
    if (this.flow === "frozen" || !this.#isOwner()) return undefined;
    // An earlier worker's requests are served even while draining, because they are already open.
    if (this.#unanswered.length > 0) return this.#unanswered.shift();
    if (this.flow === "draining") return undefined;
    let slot: number | undefined;
    const packet = super.receive((found) => {
      const getsReply = found.type === PacketType.IN_BAND || found.type === PacketType.GPA_DIRECT;
      if (!getsReply) return;
      slot = this.#journal.taking(found, this.#readIndex);
      this.#remember(found.transactionId, slot);
    });
    if (slot !== undefined) this.#journal.taken(slot);
    if (packet) this.#journal.count("received");
    return packet;
  }

  override send(packet: OutgoingPacket): boolean {
    if (this.flow === "frozen" || !this.#isOwner()) return false;
    const { type, transactionId = 0n } = packet;
    const slots = type === PacketType.COMPLETION ? this.#slots.get(transactionId) : undefined;
    if (!slots) return this.#send(packet);
    if (this.#hasRetiredLuns) this.noteRetiredLuns();
    this.#journal.answering(slots[0]!, this.#writeIndex, this.session.progress);
    if (!this.#send(packet)) {
      this.#journal.taken(slots[0]!);
      return false;
    }
    this.#journal.answered(slots.shift()!);
    if (slots.length === 0) this.#slots.delete(transactionId);
    return true;
  }

  get #readIndex(): number {
    return Atomics.load(this.#incomingControl, Control.READ_INDEX) >>> 0;
  }

  get #writeIndex(): number {
    return Atomics.load(this.#outgoingControl, Control.WRITE_INDEX) >>> 0;
  }

  #send(packet: OutgoingPacket): boolean {
    const sent = super.send(packet);
    if (sent) this.#journal.count("sent");
    return sent;
  }

  #remember(transactionId: bigint, slot: number): void {
    if (!this.#slots.get(transactionId)?.push(slot)) this.#slots.set(transactionId, [slot]);
  }
}
