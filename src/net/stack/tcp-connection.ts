import type { InspectNode } from "../../base/inspect.ts";
import type { Endpoint } from "../endpoint.ts";
import { MIN_MSS } from "../frame.ts";
import { TcpFlag } from "../packets.ts";
import { Refusal } from "../uplink.ts";
import { Alarm } from "./clock.ts";
import type { Ends, Link } from "./link.ts";
import { Receiver } from "./tcp-receiver.ts";
import type { OutgoingHeader, Segment, Span, TcpOptions } from "./tcp-segment.ts";
import { Sender } from "./tcp-sender.ts";

const { SYN, ACK, FIN, RST, PSH } = TcpFlag;
const DEFAULT_MSS = 536;
const SCALE = 4;
const MAX_WINDOW_FIELD = 0xffff;
/** How long to wait for an answer to each SYN. */
const SYN_WAITS_MS = [250, 500, 1000, 1000, 1000, 2000, 2000, 4000, 4000, 8000, 8000];
/** In an exchange of questions and answers, an acknowledgement waits this long for an answer that can carry it. */
const ACK_DELAY_MS = 2;
/** A connection that has ended stays for this long, in case the last acknowledgement was lost. */
const LINGER_MS = 2000;
/** The guest has this long to take what was written before a break. */
const LAST_DATA_MS = 5000;

/**
 * - `calling`: we have sent a SYN.
 * - `held`: the guest has sent one, and the way out has yet to connect.
 * - `answered`: that SYN has been acknowledged.
 * - `breaking`: the peer has broken off. A reset follows its last data.
 */
type State = "calling" | "held" | "answered" | "open" | "breaking" | "lingering" | "closed";

export interface ConnectionEvents {
  /** The guest has accepted our call. */
  opened?(): void;
  /** Both directions have ended, or the connection has broken with this reason. It is called once. */
  ended(reason?: Error): void;
  /** The connection can be forgotten. */
  closed(): void;
}

/** A TCP connection with the guest. As an endpoint, it is joined to a peer that leads out of the machine. */
export class TcpConnection implements Endpoint {
  readonly #link: Link;
  readonly #ends: Ends;
  readonly #events: ConnectionEvents;
  readonly #size: number;
  readonly #sender: Sender;
  readonly #receiver: Receiver;
  readonly #alarm: Alarm;
  #state: State = "held";
  #peer: Endpoint | undefined;
  #isPeerWaiting = false;
  /** The sequence numbers of the first bytes. */
  readonly #ownBase = crypto.getRandomValues(new Uint32Array(1))[0]!;
  #guestBase = 0;
  /** The options of the guest's SYN. */
  #agreed: TcpOptions = {};
  #synsSent = 0;
  /** The deadline that belongs to the state. */
  #stateEndsAt = Infinity;
  /** The right edge of the window, as the last segment has told it to the guest. */
  #toldEdge = 0;
  #ackDueAt = Infinity;
  #hasAnswered = false;

  /** `size` is that of each direction's buffer. */
  constructor(link: Link, ends: Ends, size: number, events: ConnectionEvents) {
    this.#link = link;
    this.#ends = ends;
    this.#size = size;
    this.#events = events;
    this.#receiver = new Receiver(size, () => this.#peer);
    this.#sender = new Sender({ clock: link.clock, mss: () => this.#mss, send: (...flight) => this.#sendData(...flight) }, size);
    this.#alarm = new Alarm(link.clock, () => this.#expire());
  }

  get isCalling(): boolean {
    return this.#state === "calling";
  }

  /** Connects to the guest. The peer hears nothing unless the guest accepts. */
  call(peer: Endpoint): void {
    this.#peer = peer;
    this.#state = "calling";
    this.#sendSyn();
  }

  /** Notes the guest's SYN. `accept` answers it. */
  hold({ sequence, mss, scale, permitsSack }: Segment): void {
    this.#guestBase = (sequence + 1) >>> 0;
    this.#agreed = { mss, scale, permitsSack };
  }

