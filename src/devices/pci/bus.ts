import type { InspectNode } from "../../base/inspect.ts";
import type { Retargeting } from "../../hv/device-interrupts.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { Offer, PacketDecoder, VmbusDevice } from "../../vmbus/device.ts";
import { Endpoint } from "./endpoint.ts";
import type { PciFunction, PciPlatform } from "./function.ts";
import { PCI_CLASS_ID } from "./protocol.ts";
import { Session } from "./session.ts";
import { pciDecoder } from "./trace.ts";

/** The third group of each bus's instance ID. The second is its domain, and the guest makes the function's device ID of the two. */
const THIRD_GROUP = 0x4c0d;
const FUNCTION_BITS = 0x7;

/** A root bus with one function. A guest sizes a bus's windows only once, so each function that is added needs a bus of its own. */
export class PciBus implements VmbusDevice {
  readonly offer: Offer;
  readonly decoder: PacketDecoder;
  readonly awaitsRelease = true;
  readonly endpoint: Endpoint;
  /** The function's address, as `lspci` shows it. */
  readonly address: string;
  readonly #platform: PciPlatform;
  readonly #domain: number;
  readonly #counts = { badRequests: 0 };
  /** The latest session, which may be closed. */
  #session: Session | undefined;

  constructor(platform: PciPlatform, domain: number, device: PciFunction) {
    const digits = domain.toString(16).padStart(4, "0");
    this.#platform = platform;
    this.#domain = domain;
    this.endpoint = new Endpoint(platform, device);
    this.address = `${digits}:00:00.0`;
    this.decoder = pciDecoder(device.description.name);
    this.offer = { name: "pci", classId: PCI_CLASS_ID, instanceId: `7ab7150e-${digits}-${THIRD_GROUP.toString(16)}-8e21-5b9f03d6a7c4` };
  }

  open(channel: Channel, saved?: Uint8Array): Session {
    this.#session = new Session(
      { platform: this.#platform, endpoint: this.endpoint, serial: this.#domain, counts: this.#counts },
      channel,
      saved,
    );
    return this.#session;
  }

  /** Asks the guest to let go of the function, and calls `done` when no driver has it. */
  eject(done: () => void): void {
    if (this.#session) this.#session.eject(done);
    else done();
  }

  /** Returns whether the interrupt is one of this function's. */
  retarget({ deviceId, address, data, ...target }: Retargeting): boolean {
    return deviceId === this.#domain * 0x1_0000 + (THIRD_GROUP & ~FUNCTION_BITS) && this.endpoint.targets.retarget(address, data, target);
  }

  inspect() {
    return {
      address: this.address,
      state: "closed",
      ...this.#session?.inspect(),
      ...this.#counts,
      ...this.endpoint.inspect(),
    } satisfies InspectNode;
  }
}
