// The admin command set, and the events that it reports.

import { checkState } from "../../base/saved-state.ts";
import type { PciLink } from "../pci/function.ts";
import type { Transferred } from "../storage/gate.ts";
import { Feature, Features } from "./features.ts";
import type { Health } from "./health.ts";
import { type ControllerIdentity, identify, IDENTIFY_SIZE, idList } from "./identify.ts";
import { effectsLog, firmwareLog } from "./logs.ts";
import type { Namespaces } from "./namespaces.ts";
import {
  AdminOpcode,
  ALL_NAMESPACES,
  type Command,
  CommandError,
  LogPage,
  MAX_EVENT_REQUESTS,
  MAX_IO_QUEUES,
  MAX_NAMESPACE_ID,
} from "./protocol.ts";
import { dataOf } from "./prp.ts";
import { CompletionQueue, type QueuePlace, SubmissionQueue } from "./queues.ts";
import type { SessionState } from "./state_pb.ts";

const [CONTIGUOUS, INTERRUPTS_ENABLED] = [0x1, 0x2];
const RETAIN_EVENT = 0x8000;
const NOT_ABORTED = 1;
/** A notice that the attributes of a namespace have changed, with the log that says more. */
const NAMESPACES_CHANGED = (LogPage.CHANGED_NAMESPACES << 16) | 0x2;

/** The parts of a controller that outlast a reset. */
export interface Subsystem {
  readonly link: PciLink;
  readonly identity: ControllerIdentity;
  readonly namespaces: Namespaces;
  readonly health: Health;
}

/** The queues by their IDs. The admin queues have ID 0. */
export interface Queues {
  readonly submission: Map<number, SubmissionQueue>;
  readonly completion: Map<number, CompletionQueue>;
}

type Saved = Pick<SessionState, "features" | "eventRequests" | "changedNamespaces" | "changesReported">;

function ioQueueOf<Queue>(queues: ReadonlyMap<number, Queue>, id: number, refusal: "INVALID_QUEUE_ID" | "COMPLETION_QUEUE_INVALID"): Queue {
  const queue = id > 0 && queues.get(id);
  if (!queue) throw new CommandError(refusal);
  return queue;
}

function newQueuePlace({ prp1, cdw10, cdw11 }: Command, queues: ReadonlyMap<number, unknown>): QueuePlace {
  const id = cdw10 & 0xffff;
  if (id > MAX_IO_QUEUES || queues.has(id)) throw new CommandError("INVALID_QUEUE_ID");
  if (!(cdw11 & CONTIGUOUS)) throw new CommandError("INVALID_FIELD");
  return { id, address: prp1, size: (cdw10 >>> 16) + 1 };
}

export class Admin {
  readonly features = new Features();
  readonly #subsystem: Subsystem;
  readonly #queues: Queues;
  readonly #flushAll: (command: Command) => Transferred;
  /** The IDs of the commands that wait for an event. */
  #eventRequests: number[] = [];
  #changed = new Set<number>();
  /** After a notice, there is no other until the driver has read the log of changes. */
  #changesReported = false;

  constructor(subsystem: Subsystem, queues: Queues, flushAll: (command: Command) => Transferred) {
    this.#subsystem = subsystem;
    this.#queues = queues;
    this.#flushAll = flushAll;
  }

