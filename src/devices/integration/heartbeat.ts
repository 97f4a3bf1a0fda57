import type { InspectNode } from "../../base/inspect.ts";
import { Heartbeat as Message, MessageType } from "./protocol.ts";
import { Service } from "./service.ts";

/**
 * - `no-contact`: the guest has no heartbeat driver, or has not loaded it yet.
 * - `lost`: the driver is there, and has stopped answering.
 */
export type GuestHealth = "no-contact" | "ok" | "lost";

export const LOST_AFTER_SECONDS = 10;

/** Asks the guest's kernel, again and again, to add one to a number. */
export class Heartbeat {
  readonly service = new Service({
    name: "heartbeat",
    classId: "57164f39-9115-4e78-ab55-382f3bd5422d",
    instanceId: "7ab7150e-1c01-4c0d-9d15-3f8a6b21c4e0",
    messageType: MessageType.HEARTBEAT,
    versions: [
      { major: 1, minor: 0 },
      { major: 3, minor: 0 },
    ],
    needs: "the hv_utils driver",
  });
  #sequence = 0n;
  #beats = 0;
  #silentSeconds = 0;

  constructor() {
    this.service.onConnect = () => void (this.#silentSeconds = 0);
  }

  get health(): GuestHealth {
    if (!this.service.connected) return "no-contact";
    return this.#silentSeconds > LOST_AFTER_SECONDS ? "lost" : "ok";
  }

  elapse(seconds: number): void {
    this.#silentSeconds += seconds;
    // A failed heartbeat is ignored here, because it counts as a missed one.
    if (this.service.idle) this.#beat().catch(() => undefined);
  }

  inspect(): InspectNode {
    return { health: this.health, beats: this.#beats, ...this.service.inspect() };
  }

  async #beat(): Promise<void> {
    const sequence = (this.#sequence += 2n);
    const { body } = await this.service.request(Message.encode({ sequence }));
    if (Message.read(body).sequence !== sequence + 1n) return;
    this.#beats++;
    this.#silentSeconds = 0;
  }
}
