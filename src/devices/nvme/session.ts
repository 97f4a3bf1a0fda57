import { GuestError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState } from "../../base/saved-state.ts";
import { KiB, MiB } from "../../base/size.ts";
import { threadTrace } from "../../base/trace.ts";
import { forAll } from "../../disk/completion.ts";
import type { Transferred } from "../storage/gate.ts";
import { Admin, type Queues, type Subsystem } from "./admin.ts";
import type { IoRequest } from "./namespace.ts";
import { ALL_NAMESPACES, type Command, CommandError, DO_NOT_RETRY, IoOpcode, MAX_IO_QUEUES, Status } from "./protocol.ts";
import { CompletionQueue, type QueuePlace, SubmissionQueue } from "./queues.ts";
import type { SessionState } from "./state_pb.ts";
import { describeCommand, describeStatus } from "./trace.ts";

const log = logger("nvme");

/** The controller yields after moving this many bytes in one turn of the event loop, so that a busy guest cannot hold the thread. */
const TURN_BUDGET = 64 * MiB;
/** Each command is charged this many bytes against the budget, besides its data. */
const COMMAND_COST = 64 * KiB;
/** A command that ends with one of these may succeed when it is sent again. */
const WORTH_RETRYING: readonly number[] = [Status.ABORT_REQUESTED, Status.INTERNAL_ERROR];

/** A controller from when its driver enables it until its next reset. It fetches commands from the queues, and completes them. */
export class Session {
  readonly #subsystem: Subsystem;
  readonly #queues: Queues = { submission: new Map(), completion: new Map() };
  readonly #admin: Admin;
  readonly #onFatal: (error: unknown) => void;
  #budget = TURN_BUDGET;
  #nextTurn: ReturnType<typeof setTimeout> | undefined;
  #closed = false;

  /** `onFatal` gets the errors that no completion can report. */
  constructor(subsystem: Subsystem, onFatal: (error: unknown) => void) {
    this.#subsystem = subsystem;
    this.#onFatal = onFatal;
    this.#admin = new Admin(subsystem, this.#queues, (command) => this.#flushAll(this.#requestFor(command)));
  }

  /** Makes the admin queues. Throws `CommandError` if they cannot be where the registers say. */
  start(submission: QueuePlace, completion: QueuePlace): void {
    const { link } = this.#subsystem;
    const completions = new CompletionQueue(link, completion, 0);
    this.#queues.submission.set(0, new SubmissionQueue(link, submission, completions));
    this.#queues.completion.set(0, completions);
  }

  /** Each pair of queues has two doorbells: the tail of the submission queue, and the head of the completion queue. */
  ring(doorbell: number, value: number): void {
    const queue = this.#queues[doorbell & 1 ? "completion" : "submission"].get(doorbell >> 1);
    if (!queue?.ring(value)) throw new GuestError(`the NVMe doorbell ${doorbell} has no queue with an entry ${value}`);
    this.poll();
  }

  namespaceChanged(id: number): void {
    this.#admin.namespaceChanged(id);
    this.poll();
  }