  accept(peer: Endpoint): void {
    if (this.#state !== "held") return peer.abort(new Error("the guest has given up on the connection"));
    this.#peer = peer;
    this.#state = "answered";
    this.#sendSyn();
  }

  /** Whether a SYN is a repeat of the one that began this connection. */
  beganWith({ sequence }: Segment): boolean {
    return (sequence + 1) >>> 0 === this.#guestBase;
  }

  /** The segment that ends this connection in the guest. */
  reset(): OutgoingHeader {
    return this.#header(RST | ACK, this.#state === "held" ? -1 : this.#sender.next);
  }

  /** Ends the connection without a word to the guest. */
  drop(reason: Error): void {
    if (this.#state === "closed") return;
    const [peer, before] = [this.isCalling ? undefined : this.#peer, this.#state];
    this.#state = "closed";
    this.#alarm.cancel();
    this.#events.closed();
    if (before === "lingering") return;
    this.#events.ended(reason);
    if (peer) this.#receiver.flush();
    this.#peer = undefined;
    peer?.abort(reason);
  }

  receive(segment: Segment): void {
    const { flags, sequence, acknowledged, data } = segment;
    if (this.isCalling) return this.#receiveAnswer(segment);
    const next = this.#receiver.acknowledged;
    const offset = next + ((sequence - this.#guestBase - next) | 0);
    if (flags & RST) {
      if (offset >= next - 1 && offset <= this.#receiver.edge + 1) this.drop(new Error("the guest has reset the connection"));
      return;
    }
    if (this.#state === "held") return;
    if (flags & SYN) return this.#state === "answered" ? this.#sendSyn() : this.#sendAck();
    if (!(flags & ACK)) return;
    const own = (number: number): number => this.#sender.next + ((number - this.#ownBase - this.#sender.next) | 0);
    const window = segment.window * 2 ** (this.#agreed.scale ?? 0);
    if (this.#state === "answered") {
      if (own(acknowledged) !== 0) return;
      this.#open(window);
    }
    const isFin = (flags & FIN) !== 0;
    const isBare = data.length === 0 && !isFin;
    const sacks = segment.sacks?.map(([start, end]): Span => [own(start), own(end)]) ?? [];
    this.#sender.acknowledge({ offset: own(acknowledged), window, sacks, mayBeDuplicate: isBare && !this.#agreed.permitsSack });
    // A probe of the window, or of whether we are alive, has an old offset.
    if (isBare && offset < next) this.#sendAck();
    else if (!isBare && this.#state !== "breaking") this.#receiveData(offset, data, isFin);
    this.#proceed();
  }

  write(bytes: Uint8Array): boolean {
    if (this.#state === "closed") return true;
    this.#sender.write(bytes);
    this.#proceed();
    return !(this.#isPeerWaiting ||= this.#sender.isFull);
  }

  resume(): void {
    if (this.#state !== "open") return;
    this.#receiver.resume();
    if (this.#state === "open" && this.#receiver.edge - this.#toldEdge >= this.#size / 4) this.#sendAck();
    this.#proceed();
  }

  end(): void {
    this.#sender.end();
    this.#proceed();
  }

  abort(): void {
    if (this.#state === "closed" || this.#state === "lingering" || this.#state === "breaking") return;
    this.#peer = undefined;
    if (this.#state !== "open") return this.#break();
    this.#enter("breaking", LAST_DATA_MS);
    this.#proceed();
  }

  inspect() {
    const { acknowledged, data, retransmissions } = this.#sender;
    return {
      state: this.#state,
      bytesFromGuest: this.#receiver.acknowledged,
      bytesToGuest: acknowledged,
      unacknowledgedBytes: data.end - data.start,
      retransmissions,
    } satisfies InspectNode;
  }

  get #mss(): number {
    return Math.max(MIN_MSS, Math.min(this.#agreed.mss ?? DEFAULT_MSS, this.#link.mss));
  }

  #enter(state: State, forMs = Infinity): void {
    this.#state = state;
    this.#stateEndsAt = this.#link.clock.now() + forMs;
  }

  #open(window: number): void {
    this.#enter("open");
    this.#sender.open(window);
  }

  #receiveAnswer(segment: Segment): void {
    const { flags, acknowledged, window } = segment;
    if (!(flags & ACK)) return;
    if (acknowledged !== this.#ownBase) return this.#link.refuseSegment(this.#ends, segment);
    if (flags & RST) return this.drop(new Refusal("closed", `nothing in the guest accepts connections on port ${this.#ends.guestPort}`));
    if (!(flags & SYN)) return;
    this.hold(segment);
    this.#open(window);
    this.#sendAck();
    this.#events.opened?.();
    this.#proceed();
  }

  #receiveData(offset: number, data: Uint8Array, isFin: boolean): void {
    const isExchange = this.#hasAnswered && data.length < this.#mss && this.#ackDueAt === Infinity;
    this.#hasAnswered = false;
    const wasDue = this.#receiver.accept(offset, data, isFin);
    if (this.#state === "closed") return;
    if (wasDue && isExchange) this.#ackDueAt = this.#link.clock.now() + ACK_DELAY_MS;
    else this.#sendAck();
  }

  /** Does all that the latest event has made possible, and sets the alarm. */
  #proceed(): void {
    const sender = this.#sender;
    if (this.#state === "open" || this.#state === "breaking") sender.pump();
    if (this.#state === "breaking" && sender.acknowledged >= sender.data.end) return this.#break();
    if (this.#state === "open" && sender.isOver && this.#receiver.isOver) {
      this.#enter("lingering", LINGER_MS);
      this.#peer = undefined;
      this.#events.ended();
    }
    if (this.#state === "closed") return;
    const isSending = this.#state === "open" || this.#state === "breaking";
    this.#alarm.set(Math.min(this.#stateEndsAt, this.#ackDueAt, isSending ? sender.deadline : Infinity));
    if (!this.#isPeerWaiting || !this.#peer || !sender.isHalfEmpty) return;
    this.#isPeerWaiting = false;
    this.#peer.resume();
  }

  #expire(): void {
    const now = this.#link.clock.now();
    if (now >= this.#stateEndsAt) {
      if (this.#state === "breaking") return this.#break();
      if (this.#state !== "lingering" && this.#synsSent < SYN_WAITS_MS.length) return this.#sendSyn();
      return this.drop(new Refusal("unreachable", "the guest does not answer"));
    }
    if (now >= this.#ackDueAt) this.#sendAck();
    if (now >= this.#sender.deadline && !this.#sender.expire()) return this.drop(new Error("the guest does not answer"));
    this.#proceed();
  }

  #break(): void {
    this.#link.sendTcp(this.#ends, this.reset());
    this.drop(new Error("the connection has been broken off"));
  }

  #header(flags: number, offset: number): OutgoingHeader {
    const { acknowledged, edge } = this.#receiver;
    const scale = flags & SYN || this.#agreed.scale === undefined ? 0 : SCALE;
    return {
      sourcePort: this.#ends.port,
      targetPort: this.#ends.guestPort,
      sequence: (this.#ownBase + offset) >>> 0,
      acknowledged: flags & ACK ? (this.#guestBase + acknowledged) >>> 0 : 0,
      flags,
      window: Math.min(Math.max(0, edge - acknowledged) >> scale, MAX_WINDOW_FIELD),
    };
  }

  #sendSyn(): void {
    const { scale, permitsSack } = this.isCalling ? { scale: SCALE, permitsSack: true } : this.#agreed;
    const options = { mss: this.#link.mss, scale: scale === undefined ? undefined : SCALE, permitsSack };
    this.#link.sendTcp(this.#ends, { ...this.#header(this.isCalling ? SYN : SYN | ACK, -1), ...options });
    this.#enter(this.#state, SYN_WAITS_MS[this.#synsSent++] ?? 0);
    this.#alarm.set(this.#stateEndsAt);
  }

  #noteTold(): void {
    this.#toldEdge = this.#receiver.edge;
    this.#ackDueAt = Infinity;
  }

  /** Only a segment without data reports gaps, because the report would take room from the data. */
  #sendAck(): void {
    const header = this.#header(ACK, this.#sender.next);
    if (this.#agreed.permitsSack)
      header.sacks = this.#receiver.sacks.map(([start, end]) => [this.#guestBase + start, this.#guestBase + end]);
    this.#link.sendTcp(this.#ends, header);
    this.#noteTold();
  }

  #sendData(offset: number, length: number, isFin: boolean): void {
    const { data } = this.#sender;
    const flags = ACK | (isFin ? FIN : length > 0 && offset + length === data.end ? PSH : 0);
    this.#link.sendTcp(this.#ends, this.#header(flags, offset), { length, mss: this.#mss, fill: (target) => data.copy(offset, target) });
    this.#hasAnswered = true;
    this.#noteTold();
  }
}
