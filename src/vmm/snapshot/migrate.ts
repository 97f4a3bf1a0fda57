// The source of a live migration.

import { errorMessage } from "../../base/errors.ts";
import { encodeState } from "../../base/saved-state.ts";
import { MiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import type { MigrationLink } from "../../state/migration-link.ts";
import { encodeRecord, type RecordBody } from "../../state/record.ts";
import { HeaderSchema } from "../../state/snapshot_pb.ts";
import { reclaimFiles } from "./at-rest.ts";
import { Capture, type Moment, type Original } from "./capture.ts";
import { describeMachine } from "./saved-config.ts";

export interface MigrationProgress {
  /** Rounds are numbered from 1. */
  round: number;
  sentBytes: number;
  /** The bytes of memory and disks that this round has yet to send. */
  pendingBytes: number;
  /** For each 2 MiB of guest memory, how many of its 512 pages are yet to be sent. */
  pendingPages: Uint16Array;
  /** The percentage of its time that the processor is losing, so that the rounds get shorter. */
  throttle: number;
}

export interface MigrationResult {
  /** For how long the guest ran on neither side. */
  blackoutMs: number;
  /** How many rounds of copying there were while the guest ran. */
  rounds: number;
  sentBytes: number;
}

/** With no more than this left to send, the guest is stopped. */
const LAST_ROUND_BYTES = 1 * MiB;
/** If a round leaves more than this fraction of its own size to send again, the processor is throttled further. */
const CONVERGENCE = 0.7;
/** The percentage of its time that the processor loses at each step of throttling. */
const THROTTLE_STEPS = [0, 50, 75, 90, 95, 99];
const MAX_ROUNDS = 30;
/** At most this many records may be on their way to the target. */
const WINDOW = 4;
const PROGRESS_INTERVAL_MS = 30;

class Migration {
  readonly #original: Original;
  readonly #link: MigrationLink;
  readonly #capture: Capture;
  readonly #onProgress: (progress: MigrationProgress) => void;
  #rounds = 0;
  #throttleStep = 0;
  #sentBytes = 0;
  #untaken = 0;
  #reported = 0;

  constructor(original: Original, link: MigrationLink, onProgress: (progress: MigrationProgress) => void) {
    this.#original = original;
    this.#link = link;
    this.#capture = new Capture(original, "migration");
    this.#onProgress = onProgress;
  }

  async run(): Promise<MigrationResult> {
    const { blueprint, partition } = this.#original;
    try {
      const { header, attachments } = await describeMachine(blueprint, this.#capture, true);
      this.#link.send({ type: "offer", header: encodeState(HeaderSchema, header), attachments });
      await this.#link.receive("ready");
      await this.#precopy();
      const stopped = performance.now();
      const handOver = this.#original.whilePaused((wasPaused) => this.#capture.finish((moment) => this.#handOver(moment, wasPaused)));
      // End the throttling, or the processor would finish its sleep before it noticed the pause.
      partition.setThrottle(0);
      const blackoutMs = (await handOver) - stopped;
      this.#report();
      return { blackoutMs, rounds: this.#rounds, sentBytes: this.#sentBytes };
    } finally {
      partition.setThrottle(0);
      this.#capture.close();
    }
  }

  async #precopy(): Promise<void> {
    const { partition } = this.#original;
    for (let previous = Infinity; this.#rounds < MAX_ROUNDS;) {
      this.#capture.collect();
      const pending = this.#capture.pendingBytes;
      if (pending <= LAST_ROUND_BYTES) return;
      if (pending > previous * CONVERGENCE) {
        if (this.#throttleStep === THROTTLE_STEPS.length - 1) return;
        partition.setThrottle(THROTTLE_STEPS[++this.#throttleStep]!);
      }
      previous = pending;
      this.#rounds++;
      this.#report();
      await partition.flushTlb();
      await this.#sendAll(this.#capture.changes());
      await this.#awaitTaken(0);
    }
  }

  /** Returns the time at which the target began to run. */
  async #handOver({ changes, state }: Moment, paused: boolean): Promise<number> {
    const { hardware } = this.#original;
    try {
      await this.#sendAll(changes);
      await hardware.each("release");
      await this.#sendAll([{ case: "state", value: { ...state, paused } }]);
      await this.#awaitTaken(0);
      await this.#link.receive("restored");
      this.#link.send({ type: "commit" });
    } catch (error) {
      this.#link.close(error);
      await reclaimFiles(hardware);
      throw error;
    }
    this.#original.retire();
    try {
      await this.#link.receive("running");
      return performance.now();
    } catch (error) {
      throw new Error(`the machine was handed over, but ${errorMessage(error)}`, { cause: error });
    } finally {
      // Requests that are still in the rings are the target's to carry out.
      await hardware.each("reset");
    }
  }

  async #sendAll(bodies: Iterable<RecordBody>): Promise<void> {
    for (const body of bodies) {
      const record = concatBytes(encodeRecord(body));
      this.#sentBytes += record.length;
      this.#link.send({ type: "record", record });
      this.#untaken++;
      if (performance.now() - this.#reported >= PROGRESS_INTERVAL_MS) this.#report();
      await this.#awaitTaken(WINDOW);
    }
  }

  async #awaitTaken(allowed: number): Promise<void> {
    for (; this.#untaken > allowed; this.#untaken--) await this.#link.receive("taken");
  }

  #report(): void {
    this.#reported = performance.now();
    this.#onProgress({
      round: this.#rounds,
      sentBytes: this.#sentBytes,
      pendingBytes: this.#capture.pendingBytes,
      pendingPages: this.#capture.pages.pendingBySpan,
      throttle: THROTTLE_STEPS[this.#throttleStep]!,
    });
  }
}

/** Sends the machine over the link. If this fails before the hand-over, the guest goes on here. */
export function migrate(
  original: Original,
  link: MigrationLink,
  onProgress: (progress: MigrationProgress) => void,
): Promise<MigrationResult> {
  return new Migration(original, link, onProgress).run();
}