  /** Gives the command's result, or undefined for one that waits for an event. */
  execute(command: Command): Transferred | undefined {
    const { link, identity, namespaces } = this.#subsystem;
    const { submission, completion } = this.#queues;
    const { opcode, cdw10, cdw11 } = command;
    switch (opcode) {
      case AdminOpcode.CREATE_COMPLETION_QUEUE: {
        const place = newQueuePlace(command, completion);
        completion.set(place.id, new CompletionQueue(link, place, cdw11 & INTERRUPTS_ENABLED ? cdw11 >>> 16 : undefined));
        return 0;
      }
      case AdminOpcode.CREATE_SUBMISSION_QUEUE: {
        const place = newQueuePlace(command, submission);
        submission.set(place.id, new SubmissionQueue(link, place, ioQueueOf(completion, cdw11 >>> 16, "COMPLETION_QUEUE_INVALID")));
        return 0;
      }
      case AdminOpcode.DELETE_SUBMISSION_QUEUE:
        return this.#deleteSubmissionQueue(ioQueueOf(submission, cdw10 & 0xffff, "INVALID_QUEUE_ID"));
      case AdminOpcode.DELETE_COMPLETION_QUEUE: {
        const queue = ioQueueOf(completion, cdw10 & 0xffff, "INVALID_QUEUE_ID");
        if ([...submission.values()].some(({ completions }) => completions === queue)) throw new CommandError("INVALID_QUEUE_DELETION");
        completion.delete(queue.place.id);
        return 0;
      }
      case AdminOpcode.IDENTIFY:
        return this.#reply(command, identify(command, identity, namespaces), IDENTIFY_SIZE);
      case AdminOpcode.GET_LOG_PAGE:
        return this.#getLogPage(command);
      case AdminOpcode.GET_FEATURES:
        return this.features.get(command);
      case AdminOpcode.SET_FEATURES:
        return this.#setFeatures(command);
      case AdminOpcode.ABORT:
        return submission
          .get(cdw10 & 0xffff)
          ?.inFlight.get(cdw10 >>> 16)
          ?.abort()
          ? 0
          : NOT_ABORTED;
      case AdminOpcode.ASYNCHRONOUS_EVENT_REQUEST:
        if (this.#eventRequests.length >= MAX_EVENT_REQUESTS) throw new CommandError("EVENT_REQUEST_LIMIT_EXCEEDED");
        return void this.#eventRequests.push(command.id);
      default:
        throw new CommandError("INVALID_OPCODE");
    }
  }

  /** A namespace has come, gone or changed its size. */
  namespaceChanged(id: number): void {
    this.#changed.add(id);
  }

  /** Gives the event that is due, if a command waits for one. */
  takeEvent(): { id: number; result: number } | undefined {
    if (this.#changed.size === 0 || this.#changesReported || !this.features.namespaceNotices) return undefined;
    const id = this.#eventRequests.shift();
    if (id === undefined) return undefined;
    this.#changesReported = true;
    return { id, result: NAMESPACES_CHANGED };
  }

  save(): Saved {
    return {
      features: this.features.save(),
      eventRequests: this.#eventRequests,
      changedNamespaces: [...this.#changed],
      changesReported: this.#changesReported,
    };
  }

  restore({ features, eventRequests, changedNamespaces, changesReported }: Saved): void {
    checkState(
      eventRequests.length <= MAX_EVENT_REQUESTS && changedNamespaces.every((id) => id >= 1 && id <= MAX_NAMESPACE_ID),
      "the NVMe events",
    );
    this.features.restore(features);
    this.#eventRequests = eventRequests;
    this.#changed = new Set(changedNamespaces);
    this.#changesReported = changesReported;
  }

  /** Host I/O cannot be cancelled, so the queue goes when its last command has completed. Those that were not fetched get no completion. */
  #deleteSubmissionQueue(queue: SubmissionQueue): Transferred {
    if (queue.closing) throw new CommandError("INVALID_QUEUE_ID");
    queue.closing = true;
    const forget = (): number => (this.#queues.submission.delete(queue.place.id), 0);
    if (queue.inFlight.size === 0) return forget();
    return Promise.all(Array.from(queue.inFlight.values(), (command) => (command.abort(), command.done))).then(forget);
  }

  /** Turning the write cache off flushes it. */
  #setFeatures(command: Command): Transferred {
    const feature = command.cdw10 & 0xff;
    if (feature === Feature.NUMBER_OF_QUEUES && this.#queues.completion.size > 1) throw new CommandError("COMMAND_SEQUENCE_ERROR");
    const result = this.features.set(command);
    return feature === Feature.WRITE_CACHE && !this.features.writeCache ? this.#flushAll(command) : result;
  }

  #getLogPage(command: Command): number {
    const { cdw10, cdw11, cdw12, cdw13 } = command;
    const length = ((cdw11 & 0xffff) * 0x1_0000 + (cdw10 >>> 16) + 1) * 4;
    const page = this.#logPage(command);
    if (cdw13 !== 0 || cdw12 % 4 !== 0 || cdw12 > page.length) throw new CommandError("INVALID_FIELD");
    this.#reply(command, page.subarray(cdw12, cdw12 + length), length);
    if ((cdw10 & 0xff) === LogPage.CHANGED_NAMESPACES && !(cdw10 & RETAIN_EVENT)) {
      this.#changed.clear();
      this.#changesReported = false;
    }
    return 0;
  }

  #logPage({ cdw10, namespace }: Command): Uint8Array {
    const { health } = this.#subsystem;
    switch (cdw10 & 0xff) {
      case LogPage.ERRORS:
        return health.errorLog();
      case LogPage.HEALTH:
        if (namespace !== 0 && namespace !== ALL_NAMESPACES) throw new CommandError("INVALID_FIELD");
        return health.healthLog();
      case LogPage.FIRMWARE_SLOTS:
        return firmwareLog();
      case LogPage.CHANGED_NAMESPACES:
        return idList([...this.#changed].sort((a, b) => a - b));
      case LogPage.COMMAND_EFFECTS:
        return effectsLog();
      default:
        throw new CommandError("INVALID_LOG_PAGE");
    }
  }

  /** Fills `length` bytes of the command's buffer with `data`, and then with zeros. */
  #reply(command: Command, data: Uint8Array, length: number): number {
    const { memory } = this.#subsystem.link;
    const buffer = dataOf(command, length, memory);
    const padded = new Uint8Array(length);
    padded.set(data);
    memory.writeRange(buffer, padded);
    return 0;
  }
}
