import { hex, type InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import type { VmbusDevice } from "../../vmbus/device.ts";
import { Heartbeat } from "./heartbeat.ts";
import { Kvp, MAX_PAIRS } from "./kvp.ts";
import { MessageType, Shutdown, ShutdownFlags, Status } from "./protocol.ts";
import { Service } from "./service.ts";
import { IntegrationStateSchema } from "./state_pb.ts";
import { Ticker } from "./ticker.ts";
import { type Clocks, TimeSync } from "./time-sync.ts";

/** The shutdown, heartbeat, time sync and key-value services. Their timers run only while the guest does. */
export class IntegrationServices {
  readonly kvp = new Kvp();
  readonly timeSync: TimeSync;
  readonly heartbeat = new Heartbeat();
  readonly #shutdown = new Service({
    name: "shutdown",
    classId: "0e0b6031-5213-4934-818b-38d90ced39db",
    instanceId: "7ab7150e-1c03-4c0d-9d15-3f8a6b21c4e0",
    messageType: MessageType.SHUTDOWN,
    versions: [0, 1, 2].map((minor) => ({ major: 3, minor })),
    needs: "the hv_utils driver",
  });
  readonly #services: readonly Service[];
  readonly #ticker = new Ticker((seconds) => this.#elapse(seconds));

  constructor(clocks: Clocks) {
    this.timeSync = new TimeSync(clocks);
    this.#services = [this.#shutdown, this.heartbeat.service, this.timeSync.service, this.kvp.service];
  }

  get devices(): readonly VmbusDevice[] {
    return this.#services;
  }

  /** Whether the guest's driver is there to take a request. */
  get canShutDown(): boolean {
    return this.#shutdown.connected;
  }

  setRunning(running: boolean): void {
    this.#ticker.setRunning(running);
  }

  reset(): void {
    for (const service of this.#services) service.cancel("the guest ended or restarted before it answered");
  }

  flush(): void {
    this.reset();
  }

  close(): void {
    this.setRunning(false);
  }

  save(): Uint8Array {
    return encodeState(IntegrationStateSchema, { hostPairs: [...this.kvp.hostPairs].map(([key, value]) => ({ key, value })) });
  }

  restore(state: Uint8Array): void {
    const { hostPairs } = decodeState(IntegrationStateSchema, state);
    checkState(hostPairs.length <= MAX_PAIRS, "the number of key-value pairs");
    for (const { key, value } of hostPairs) this.kvp.hostPairs.set(key, value);
  }

  /** Resolves when the guest has agreed to the request. The shutdown or restart itself comes later. */
  async requestShutdown(restart: boolean): Promise<void> {
    const flags = restart ? ShutdownFlags.RESTART : ShutdownFlags.POWER_OFF;
    const { status } = await this.#shutdown.request(Shutdown.encode({ flags }));
    if (status === Status.OK) return;
    throw new Error(`the guest refused to ${restart ? "restart" : "shut down"}, with status ${hex(status)}`);
  }

  inspect(): InspectNode {
    return { shutdown: this.#shutdown, heartbeat: this.heartbeat, timeSync: this.timeSync, kvp: this.kvp };
  }

  #elapse(seconds: number): void {
    for (const part of [...this.#services, this.heartbeat, this.timeSync, this.kvp]) part.elapse(seconds);
  }
}
