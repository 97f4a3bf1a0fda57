// Keeps a paravisor running: starts its worker, watches it, replaces it, and recovers when it hangs or dies.
// All of this is on the VMM's thread, so it goes on whatever the worker does.

import { ConfigError, errorMessage } from "../../base/errors.ts";
import { Elsewhere, type InspectNode, type Json, Mutable } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { encodeState } from "../../base/saved-state.ts";
import { SessionStateSchema } from "../storage/storvsp/state_pb.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { Blackouts } from "./blackouts.ts";
import { type ParavisorDump, type ParavisorPhase, summarizeRequest } from "../../paravisor/dump.ts";
import type { HostBus } from "./host-bus.ts";
import { Journal } from "../../paravisor/journal.ts";
import { OWNER } from "../../paravisor/layout.ts";
import { LogPage } from "../../paravisor/log-page.ts";
import { type Attachment, type Fault, FAULTS, type GuestLink } from "../../paravisor/protocol.ts";
import type { Paravisor } from "../../paravisor/service.ts";
import { type Launcher, WorkerLink } from "./worker-link.ts";

const log = logger("paravisor");

const HEARTBEAT_MS = 1000;
/** Beats are counted, not timed, so that a host that has slept does not take its paravisor for dead. */
const MAX_MISSED_BEATS = 5;
/** A worker that has yet to start may be waiting for the network. */
const MAX_MISSED_BEATS_TO_START = 60;
/** More failures than this, with no heartbeat answered between them, mean that the next worker would fail too. */
const MAX_FAILURES_IN_A_ROW = 3;
const KEPT_LOG_ENTRIES = 100;

export interface ServicingPlan {
  readonly build: string | undefined;
  readonly deadlineMs: number;
  readonly watchdogMarginMs: number | false;
}

/** A failure is returned as data, because an error would lose its dump on the way to the owner's thread. */
export type ServicingOutcome = { blackoutMs: number } | { failure: string; dump?: ParavisorDump };

export class Supervisor {
  readonly journal = new Journal();
  /** The guest's open channel, once a worker has been given it. */
  guest: GuestLink | undefined;
  readonly #launcher: Launcher;
  readonly #memory: GuestMemory;
  readonly #bus: HostBus;
  readonly #onFatal: (message: string) => void;
  readonly #owner: Uint32Array;
  readonly #heartbeat = setInterval(() => this.#beat(), HEARTBEAT_MS);
  readonly #log: string[] = [];
  readonly #blackouts = new Blackouts();
  readonly #counts = { servicings: 0, failedServicings: 0, recoveries: 0 };
  /** Workers for which a servicing has decided whether there is a dump. */
  readonly #judged = new WeakSet<WorkerLink>();
  #worker!: WorkerLink;
  /** The new worker that a servicing has started, until it takes over. */
  #successor: WorkerLink | undefined;
  #workers = 0;
  /** How many log entries were dropped by the workers that have ended. */
  #droppedLogEntries = 0;
  /** The build that the last successful servicing installed. */
  #build: string | undefined;
  #phase: ParavisorPhase = "starting";
  #fault: Fault = "none";
  #missedBeats = 0;
  #failuresInARow = 0;
  #lastInspect: Json = null;
  #dump: ParavisorDump | undefined;
  #lastTurn: Promise<unknown> = Promise.resolve();
  #closed = false;

