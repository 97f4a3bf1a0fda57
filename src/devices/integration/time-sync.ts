import type { InspectNode } from "../../base/inspect.ts";
import { MessageType, MS_FROM_1601_TO_1970, TimeFlags, TimeV3, TimeV4 } from "./protocol.ts";
import { Service } from "./service.ts";

export interface Clocks {
  /** Milliseconds since 1970. */
  now(): number;
  /** The guest's reference counter, in units of 100 ns. */
  referenceTime(): bigint;
}

const SAMPLE_SECONDS = 6;

/** Gives the guest the host's time: as samples for its PTP clock, and as a step when it has fallen behind. */
export class TimeSync {
  readonly service = new Service({
    name: "time sync",
    classId: "9527e630-d0ae-497b-adce-e80ab0175caf",
    instanceId: "7ab7150e-1c04-4c0d-9d15-3f8a6b21c4e0",
    messageType: MessageType.TIME_SYNC,
    versions: [
      { major: 3, minor: 0 },
      { major: 4, minor: 0 },
    ],
    needs: "the hv_utils driver",
  });
  readonly #clocks: Clocks;
  #stepDue = false;
  #secondsSinceSample = 0;
  #steps = 0;

  constructor(clocks: Clocks) {
    this.#clocks = clocks;
    this.service.onConnect = () => this.step();
  }

  /** Has the guest set its date. */
  step(): void {
    this.#stepDue = true;
    this.elapse(0);
  }

  elapse(seconds: number): void {
    this.#secondsSinceSample += seconds;
    // A time sample is never queued, because it would be out of date when it was sent.
    if (!this.service.idle || !(this.#stepDue || this.#secondsSinceSample >= SAMPLE_SECONDS)) return;
    const time = {
      hostTime: BigInt(Math.round(this.#clocks.now()) + MS_FROM_1601_TO_1970) * 10_000n,
      referenceTime: this.#clocks.referenceTime(),
      flags: this.#stepDue ? TimeFlags.SYNC : TimeFlags.SAMPLE,
    };
    if (this.#stepDue) this.#steps++;
    this.#stepDue = false;
    this.#secondsSinceSample = 0;
    this.service.request((this.service.version.major >= 4 ? TimeV4 : TimeV3).encode(time)).then(
      () => this.elapse(0),
      () => undefined,
    );
  }

  inspect(): InspectNode {
    return { steps: this.#steps, ...this.service.inspect() };
  }
}
