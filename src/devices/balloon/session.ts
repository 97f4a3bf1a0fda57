import { GuestError } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { MiB, PAGE_SIZE } from "../../base/size.ts";
import type { Channel } from "../../vmbus/channel.ts";
import { PacketType } from "../../vmbus/protocol.ts";
import type { Ledger } from "./ledger.ts";
import * as wire from "./protocol.ts";
import { Capability, MessageType } from "./protocol.ts";
import { BalloonSessionStateSchema } from "./state_pb.ts";

const log = logger("balloon");

const STATES = ["opened", "versioned", "ready", "inflating", "deflating", "adding"] as const;
/** Linux lowers its floor as it shrinks, so a guest that gave less than it was asked for is asked again, until it gives less than this. */
const WORTHWHILE_PAGES = (2 * MiB) / PAGE_SIZE;

/** What the guest has last said of its memory, in pages. */
export interface PressureReport {
  readonly available: number;
  /** What its programs have committed, and the reserve that it wants besides. */
  readonly demand: number;
}

/** The conversation with one of the guest's drivers, from the opening of the channel until its closing. */
export class Session {
  state: (typeof STATES)[number] = "opened";
  version = 0;
  report: PressureReport | undefined;
  readonly #channel: Channel;
  readonly #ledger: Ledger;
  readonly #onAnswer: (isExhausted: boolean) => void;
  #capabilities = 0;
  /** The pages that the present request is about, and how many of them the guest has given so far. */
  #asked = 0;
  #given = 0;
  #sent = 0;

  /** `onAnswer` is called when a request has ended. It is told whether the guest can go no further in that direction. */
  constructor(channel: Channel, ledger: Ledger, onAnswer: (isExhausted: boolean) => void) {
    this.#channel = channel;
    this.#ledger = ledger;
    this.#onAnswer = onAnswer;
  }

  get connected(): boolean {
    return this.state !== "opened" && this.state !== "versioned";
  }

  /** Reads all that the guest has sent, and returns how many of the messages were bad. */
  read(): number {
    let bad = 0;
    for (let packet = this.#channel.receive(); packet; packet = this.#channel.receive()) {
      try {
        this.#receive(packet.payload);
      } catch (error) {
        if (!(error instanceof GuestError)) throw error;
        bad++;
        log.warn(error.message);
      }
    }
    return bad;
  }

  /** In the state "ready", asks for one step towards a size, unless the ring is full. Returns false if there is no such step. */
  stepTowards(target: number): boolean {
    const ledger = this.#ledger;
    const pages = Math.abs(target - ledger.size);
    if (pages === 0) return false;
    if (target < ledger.size) {
      if (!(this.#capabilities & Capability.BALLOON)) return false;
      this.#ask("inflating", pages, MessageType.INFLATE, wire.Inflate.encode({ pages }));
    } else if (ledger.ballooned > 0) {
      const runs = ledger.runs(pages, wire.MAX_RUNS);
      if (this.#ask("deflating", wire.pagesIn(runs), MessageType.DEFLATE, wire.encodeDeflation(runs))) ledger.release(runs);
    } else {
      if (!(this.#capabilities & Capability.HOT_ADD)) return false;
      this.#ask("adding", pages, MessageType.HOT_ADD, wire.HotAdd.encode({ run: { first: ledger.nextToAdd, count: pages } }));
    }
    return true;
  }

  save(): Uint8Array {
    const { state, version, report } = this;
    const request = { asked: this.#asked, given: this.#given };
    return encodeState(BalloonSessionStateSchema, {
      state,
      version,
      report,
      capabilities: this.#capabilities,
      ...request,
      balloon: this.#ledger.runs(),
    });
  }

  restore(bytes: Uint8Array): void {
    const { version, capabilities, asked, given, report, balloon, ...saved } = decodeState(BalloonSessionStateSchema, bytes);
    const state = STATES.find((each) => each === saved.state);
    const ledger = this.#ledger;
    const fits = state !== "adding" || ledger.initial + ledger.added + asked <= ledger.maximum;
    checkState(state && fits && given <= ledger.maximum, "the balloon's request");
    for (const run of balloon) ledger.take(run);
    [this.state, this.version, this.report] = [state, version, report];
    [this.#capabilities, this.#asked, this.#given] = [capabilities, asked, given];
  }

  /** The next driver may belong to another kernel, which would be corrupted if it were handed pages that it has never given. */
  close(): void {
    this.#ledger.release(this.#ledger.runs());
  }

  #ask(state: Session["state"], pages: number, type: number, message: Uint8Array): boolean {
    if (!this.#send(type, message)) return false;
    [this.state, this.#asked, this.#given] = [state, pages, 0];
    return true;
  }

  #send(type: number, payload: Uint8Array): boolean {
    wire.Header.write(payload, { type, size: payload.length, id: ++this.#sent });
    return this.#channel.send({ type: PacketType.IN_BAND, payload });
  }

  #receive(payload: Uint8Array): void {
    const { type } = wire.Header.read(payload);
    const { state } = this;
    if (type === MessageType.VERSION && state === "opened") {
      this.version = wire.VersionRequest.read(payload).version;
      const isKnown = wire.VERSIONS.includes(this.version);
      if (this.#send(MessageType.VERSION_RESPONSE, wire.Verdict.encode({ accepted: BigInt(isKnown) })) && isKnown) this.state = "versioned";
    } else if (type === MessageType.CAPABILITIES && state === "versioned") {
      this.#capabilities = wire.Capabilities.read(payload).capabilities;
      if (this.#send(MessageType.CAPABILITIES_RESPONSE, wire.Verdict.encode({ accepted: 1n }))) this.state = "ready";
    } else if (type === MessageType.STATUS && this.connected) {
      this.#takeReport(payload);
    } else if (type === MessageType.INFLATE_RESPONSE && state === "inflating") {
      this.#takePages(payload);
    } else if (type === MessageType.DEFLATE_RESPONSE && state === "deflating") {
      this.#finish(false);
    } else if (type === MessageType.HOT_ADD_RESPONSE && state === "adding") {
      const pages = Math.min(wire.HotAddResponse.read(payload).pages, this.#asked);
      this.#ledger.added += pages;
      this.#finish(pages < this.#asked);
    } else {
      throw new GuestError(`a message of type ${type} has no place in the state "${state}"`);
    }
  }

  #takeReport(payload: Uint8Array): void {
    const { available, committed } = wire.Status.read(payload);
    const bounded = (pages: number): number => Math.min(Math.max(pages, 0), 2 ** 32 - 1);
    this.report = { available: bounded(Number(available)), demand: bounded(Number(committed) - this.#ledger.ballooned) };
  }

  #takePages(payload: Uint8Array): void {
    const isLast = wire.isLastInflation(payload);
    try {
      for (const run of wire.inflatedRuns(payload)) {
        this.#ledger.take(run);
        this.#ledger.discard(run);
        this.#given += run.count;
      }
    } finally {
      if (isLast) this.#finish(this.#given < Math.min(this.#asked, WORTHWHILE_PAGES));
    }
  }

  #finish(isExhausted: boolean): void {
    this.state = "ready";
    this.#onAnswer(isExhausted);
  }
}
