import { PARAVISOR_SUMMARY } from "../../abi/select.ts";
import { Doorbell, type Select } from "../../base/select.ts";
import { restoreUnits, saveUnits } from "../storage/scsi/saved-units.ts";
import type { StorageController } from "../storage/storvsp/controller.ts";
import type { StorageSession } from "../storage/storvsp/session.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { DirectSynic } from "../../vmbus/direct-synic.ts";
import { SYNIC_MESSAGE_TYPE } from "../../vmbus/protocol.ts";
import { VmbusServer } from "../../vmbus/server.ts";
import { HOST_SIGNALLED, PARAVISOR_SIGNALLED } from "../../paravisor/layout.ts";

/** The second VMBus, on which the host's storage controller is offered to the paravisor. */
export class HostBus {
  readonly controller: StorageController;
  readonly #synic = new DirectSynic();
  readonly #server: VmbusServer;
  readonly #doorbell: Doorbell;
  readonly #select: Select;
  #port: MessagePort | undefined;
  #session: StorageSession | undefined;

  /** `memory` is guest memory together with the paravisor's pool. The controller must use the same. */
  constructor(controller: StorageController, memory: GuestMemory, select: Select) {
    this.controller = controller;
    this.#doorbell = new Doorbell(memory.shared, PARAVISOR_SUMMARY);
    this.#select = select;
    this.#server = new VmbusServer({ memory, synic: this.#synic });
    this.#server.offer({
      offer: controller.offer,
      decoder: controller.decoder,
      open: (channel) => (this.#session = controller.open(channel)),
    });
    select.register(PARAVISOR_SIGNALLED, () => this.#synic.signal());
  }

  /** LUNs whose disk was removed, and which the paravisor has not looked at since. */
  get retiredLuns(): number[] {
    return this.#session?.retiredLuns ?? [];
  }

  /** Makes the worker behind this port the bus's client, in place of any earlier one. */
  listenTo(port: MessagePort): void {
    if (this.#port) this.#port.onmessage = null;
    this.#port = port;
    port.onmessage = ({ data }) => {
      const [connectionId, message] = data as [number, Uint8Array];
      this.#synic.post(connectionId, SYNIC_MESSAGE_TYPE, message);
    };
    this.#synic.client = { message: (payload) => port.postMessage(payload), event: () => this.#doorbell.ring(HOST_SIGNALLED) };
  }

  /** Forgets the client. Resolves when its requests have ended. */
  reset(): Promise<void> {
    // A worker that was ended while ringing may have set the summary without waking the VMM. Later rings would not wake it either.
    this.#select.poll();
    return this.#server.reset();
  }

  /** Runs `action`, and meanwhile cuts short the waits that injected disk faults cause. */
  async withoutFaultyWaits<T>(action: () => Promise<T>): Promise<T> {
    const hurry = (): void => this.controller.luns.forEach((lun) => lun.endFaultyWaits());
    const timer = setInterval(hurry, 5);
    hurry();
    return action().finally(() => clearInterval(timer));
  }

  /** Saves the units' state, such as a drive's tray. A new worker's connection resets it, and the guest must not notice that. */
  saveUnits(): Record<number, Uint8Array> {
    return saveUnits(this.controller.luns);
  }

  restoreUnits(units: Record<number, Uint8Array>): void {
    restoreUnits(this.controller.luns, units);
  }

  inspect() {
    return this.#server.inspect();
  }
}
