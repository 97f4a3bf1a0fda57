import { GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { concatBytes } from "../../base/wire.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, Offer, PacketDecoder, VmbusDevice } from "../../vmbus/device.ts";
import { PacketType } from "../../vmbus/protocol.ts";
import {
  FRAMEWORK_VERSIONS,
  Header,
  MessageFlags,
  MessageType,
  Negotiation,
  OFFER_FLAG_PIPE,
  PIPE_DATA,
  PIPE_MODE_MESSAGE,
  PipeHeader,
  Version,
} from "./protocol.ts";
import { ServiceStateSchema } from "./state_pb.ts";
import { integrationDecoder } from "./trace.ts";

const log = logger("integration");

/** How long a caller waits for the guest, which may still be booting. Time in a pause does not count. */
export const PATIENCE_SECONDS = 90;
const OPEN_STATES = ["opened", "negotiating", "refused", "ready", "asking"] as const;
const NO_VERSION: Version = { major: 0, minor: 0 };

export interface ServiceKind {
  name: string;
  classId: Guid;
  instanceId: Guid;
  messageType: number;
  versions: readonly Version[];
  /** What a guest must have in order to answer. The error quotes this if the guest does not answer. */
  needs: string;
  /** Puts a request into words for the trace, as its name and its detail. The services in this folder leave that to trace.ts. */
  describe?(body: Uint8Array): [name: string, detail: string];
}

export interface Reply {
  status: number;
  body: Uint8Array;
}

interface Request {
  body: Uint8Array;
  patience: number;
  secondsLeft: number;
  resolve(reply: Reply): void;
  reject(error: Error): void;
}

/** The channel of one integration service. It agrees on a version, and then asks one thing at a time. */
export class Service implements VmbusDevice {
  readonly offer: Offer;
  readonly decoder: PacketDecoder;
  /** Called each time that a guest's driver has agreed on a version. */
  onConnect: () => void = () => {};
  readonly #kind: ServiceKind;
  #channel: Channel | undefined;
  #state: "closed" | (typeof OPEN_STATES)[number] = "closed";
  #framework = NO_VERSION;
  #version = NO_VERSION;
  #queue: Request[] = [];
  /** The request that the guest is working on, unless its caller has given up. */
  #asked: Request | undefined;

  constructor(kind: ServiceKind) {
    this.#kind = kind;
    const { name, classId, instanceId } = kind;
    this.decoder = integrationDecoder(name, kind.describe);
    this.offer = { name, classId, instanceId, flags: OFFER_FLAG_PIPE, userDefined: Uint8Array.of(PIPE_MODE_MESSAGE) };
  }

  get connected(): boolean {
    return this.#state === "ready" || this.#state === "asking";
  }

  /** Whether a request would be sent at once. */
  get idle(): boolean {
    return this.#state === "ready" && this.#queue.length === 0;
  }

  get version(): Version {
    return this.#version;
  }

  /** Sends a request, and waits for the guest's driver if it has not connected yet. */
  request(body: Uint8Array, patience = PATIENCE_SECONDS): Promise<Reply> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ body, patience, secondsLeft: patience, resolve, reject });
      this.#sendNext();
    });
  }

  /** Counts `seconds` of the guest's time against the waiting requests, and rejects those that have waited too long. */
  elapse(seconds: number): void {
    this.#rejectWhere(
      (request) => (request.secondsLeft -= seconds) <= 0,
      ({ patience }) => `the guest's ${this.#kind.name} service has not answered in ${patience} seconds: it needs ${this.#kind.needs}`,
    );
  }

  /** Rejects every request, since the boot that they were meant for is over. */
  cancel(reason: string): void {
    this.#rejectWhere(
      () => true,
      () => reason,
    );
  }

  open(channel: Channel, saved?: Uint8Array): ChannelHandler {
    this.#state = "opened";
    if (saved) this.#restore(saved);
    this.#channel = channel;
    return {
      save: () => encodeState(ServiceStateSchema, { state: this.#state, framework: this.#framework, version: this.#version }),
      poll: () => {
        for (let packet = channel.receive(); packet; packet = channel.receive()) this.#receive(packet.payload);
        this.#sendNext();
      },
      close: () => {
        this.#channel = undefined;
        this.#state = "closed";
        this.#framework = this.#version = NO_VERSION;
        this.#rejectWhere(
          (request) => request === this.#asked,
          () => `the guest has closed its ${this.#kind.name} service`,
        );
      },
    };
  }

  inspect(): InspectNode {
    const { major, minor } = this.#version;
    return { state: this.#state, version: this.connected ? `${major}.${minor}` : undefined, waiting: this.#queue.length };
  }

  #restore(saved: Uint8Array): void {
    const { state, framework = NO_VERSION, version = NO_VERSION } = decodeState(ServiceStateSchema, saved);
    const known = OPEN_STATES.find((each) => each === state);
    checkState(known, `the ${this.#kind.name} service`);
    [this.#state, this.#framework, this.#version] = [known, framework, version];
  }

  #rejectWhere(chosen: (request: Request) => boolean, explain: (request: Request) => string): void {
    const failed = new Set([...(this.#asked ? [this.#asked] : []), ...this.#queue].filter(chosen));
    this.#queue = this.#queue.filter((request) => !failed.has(request));
    if (this.#asked && failed.has(this.#asked)) this.#asked = undefined;
    for (const request of failed) request.reject(new Error(explain(request)));
  }

  #sendNext(): void {
    const [next] = this.#queue;
    if (this.#state === "opened") {
      const { versions } = this.#kind;
      const counts = Negotiation.encode({ frameworkCount: FRAMEWORK_VERSIONS.length, versionCount: versions.length });
      const body = concatBytes([counts, ...[...FRAMEWORK_VERSIONS, ...versions].map(Version.encode)]);
      if (this.#send(MessageType.NEGOTIATE, body)) this.#state = "negotiating";
    } else if (this.#state === "ready" && next && this.#send(this.#kind.messageType, next.body)) {
      this.#state = "asking";
      this.#asked = this.#queue.shift();
    }
  }

  #send(type: number, body: Uint8Array): boolean {
    const flags = MessageFlags.TRANSACTION | MessageFlags.REQUEST;
    const header = Header.encode({ framework: this.#framework, version: this.#version, type, size: body.length, flags });
    const pipe = PipeHeader.encode({ type: PIPE_DATA, size: header.length + body.length });
    return this.#channel?.send({ type: PacketType.IN_BAND, payload: concatBytes([pipe, header, body]) }) ?? false;
  }

  #receive(payload: Uint8Array): void {
    try {
      const { type, status } = Header.read(payload, PipeHeader.size);
      const body = payload.slice(PipeHeader.size + Header.size);
      if (this.#state === "negotiating" && type === MessageType.NEGOTIATE) return this.#agree(body);
      if (this.#state !== "asking" || type !== this.#kind.messageType) {
        throw new GuestError(`a message of type ${type} answers no request`);
      }
      this.#asked?.resolve({ status, body });
      this.#asked = undefined;
      this.#state = "ready";
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      log.warn(`${this.#kind.name}: ${error.message}`);
    }
  }

  #agree(body: Uint8Array): void {
    this.#state = "refused";
    const { frameworkCount, versionCount } = Negotiation.read(body);
    const chosen = (offered: readonly Version[], index: number): Version | undefined => {
      const { major, minor } = Version.read(body, Negotiation.size + index * Version.size);
      return offered.find((version) => version.major === major && version.minor === minor);
    };
    const framework = frameworkCount === 1 && chosen(FRAMEWORK_VERSIONS, 0);
    const version = versionCount === 1 && chosen(this.#kind.versions, 1);
    if (!framework || !version) throw new GuestError("the guest speaks none of the versions on offer");
    [this.#framework, this.#version, this.#state] = [framework, version, "ready"];
    this.onConnect();
  }
}
