import { ConfigError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { formatExactSize, PAGE_SIZE } from "../../base/size.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { reportedBytes } from "../../memory/discard.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { surveyRam } from "../../memory/usage.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, Offer, VmbusDevice } from "../../vmbus/device.ts";
import type { Device, MachineControls } from "../device.ts";
import { PATIENCE_SECONDS } from "../integration/service.ts";
import { Ticker } from "../integration/ticker.ts";
import { Ledger } from "./ledger.ts";
import { MIN_TARGET } from "./module.ts";
import { spellVersion } from "./protocol.ts";
import { Session } from "./session.ts";
import { BalloonStateSchema } from "./state_pb.ts";
import { balloonDecoder } from "./trace.ts";

interface Caller {
  resolve(size: number): void;
  reject(error: Error): void;
}

/** Hyper-V's dynamic memory. It brings the guest's memory to the size that the user asks for, with the balloon and by adding pages. */
export class Balloon implements VmbusDevice, Device {
  readonly offer: Offer = {
    name: "dynamic memory",
    classId: "525074dc-8985-46e2-8057-a307dc18a502",
    instanceId: "7ab7150e-1c05-4c0d-9d15-3f8a6b21c4e0",
  };
  readonly decoder = balloonDecoder;
  readonly #memory: GuestMemory;
  readonly #machine: Pick<MachineControls, "checkAlive">;
  readonly #ledger: Ledger;
  readonly #ticker = new Ticker((seconds) => this.#elapse(seconds));
  readonly #callers: Caller[] = [];
  #session: Session | undefined;
  /** In pages. */
  #target: number | undefined;
  /** False once the guest has reached the target, or has come as near as it will. */
  #pursuing = false;
  /** Whether the target has changed since the present request was made, so that a refusal of that says nothing about the target. */
  #isTargetNew = false;
  #silentSeconds = 0;
  #badMessages = 0;

  constructor(memory: GuestMemory, layout: Pick<MemoryLayout, "ramSize" | "hotAddRange">, machine: Pick<MachineControls, "checkAlive">) {
    this.#memory = memory;
    this.#machine = machine;
    this.#ledger = new Ledger(memory, layout);
  }

  /** Resolves to the guest's size, once that is as near to the latest target as the guest allows. */
  async setTarget(bytes: number): Promise<number> {
    this.#machine.checkAlive("change the memory of");
    const [size, maximum] = [formatExactSize(bytes), this.#ledger.maximum * PAGE_SIZE];
    if (bytes < MIN_TARGET) throw new ConfigError(`${size} of memory is too little: the minimum is ${formatExactSize(MIN_TARGET)}`);
    if (bytes > maximum) {
      throw new ConfigError(
        `${size} of memory is more than this machine's maximum, ${formatExactSize(maximum)}: start it with a larger maxMemory`,
      );
    }
    this.#target = Math.ceil(bytes / PAGE_SIZE);
    this.#pursuing = this.#isTargetNew = true;
    this.#silentSeconds = 0;
    const reached = new Promise<number>((resolve, reject) => this.#callers.push({ resolve, reject }));
    this.#advance();
    return reached;
  }

  open(channel: Channel, saved?: Uint8Array): ChannelHandler {
    const session = new Session(channel, this.#ledger, (isExhausted) => {
      this.#silentSeconds = 0;
      if (isExhausted && !this.#isTargetNew) this.#stop();
    });
    if (saved) session.restore(saved);
    this.#session = session;
    return {
      poll: () => {
        this.#badMessages += session.read();
        this.#advance();
      },
      save: () => session.save(),
      close: () => {
        session.close();
        this.#session = undefined;
        this.#abandon("the guest has closed its dynamic memory driver");
      },
    };
  }

  setRunning(running: boolean): void {
    this.#ticker.setRunning(running);
  }

  beforeBoot(): void {
    this.#ledger.removeAdded();
  }

  reset(): void {
    this.#abandon("the guest ended or restarted before it answered");
  }

  flush(): void {
    this.reset();
  }

  close(): void {
    this.setRunning(false);
  }

  save(): Uint8Array {
    return encodeState(BalloonStateSchema, { target: this.#target, pursuing: this.#pursuing, added: this.#ledger.added });
  }

  restore(state: Uint8Array): void {
    const { target, pursuing, added } = decodeState(BalloonStateSchema, state);
    const { initial, maximum } = this.#ledger;
    checkState(initial + added <= maximum && (target === undefined ? !pursuing : target <= maximum), "the size of dynamic memory");
    [this.#target, this.#pursuing, this.#ledger.added] = [target, pursuing, added];
    this.#isTargetNew = true;
  }

  /** Sizes are in bytes. */
  inspect() {
    const [ledger, session] = [this.#ledger, this.#session];
    const report = session?.report;
    return {
      state: session?.state ?? "closed",
      version: session?.connected ? spellVersion(session.version) : undefined,
      size: ledger.size * PAGE_SIZE,
      target: this.#target && this.#target * PAGE_SIZE,
      maximum: ledger.maximum * PAGE_SIZE,
      ballooned: ledger.ballooned * PAGE_SIZE,
      added: ledger.added * PAGE_SIZE,
      available: report && report.available * PAGE_SIZE,
      demand: report && report.demand * PAGE_SIZE,
      pressure: report && Math.round((100 * report.demand) / Math.max(ledger.size, 1)),
      reportedFree: reportedBytes(this.#memory),
      badMessages: this.#badMessages,
      withheld: () => surveyRam(this.#memory.shared, (_, page) => ledger.isWithheld(page)),
    } satisfies InspectNode;
  }

  #advance(): void {
    if (!this.#pursuing || this.#session?.state !== "ready") return;
    this.#isTargetNew = false;
    if (!this.#session.stepTowards(this.#target!)) this.#stop();
  }

  #stop(): void {
    this.#pursuing = false;
    for (const { resolve } of this.#callers.splice(0)) resolve(this.#ledger.size * PAGE_SIZE);
  }

  #abandon(reason: string): void {
    this.#target = undefined;
    this.#pursuing = false;
    for (const { reject } of this.#callers.splice(0)) reject(new Error(reason));
  }

  #elapse(seconds: number): void {
    if (!this.#pursuing || (this.#silentSeconds += seconds) < PATIENCE_SECONDS) return;
    const advice = this.#session?.connected ? "" : ": it needs the hv_balloon driver";
    this.#abandon(`the guest's dynamic memory has not answered in ${PATIENCE_SECONDS} seconds${advice}`);
  }
}