  /** `memory` is the guest's. `onFatal` is called if no worker can be kept running. */
  constructor(launcher: Launcher, memory: GuestMemory, bus: HostBus, onFatal: (message: string) => void) {
    this.#launcher = launcher;
    this.#memory = memory;
    this.#bus = bus;
    this.#onFatal = onFatal;
    this.#owner = new Uint32Array(memory.shared, OWNER, 1);
    this.#install(this.#launch(undefined));
    void this.withWorker(() => this.#worker.started);
  }

  /**
   * Runs `action` when nothing else is being done with the worker. If it fails, so does the worker: this then
   * resolves once another has taken over.
   */
  withWorker(action: (worker: WorkerLink) => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#phase === "failed") return;
      await this.#worker.vital(action(this.#worker)).then(
        () => (this.#phase = "running"),
        () => undefined,
      );
    });
  }

  /** Gives a worker the guest's channel, and lets it go on. `units` is the state of the host's units, if the guest already knows them. */
  async attach(worker: WorkerLink, attachment: Attachment, units: Record<number, Uint8Array> = {}): Promise<void> {
    this.guest = attachment.guest;
    await worker.call((service) => service.attach(attachment));
    this.#bus.restoreUnits(units);
    await worker.call((service) => service.proceed());
  }

  /** The worker must be the current one, and the caller must have the turn. */
  save(worker: WorkerLink, fault: Fault = "none"): Promise<Uint8Array> {
    this.#phase = "saving";
    return this.#bus.withoutFaultyWaits(() => worker.call((service) => service.save(fault)));
  }

  /** Gives a paravisor that has failed for good another chance, for a guest that boots again. */
  revive(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#phase !== "failed") return;
      this.#failuresInARow = 0;
      this.#phase = "recovering";
    });
  }

  service(plan: ServicingPlan): Promise<ServicingOutcome> {
    return this.#inTurn(async () => {
      if (this.#phase === "failed" || this.#closed) return { failure: "the paravisor no longer runs" };
      const old = this.#worker;
      const next = (this.#successor = this.#launch(plan.build ?? old.build));
      let dump: ParavisorDump | undefined;
      const watchdog = setTimeout(
        () => (dump = this.#expire(plan, this.#phase === "saving" ? old : next)),
        plan.deadlineMs - (plan.watchdogMarginMs || 0),
      );
      try {
        await this.#replace(old, next).finally(() => {
          clearTimeout(watchdog);
          this.#successor = undefined;
        });
        const blackoutMs = this.#blackouts.end("servicing");
        this.#phase = "running";
        this.#build = next.build;
        this.#counts.servicings++;
        log.info(`worker ${next.id} has taken over, after a blackout of ${blackoutMs.toFixed(1)} ms`);
        return { blackoutMs };
      } catch (error) {
        this.#counts.failedServicings++;
        this.#failuresInARow = 0;
        log.error(`a servicing has failed: ${errorMessage(error)}`);
        if (this.#worker === old) await this.#fallBack(old);
        return { failure: errorMessage(error), dump };
      } finally {
        await this.#retire(this.#worker === old ? next : old);
      }
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#heartbeat);
    Atomics.store(this.#owner, 0, 0);
    await Promise.all([this.#successor?.end(), this.#worker.end()]);
    await this.#bus.reset();
  }

  inspect() {
    const link = {
      query: (path: string, options: object) => this.#worker.call((service) => service.query(path, options)),
      update: refuseUpdate,
    };
    return {
      phase: this.#phase,
      workerId: this.#worker.id,
      build: this.#worker.build,
      ...this.#counts,
      // The latest beat may still be on its way.
      missedHeartbeats: Math.max(0, this.#missedBeats - 1),
      relayed: this.journal.relayed,
      droppedLogEntries: this.#droppedLogEntries + this.#worker.log.dropped,
      blackouts: this.#blackouts,
      fault: Mutable.choice(
        FAULTS,
        () => this.#fault,
        (fault) => this.#inject(fault),
      ),
      openRequests: () => this.journal.openRequests().length,
      worker: new Elsewhere<Paravisor>(link),
      hostBus: this.#bus,
      log: () => (this.#replayLog(this.#worker), [...this.#log]),
      dump: this.#dump ?? null,
    } satisfies InspectNode;
  }

  /** Runs actions one at a time. Each turn includes any recovery, so the next action always finds a working paravisor. */
  #inTurn<T>(action: () => Promise<T>): Promise<T> {
    const turn = this.#lastTurn.then(async () => {
      try {
        return await action();
      } finally {
        while (this.#worker.failure && this.#phase !== "failed" && !this.#closed) await this.#recover();
      }
    });
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }

  #launch(build: string | undefined): WorkerLink {
    const { shared, regions } = this.#memory;
    return new WorkerLink(this.#launcher, build, LogPage.create(), {
      id: ++this.#workers,
      shared,
      guestRegions: regions,
      journal: this.journal.buffer,
    });
  }

  #install(worker: WorkerLink): void {
    this.#worker = worker;
    this.#missedBeats = 0;
    Atomics.store(this.#owner, 0, worker.id);
    this.#bus.listenTo(worker.bus);
    worker.onFailure = () => void this.#inTurn(async () => undefined);
  }

  async #retire(worker: WorkerLink): Promise<void> {
    // Replay the old worker's log first, so that its entries come before its successor's.
    this.#replayLog(worker);
    await worker.end();
    this.#replayLog(worker);
    this.#droppedLogEntries += worker.log.dropped;
  }

  /** The new worker starts while the old one still serves, so that its start is no part of the blackout. */
  async #replace(old: WorkerLink, next: WorkerLink): Promise<void> {
    this.#phase = "starting";
    await next.started;
    void this.#askForTree(old);
    this.#blackouts.begin();
    const state = await old.vital(this.save(old, this.#fault));
    this.#phase = "restoring";
    await next.call((service) => service.restore(state, this.guest, this.#fault));
    this.#install(next);
    await next.vital(next.call((service) => service.proceed()));
  }

  #expire({ deadlineMs, watchdogMarginMs }: ServicingPlan, stuck: WorkerLink): ParavisorDump | undefined {
    const deadline = `the deadline of ${deadlineMs} ms`;
    const event = watchdogMarginMs === false ? `${deadline} passed` : `the watchdog fired, ${watchdogMarginMs} ms before ${deadline},`;
    const cause = `${event} while the paravisor was ${this.#phase}`;
    const dump = watchdogMarginMs === false ? undefined : this.#takeDump(cause);
    this.#judged.add(stuck);
    stuck.fail(new Error(cause));
    return dump;
  }

  /** Lets the old worker go on, since it still has the state that it saved. If it has failed too, `#inTurn` recovers. */
  async #fallBack(old: WorkerLink): Promise<void> {
    const hasSaved = this.#phase === "restoring";
    if (!old.failure) this.#phase = "running";
    if (hasSaved)
      await old.vital(old.call((service) => service.proceed())).then(
        () => this.#blackouts.end("fall-back"),
        () => undefined,
      );
  }

  async #recover(): Promise<void> {
    const failed = this.#worker;
    const cause = failed.failure!.message;
    Atomics.store(this.#owner, 0, 0);
    this.#blackouts.begin(performance.now() - Math.max(0, this.#missedBeats - 1) * HEARTBEAT_MS);
    if (!this.#judged.has(failed)) this.#takeDump(cause);
    this.#phase = "recovering";
    log.error(`worker ${failed.id} is given up: ${cause}`);
    await this.#retire(failed);
    // The host must be done with the old requests before any is repeated.
    await this.#bus.reset();
    if (this.#closed) return;
    if (++this.#failuresInARow > MAX_FAILURES_IN_A_ROW) {
      this.#phase = "failed";
      return this.#onFatal(`the paravisor keeps failing: ${cause}`);
    }
    // If the build that was given fails again, the machine's own is the safer one.
    const worker = this.#launch(this.#failuresInARow > 1 ? undefined : this.#build);
    this.#install(worker);
    try {
      await worker.started;
      const retiredLuns = [...this.journal.retiredLuns, ...this.#bus.retiredLuns];
      this.journal.retiredLuns = retiredLuns;
      const session = encodeState(SessionStateSchema, { ...this.journal.progress, retiredLuns });
      if (this.guest) await this.attach(worker, { guest: this.guest, session, recovering: true }, this.#bus.saveUnits());
      this.#blackouts.end("recovery");
      this.#counts.recoveries++;
      this.#phase = "running";
    } catch (error) {
      worker.fail(new Error(errorMessage(error)));
    }
  }

  #inject(fault: Fault): void {
    // A fault that was asked for says nothing about the next worker's chances.
    this.#failuresInARow = 0;
    if (fault === "hang" || fault === "crash") void this.withWorker((worker) => worker.call((service) => service.inject(fault)));
    else this.#fault = fault;
  }

  #beat(): void {
    const worker = this.#worker;
    this.#replayLog(worker);
    // During a servicing, the servicing's own watchdog decides whether a worker is stuck.
    if (worker.failure || this.#successor) return;
    const limit = this.#phase === "starting" || this.#phase === "recovering" ? MAX_MISSED_BEATS_TO_START : MAX_MISSED_BEATS;
    if (this.#missedBeats++ === 0) void this.#askForTree(worker, true);
    else if (this.#missedBeats > limit) worker.fail(new Error(`its worker has not answered for ${limit} seconds`));
  }

  async #askForTree(worker: WorkerLink, isBeat = false): Promise<void> {
    const tree = await worker.call((service) => service.query("", {})).catch(() => undefined);
    if (tree === undefined || worker !== this.#worker) return;
    this.#lastInspect = tree;
    if (!isBeat) return;
    this.#missedBeats = 0;
    if (this.#phase === "running") this.#failuresInARow = 0;
  }

  #replayLog(worker: WorkerLink): void {
    for (const { level, text } of worker.log.take()) {
      log[level](`worker ${worker.id}: ${text}`);
      if (this.#log.push(`${level} [${worker.id}] ${text}`) > KEPT_LOG_ENTRIES) this.#log.shift();
    }
  }

  #takeDump(cause: string): ParavisorDump {
    const workers = [this.#worker, this.#successor].flatMap((worker) => worker ?? []);
    for (const worker of workers) this.#replayLog(worker);
    return (this.#dump = {
      time: new Date().toISOString(),
      cause,
      phase: this.#phase,
      inspect: this.#lastInspect,
      openRequests: this.journal.openRequests().map(({ packet }) => summarizeRequest(packet)),
      log: [...this.#log],
      droppedLogEntries: workers.reduce((sum, worker) => sum + worker.log.dropped, this.#droppedLogEntries),
    });
  }
}

async function refuseUpdate(path: string): Promise<never> {
  throw new ConfigError(`the paravisor's ${path} cannot be changed`);
}