  /** Takes a command from each queue in turn, until none has any. */
  poll(): void {
    if (this.#closed || !this.#subsystem.link.isBusMaster) return;
    const { submission, completion } = this.#queues;
    try {
      for (let fetched = true; fetched && this.#budget > 0;) {
        fetched = false;
        for (const queue of submission.values()) {
          if (!queue.hasCommand) continue;
          fetched = true;
          this.#begin(queue, queue.fetch());
        }
        // The guest can work on these completions while the next commands run.
        if (fetched) for (const queue of completion.values()) queue.flush();
      }
      const event = this.#admin.takeEvent();
      if (event) this.#complete(submission.get(0)!, event.id, Status.SUCCESS, event.result);
      for (const queue of completion.values()) queue.flush();
    } catch (error) {
      return this.#onFatal(error);
    }
    if (this.#budget > 0) this.#budget = TURN_BUDGET;
    else this.#nextTurn ??= setTimeout(() => this.#takeNextTurn());
  }

  /** Returns a promise while commands are in flight. */
  drained(): Promise<unknown> | undefined {
    const pending = [...this.#queues.submission.values()].flatMap(({ inFlight }) => Array.from(inFlight.values(), ({ done }) => done));
    return pending.length > 0 ? Promise.all(pending) : undefined;
  }

  /** No further command is fetched or completed. Those in flight end as soon as their disks let them. */
  close(): void {
    this.#closed = true;
    clearTimeout(this.#nextTurn);
    for (const namespace of this.#subsystem.namespaces.all) namespace.hurry();
  }

  save(): Omit<SessionState, "$typeName" | "completionQueues" | "submissionQueues"> & {
    completionQueues: ReturnType<CompletionQueue["save"]>[];
    submissionQueues: ReturnType<SubmissionQueue["save"]>[];
  } {
    const { submission, completion } = this.#queues;
    return {
      ...this.#admin.save(),
      completionQueues: Array.from(completion.values(), (queue) => queue.save()),
      submissionQueues: Array.from(submission.values(), (queue) => queue.save()),
    };
  }

  /** Throws `CommandError` for a queue that no driver could have made. */
  restore(state: SessionState): void {
    const { link } = this.#subsystem;
    const { submission, completion } = this.#queues;
    const placeOf = ({ id, address, size }: { id: number; address: bigint; size: number }): QueuePlace => {
      checkState(id <= MAX_IO_QUEUES, "the ID of an NVMe queue");
      return { id, address: Number(address), size };
    };
    for (const saved of state.completionQueues) {
      const queue = new CompletionQueue(link, placeOf(saved), saved.interrupt);
      queue.restore(saved);
      completion.set(saved.id, queue);
    }
    for (const saved of state.submissionQueues) {
      const completions = completion.get(saved.completionQueue);
      checkState(completions, "the completion queue of an NVMe submission queue");
      const queue = new SubmissionQueue(link, placeOf(saved), completions);
      queue.restore(saved);
      submission.set(saved.id, queue);
    }
    checkState(submission.has(0), "the NVMe admin queue");
    this.#admin.restore(state);
  }

  inspect() {
    const { submission, completion } = this.#queues;
    return {
      writeCache: this.#admin.features.writeCache,
      submissionQueues: byKey(submission),
      completionQueues: byKey(completion),
    } satisfies InspectNode;
  }

  #takeNextTurn(): void {
    this.#nextTurn = undefined;
    this.#budget = TURN_BUDGET;
    this.poll();
  }

  #begin(queue: SubmissionQueue, command: Command): void {
    const { id } = command;
    const request = this.#requestFor(command);
    this.#budget -= COMMAND_COST;
    if (threadTrace.enabled)
      threadTrace.begin(this.#traceKey(queue, id), describeCommand(this.#subsystem.identity.number, queue.place.id, command));
    let outcome: Transferred | undefined;
    try {
      if (queue.inFlight.has(id)) throw new CommandError("COMMAND_ID_CONFLICT");
      // The flags ask for a fused operation or a scatter-gather list, and the controller has neither.
      if (command.flags !== 0) throw new CommandError("INVALID_FIELD");
      outcome = queue.place.id === 0 ? this.#admin.execute(command) : this.#executeIo(request);
    } catch (error) {
      return this.#fail(queue, command, error);
    }
    if (typeof outcome === "number") return this.#succeed(queue, command, outcome);
    if (!outcome) return;
    const done = outcome
      .then(
        (value) => this.#succeed(queue, command, value),
        (error: unknown) => this.#fail(queue, command, error),
      )
      .catch(this.#onFatal)
      .then(() => {
        queue.inFlight.delete(id);
        this.poll();
      });
    const abort = (): boolean => this.#subsystem.namespaces.all.filter((namespace) => namespace.abort(request)).length > 0;
    queue.inFlight.set(id, { done, abort });
  }

  #requestFor(command: Command): IoRequest {
    return { command, memory: this.#subsystem.link.memory, writeCache: this.#admin.features.writeCache };
  }

  #executeIo(request: IoRequest): Transferred {
    const { opcode, namespace: id } = request.command;
    const namespace = this.#subsystem.namespaces.get(id);
    if (namespace) return namespace.execute(request);
    if (opcode === IoOpcode.FLUSH && id === ALL_NAMESPACES) return this.#flushAll(request);
    throw new CommandError("INVALID_NAMESPACE");
  }

  async #flushAll(request: IoRequest): Promise<number> {
    const { command } = request;
    const flush = command.opcode === IoOpcode.FLUSH ? request : { ...request, command: { ...command, opcode: IoOpcode.FLUSH } };
    await forAll(this.#subsystem.namespaces.all, async (namespace) => void (await namespace.execute(flush)));
    return 0;
  }

  /** `value` is the result of an admin command, and the number of bytes that any other has moved. */
  #succeed(queue: SubmissionQueue, { id, opcode }: Command, value: number): void {
    if (queue.place.id === 0) return this.#complete(queue, id, Status.SUCCESS, value);
    this.#budget -= value;
    this.#subsystem.health.noteTransfer(opcode, value);
    this.#complete(queue, id, Status.SUCCESS, 0);
  }

  #fail(queue: SubmissionQueue, command: Command, error: unknown): void {
    if (error instanceof GuestError) log.warn(error.message);
    const failure = error instanceof GuestError ? new CommandError("DATA_TRANSFER_ERROR") : error;
    if (!(failure instanceof CommandError)) throw failure;
    const status = failure.status | (WORTH_RETRYING.includes(failure.status) ? 0 : DO_NOT_RETRY);
    // Drivers probe for what the controller lacks, and a monitor would take each such refusal for a sign of a failing disk.
    if (queue.place.id !== 0) this.#subsystem.health.noteError(queue.place.id, command, status, failure.block);
    this.#complete(queue, command.id, status, 0);
  }

  #complete(queue: SubmissionQueue, id: number, status: number, result: number): void {
    if (threadTrace.enabled) threadTrace.end(this.#traceKey(queue, id), () => (this.#closed ? "ended by a reset" : describeStatus(status)));
    queue.complete(id, status, result);
  }

  #traceKey(queue: SubmissionQueue, id: number): string {
    return `nvme ${this.#subsystem.identity.number} ${queue.place.id} ${id}`;
  }
}
