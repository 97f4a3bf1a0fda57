import { GuestError } from "../../base/errors.ts";
import { hex, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import type { Claim, MmioDevice } from "../../hv/io-bus.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler } from "../../vmbus/device.ts";
import { COMPLETION_REQUESTED, PacketType } from "../../vmbus/protocol.ts";
import type { Packet } from "../../vmbus/ring.ts";
import { NO_CLASS } from "./config-space.ts";
import { claimForGuest, type Endpoint } from "./endpoint.ts";
import type { PciPlatform } from "./function.ts";
import * as wire from "./protocol.ts";
import { MessageType, SLOT, Status, Version, WINDOW_CONFIG, WINDOW_SIZE } from "./protocol.ts";
import { SessionStateSchema } from "./state_pb.ts";
import { MESSAGE_ADDRESS, type Target } from "./targets.ts";

const log = logger("pci");

const VERSIONS: readonly number[] = Object.values(Version);
/** One request has at most two packets in reply, and the host may add a request to eject. */
const MAX_WAITING = 3;
const MAX_PAYLOAD = 64;
const NOTHING_THERE = 0xffff_ffff_ffff_ffffn;
const SUCCESS = wire.Reply.encode({ status: Status.SUCCESS });

export interface SessionHost {
  readonly platform: PciPlatform;
  readonly endpoint: Endpoint;
  /** The guest names the function's slot after this. */
  readonly serial: number;
  readonly counts: { badRequests: number };
}

function checkSlot(payload: Uint8Array): void {
  const { slot } = wire.SlotMessage.read(payload);
  if (slot !== SLOT) throw new GuestError(`the PCI bus has nothing in slot ${slot}`);
}

/** Of several processors, the first gets the interrupt. */
function parseInterrupt(type: number, payload: Uint8Array): Target & { count: number } {
  if (type !== MessageType.CREATE_INTERRUPT) {
    return (type === MessageType.CREATE_INTERRUPT_2 ? wire.CreateInterrupt2 : wire.CreateInterrupt3).read(payload);
  }
  const { vector, count, vps } = wire.CreateInterrupt.read(payload);
  const low = Number(BigInt.asIntN(32, vps));
  return { vector, count, vp: low === 0 ? 32 : 31 - Math.clz32(low & -low) };
}

/** One opening of a bus's channel. It is also the window through which the guest reaches the configuration space. */
export class Session implements ChannelHandler, MmioDevice {
  readonly #host: SessionHost;
  readonly #channel: Channel;
  /** Packets that wait for room in the ring. No request is read meanwhile, which bounds them. */
  readonly #outbox: { transactionId?: bigint; payload: Uint8Array }[] = [];
  #version = 0;
  #window: { address: number; claim: Claim } | undefined;
  #selectedSlot = 0;
  /** Whether the guest has given the function its resources. Until then, it would ignore a request to eject. */
  #assigned = false;
  #ejection: { asked: boolean; done(): void } | undefined;
  #closed = false;

  constructor(host: SessionHost, channel: Channel, saved: Uint8Array | undefined) {
    this.#host = host;
    this.#channel = channel;
    if (saved) this.#restore(saved);
  }

  poll(): void {
    while (this.#flush()) {
      const packet = this.#channel.receive();
      if (!packet) return;
      this.#handle(packet);
    }
  }

  /** Asks the guest to let go of the function. `done` is called when it has, or when the channel closes. */
  eject(done: () => void): void {
    if (this.#closed || this.#channel.failed) return done();
    this.#ejection = { asked: false, done };
    this.#askToEject();
    this.poll();
  }

  read(offset: number, size: number): bigint {
    if (offset < WINDOW_CONFIG) return offset === 0 ? BigInt(this.#selectedSlot) : 0n;
    return this.#selectedSlot === SLOT ? this.#host.endpoint.config.read(offset - WINDOW_CONFIG, size) : NOTHING_THERE;
  }

  write(offset: number, value: bigint, size: number): void | Promise<void> {
    if (offset === 0) this.#selectedSlot = Number(BigInt.asUintN(32, value));
    else if (offset >= WINDOW_CONFIG && this.#selectedSlot === SLOT)
      return this.#host.endpoint.writeConfig(offset - WINDOW_CONFIG, value, size);
  }

  close(): void | Promise<void> {
    const { endpoint } = this.#host;
    this.#closed = true;
    this.#moveWindow(undefined);
    this.#ejection?.done();
    endpoint.targets.clear();
    return endpoint.reset();
  }

  save(): Uint8Array {
    const { endpoint } = this.#host;
    return encodeState(SessionStateSchema, {
      version: this.#version,
      window: this.#window && BigInt(this.#window.address),
      selectedSlot: this.#selectedSlot,
      assigned: this.#assigned,
      outbox: this.#outbox,
      targets: endpoint.targets.save(),
      ...endpoint.save(),
    });
  }

  inspect() {
    const state = this.#closed ? "closed" : this.#ejection ? "ejecting" : this.#assigned ? "in use" : "open";
    const version = this.#version ? `${this.#version >>> 16}.${this.#version & 0xffff}` : undefined;
    return { state, version, window: this.#window && hex(this.#window.address) } satisfies InspectNode;
  }

  #restore(saved: Uint8Array): void {
    const state = decodeState(SessionStateSchema, saved);
    const { version, window, outbox } = state;
    checkState(version === 0 || VERSIONS.includes(version), "the version of a PCI bus");
    checkState(outbox.length <= MAX_WAITING && outbox.every(({ payload }) => payload.length <= MAX_PAYLOAD), "a PCI bus's packets");
    checkState(window === undefined || this.#moveWindow(Number(window)), "the window of a PCI bus");
    this.#version = version;
    this.#selectedSlot = state.selectedSlot;
    this.#assigned = state.assigned;
    this.#outbox.push(...outbox);
    this.#host.endpoint.restore(state);
  }

  #flush(): boolean {
    for (let packet = this.#outbox[0]; packet; packet = this.#outbox[0]) {
      const { transactionId, payload } = packet;
      const type = transactionId === undefined ? PacketType.IN_BAND : PacketType.COMPLETION;
      if (!this.#channel.send({ type, transactionId, payload })) return false;
      this.#outbox.shift();
    }
    return true;
  }

  #handle({ type, flags, transactionId, payload }: Packet): void {
    let reply: Uint8Array;
    try {
      if (type !== PacketType.IN_BAND) throw new GuestError(`a packet of type ${type} is not a PCI request`);
      reply = this.#answer(payload) ?? SUCCESS;
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      this.#host.counts.badRequests++;
      log.warn(error.message);
      // Linux reads the status only from a reply that is as long as a good one, and that to the query for requirements is the longest.
      reply = wire.RequirementsReply.encode({ status: Status.UNSUCCESSFUL });
    }
    if (flags & COMPLETION_REQUESTED) this.#outbox.push({ transactionId, payload: reply });
    this.#askToEject();
  }

  /** Returns the reply, unless that is a plain success. */
  #answer(payload: Uint8Array): Uint8Array | void {
    const { endpoint } = this.#host;
    const { type } = wire.Header.read(payload);
    if (type === MessageType.QUERY_PROTOCOL_VERSION) return this.#negotiate(wire.VersionRequest.read(payload).version);
    if (this.#version === 0) throw new GuestError(`the PCI message ${hex(type)} came before a version was agreed`);
    if (type === MessageType.QUERY_BUS_RELATIONS) return void this.#outbox.push({ payload: this.#relations() });
    if (type === MessageType.BUS_D0_EXIT) return void this.#moveWindow(undefined);
    if (type === MessageType.BUS_D0_ENTRY) {
      const { window } = wire.D0Entry.read(payload);
      if (!this.#moveWindow(window)) throw new GuestError(`a PCI bus cannot have its window at ${hex(window)}`);
      return;
    }
    checkSlot(payload);
    switch (type) {
      case MessageType.QUERY_RESOURCE_REQUIREMENTS:
        return wire.RequirementsReply.encode({ bars: endpoint.config.probedBars });
      case MessageType.RESOURCES_ASSIGNED:
      case MessageType.RESOURCES_ASSIGNED_2:
      case MessageType.RESOURCES_RELEASED:
        this.#assigned = type !== MessageType.RESOURCES_RELEASED;
        return;
      case MessageType.CREATE_INTERRUPT:
      case MessageType.CREATE_INTERRUPT_2:
      case MessageType.CREATE_INTERRUPT_3: {
        const { count, ...target } = parseInterrupt(type, payload);
        if (count !== 1) throw new GuestError(`an MSI-X interrupt has one vector, not ${count}`);
        return wire.InterruptReply.encode({ count, data: endpoint.targets.create(target), address: MESSAGE_ADDRESS });
      }
      case MessageType.DELETE_INTERRUPT:
      case MessageType.DELETE_INTERRUPT_2: {
        const { address, data } = wire.DeleteInterrupt.read(payload);
        return endpoint.targets.delete(address, data);
      }
      case MessageType.EJECTION_COMPLETE:
        if (!this.#ejection?.asked) throw new GuestError("the guest has ejected a PCI device unasked");
        return this.#ejection.done();
      default:
        throw new GuestError(`the PCI message ${hex(type)} is not supported`);
    }
  }

  #negotiate(version: number): Uint8Array {
    if (!VERSIONS.includes(version)) return wire.VersionReply.encode({ status: Status.REVISION_MISMATCH, version });
    this.#version = version;
    return wire.VersionReply.encode({ version });
  }

  #relations(): Uint8Array {
    const { endpoint, serial } = this.#host;
    const { description } = endpoint.function;
    const entry = { ...description, classCode: description.classCode ?? NO_CLASS, count: 1, slot: SLOT, serial };
    if (this.#version < Version.V1_3) return wire.Relations.encode({ type: MessageType.BUS_RELATIONS, ...entry });
    return wire.Relations2.encode({ type: MessageType.BUS_RELATIONS_2, ...entry });
  }

  #askToEject(): void {
    if (this.#ejection?.asked !== false || !this.#assigned) return;
    this.#ejection.asked = true;
    this.#outbox.push({ payload: wire.SlotMessage.encode({ type: MessageType.EJECT, slot: SLOT }) });
  }

  /** Returns whether the window now answers. */
  #moveWindow(address: number | undefined): boolean {
    this.#window?.claim.close();
    this.#window = undefined;
    if (address === undefined || address % PAGE_SIZE !== 0) return false;
    const claim = claimForGuest(this.#host.platform, address, WINDOW_SIZE, this);
    this.#window = claim && { address, claim };
    return claim !== undefined;
  }
}
