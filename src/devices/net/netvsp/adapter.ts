import type { Guid } from "../../../base/guid.ts";
import { hex, type InspectNode } from "../../../base/inspect.ts";
import { nameIn } from "../../../base/trace.ts";
import { array, struct, u32 } from "../../../base/wire.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import type { Frame } from "../../../net/frame.ts";
import { Ethernet } from "../../../net/packets.ts";
import type { Clock } from "../../../net/stack/clock.ts";
import type { GuestSide } from "../../../net/stack/link.ts";
import type { Channel } from "../../../vmbus/channel.ts";
import type { Bus, ChannelHandler, ChannelPlace, Offer, PacketDecoder } from "../../../vmbus/device.ts";
import { CLASS_ID, NO_SECTION, Nvsp, NvspHeader, NvspStatus, RndisCarrier, RndisChannel } from "./protocol.ts";
import { type Card, DEFAULT_MTU, Session } from "./session.ts";

const FirstWords = struct("NVSP message", { words: array(u32, 2) });
const InitComplete = struct("NVSP init completion", { type: u32, version: u32, maxChainedPages: u32, status: u32 });

const DECODER: PacketDecoder = {
  request(payload, direction) {
    const [type = 0, first = 0] = FirstWords.read(payload).words;
    const label = { category: "net", name: `NVSP ${nameIn(Nvsp, type) ?? type}` };
    if (type === Nvsp.INIT) return { ...label, detail: `version ${hex(first)}` };
    if (type === Nvsp.NDIS_CONFIG) return { ...label, detail: `MTU ${first - Ethernet.size}` };
    if (type !== Nvsp.RNDIS_PACKET) return { ...label, detail: "" };
    const { channel, section, size } = RndisCarrier.read(payload);
    const kind = `${channel === RndisChannel.DATA ? "frames" : "control"} ${direction === "sent" ? "to" : "from"} the guest`;
    return { ...label, detail: section === NO_SECTION ? kind : `${kind}, ${size} bytes in send section ${section}` };
  },
  completion(payload) {
    if (payload.length === 0) return "ok";
    const status =
      NvspHeader.read(payload).type === Nvsp.INIT_COMPLETE ? InitComplete.read(payload).status : FirstWords.read(payload).words[1]!;
    return status === NvspStatus.SUCCESS ? "ok" : (nameIn(NvspStatus, status) ?? `status ${status}`);
  },
};

export interface AdapterParts {
  readonly memory: GuestMemory;
  readonly bus: Bus;
  readonly clock: Clock;
  readonly mac: number;
  readonly instanceId: Guid;
  readonly isUp: boolean;
  transmit(this: void, frame: Frame): void;
}

/** netvsp, the host's end of Hyper-V's NIC, as a device on VMBus. */
export class Adapter implements Card, GuestSide {
  readonly offer: Offer;
  readonly decoder = DECODER;
  readonly awaitsRelease = true;
  readonly memory: GuestMemory;
  readonly bus: Bus;
  readonly clock: Clock;
  readonly permanentMac: number;
  readonly transmit: (frame: Frame) => void;
  readonly counts = { badRequests: 0, droppedFrames: 0 };
  isUp: boolean;
  #session: Session | undefined;

  constructor({ memory, bus, clock, mac, instanceId, isUp, transmit }: AdapterParts) {
    this.offer = { name: "netvsp", classId: CLASS_ID, instanceId };
    [this.memory, this.bus, this.clock, this.permanentMac, this.isUp, this.transmit] = [memory, bus, clock, mac, isUp, transmit];
  }

  /** The address that the guest uses, which it may have chosen itself. */
  get mac(): number {
    return this.#session?.control.mac ?? this.permanentMac;
  }

  get mtu(): number {
    return this.#session ? this.#session.frameSize - Ethernet.size : DEFAULT_MTU;
  }

  open(channel: Channel, saved: Uint8Array | undefined, place: ChannelPlace): ChannelHandler {
    const session = (this.#session = new Session(this, channel, place, saved));
    return {
      poll: () => session.poll(),
      save: () => session.save(),
      leave: () => session.leave(),
      close: () => {
        this.#session = undefined;
        session.close();
      },
    };
  }

  /** The frame is dropped if the guest has no driver. */
  deliver(frame: Frame): void {
    this.#session?.deliver(frame);
  }

  setLink(isUp: boolean): void {
    if (isUp === this.isUp) return;
    this.isUp = isUp;
    this.#session?.linkChanged();
  }

  inspect() {
    return { ...this.counts, driver: this.#session } satisfies InspectNode;
  }
}
