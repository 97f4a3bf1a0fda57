// One NIC with all that is behind it. A frame from the guest passes the capture and the faults, and then goes to the stack or else to
// the switch. A frame for the guest takes the same way back.

import type { MessageInitShape } from "@bufbuild/protobuf";
import { sha256 } from "@noble/hashes/sha2.js";
import { errorMessage } from "../../base/errors.ts";
import { type Guid, guidFromBytes, parseGuid } from "../../base/guid.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { checkState } from "../../base/saved-state.ts";
import { threadTrace } from "../../base/trace.ts";
import { u24, u32 } from "../../base/wire.ts";
import type { HostNetwork } from "../../host/host.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { BROADCAST_MAC, formatIp, formatMac } from "../../net/addresses.ts";
import type { Capture } from "../../net/capture.ts";
import { describeFrame } from "../../net/describe.ts";
import { FaultyWire, type NetFaults } from "../../net/faults.ts";
import type { Frame } from "../../net/frame.ts";
import { Ethernet } from "../../net/packets.ts";
import { isWayOut, type NicConfig, spellNic, withoutNicSecrets } from "../../net/spec.ts";
import type { Clock } from "../../net/stack/clock.ts";
import { Stack } from "../../net/stack/stack.ts";
import { freeSwitchSubnet, ownSubnet, type Subnet, switchSubnet } from "../../net/stack/subnet.ts";
import { MAX_CONNECTIONS } from "../../net/stack/tcp-table.ts";
import { type Member, SwitchPort } from "../../net/switch.ts";
import type { Uplink } from "../../net/uplink.ts";
import type { VmbusServer } from "../../vmbus/server.ts";
import type { NicStatus } from "./api.ts";
import { Adapter } from "./netvsp/adapter.ts";
import type { NicState, NicStateSchema } from "./state_pb.ts";
import { uplinkFor } from "./uplinks.ts";

export { uplinkFor };

/** Hyper-V's addresses begin with 00:15:5d. */
const MAC_PREFIX = 0x15_5d * 2 ** 24;
const POLL_MS = 25;
/** How long the other machines on a switch get to answer a new one. Polls are counted, so a stall of this thread takes nothing from them. */
const ROLL_CALL_POLLS = 12;
/** A guest that sends again within this time of its last frame is in a quick exchange, in which a sleeping thread would be the slowest part. */
const EXCHANGE_MS = 0.5;
const RELEASE_PATIENCE_MS = 10_000;
const ADDRESS_PATIENCE_MS = 15_000;

/** What the NICs of a machine share. */
export interface Surroundings {
  readonly memory: GuestMemory;
  readonly bus: VmbusServer;
  readonly clock: Clock;
  readonly capture: Capture;
  readonly host: HostNetwork;
  /** The subnets of the machine's NICs. */
  subnets(): (Subnet | undefined)[];
  warn(this: void, message: string): void;
  /** Keeps this thread from sleeping for some milliseconds, if the host can spare a core for that. */
  stayAwake(ms: number): void;
}

interface Identity {
  readonly mac: number;
  readonly instanceId: Guid;
}

function hashOf(text: string): Uint8Array {
  return sha256(new TextEncoder().encode(text));
}

function identityFrom(seed: string): Identity {
  const hash = hashOf(seed);
  return { mac: MAC_PREFIX + u24.get(hash, 16, false), instanceId: guidFromBytes(hash) };
}

/** A guest can keep its address for as long as this stays the same. */
function networkOf(config: NicConfig): string {
  return isWayOut(config) ? "routed" : spellNic({ ...config, mac: undefined });
}

export class Nic {
  readonly number: number;
  readonly config: NicConfig;
  readonly stack: Stack;
  subnet: Subnet | undefined;
  readonly #around: Surroundings;
  readonly #uplink: Uplink | undefined;
  readonly #outward = new FaultyWire((frame) => this.stack.receive(frame) || this.#port?.send(frame));
  readonly #inward = new FaultyWire((frame) => this.#observe(frame, false) && this.#adapter.deliver(frame));
  readonly #counts = { framesFromGuest: 0, bytesFromGuest: 0, framesToGuest: 0, bytesToGuest: 0 };
  #adapter: Adapter;
  #port: SwitchPort | undefined;
  #faults: NetFaults = {};
  #since = Date.now();
  /** What a restored NIC has yet to act on. */
  #saved: NicState | undefined;
  /** Resolves when the present adapter is on the bus. */
  #plugged: Promise<unknown> = Promise.resolve();
  #isClosed = false;
  #lastSentAt = -Infinity;

  /** A new NIC's addresses follow from `origin`, if that is text. Nothing outside of the machine is touched before `join`. */
  constructor(number: number, config: NicConfig, around: Surroundings, origin: string | NicState) {
    [this.number, this.config, this.#around] = [number, config, around];
    this.#uplink = uplinkFor(config, around.host, around.warn);
    const read = { mac: () => this.#adapter.mac, mtu: () => this.#adapter.mtu };
    const nic = {
      get mac() {
        return read.mac();
      },
      get mtu() {
        return read.mtu();
      },
      deliver: (frame: Frame) => this.#inward.send(frame),
    };
    this.stack = new Stack({ nic, clock: around.clock, uplink: this.#uplink, subnet: () => this.subnet, onForbidden: around.warn });
    if (typeof origin === "string") {
      const identity = identityFrom(`${origin} ${number}`);
      this.#adapter = this.#newAdapter({ ...identity, mac: config.mac ?? identity.mac }, true);
      this.subnet = this.#chooseSubnet();
    } else {
      this.#adapter = this.#restore(origin);
    }
    around.bus.offer(this.#adapter);
  }

  /** Joins the switch, if there is one. A restored NIC also tells its guest what has changed. */
  join(isMoved = false): void {
    const saved = this.#saved;
    this.#saved = undefined;
    if (saved && isMoved) this.#since = saved.since;
    for (const bytes of saved?.resets ?? []) this.#inward.send({ bytes });
    const mac = this.config.mac ?? this.#adapter.permanentMac;
    if (saved && (saved.network !== networkOf(this.config) || mac !== this.#adapter.permanentMac)) {
      this.subnet = undefined;
      this.subnet = this.#chooseSubnet();
      this.#replug(mac);
    }
    if (this.config.kind !== "switch") return;
    this.#port ??= new SwitchPort(this.config.place, {
      member: () => ({ mac: this.#adapter.permanentMac, address: this.subnet?.guest, since: this.#since }),
      receive: (frame) => this.#inward.send(frame),
      clashes: (other) => this.#giveWayTo(other),
    });
  }

  leave(): void {
    this.#port?.leave();
    this.#port = undefined;
  }

  /** Waits until the guest answers at the address that DHCP has for it, or until it seems that the guest asks for none. */
  async whenAddressed(): Promise<void> {
    let polls = 0;
    if (this.#port) await this.#waitUntil(() => ++polls > ROLL_CALL_POLLS, Infinity);
    await this.#waitUntil(() => !this.subnet || !this.#adapter.isUp || this.stack.checkAddress(), ADDRESS_PATIENCE_MS);
  }

  setLink(isUp: boolean): void {
    this.#adapter.setLink(isUp);
  }

  setFaults(faults: NetFaults): void {
    this.#faults = faults;
    for (const wire of [this.#outward, this.#inward]) wire.setFaults(faults);
  }

  /** The guest has ended, or is about to boot again. */
  endConnections(reason: Error): void {
    this.stack.endAll(reason);
    for (const wire of [this.#outward, this.#inward]) wire.clear();
  }

  close(reason: Error): void {
    this.#isClosed = true;
    this.leave();
    this.endConnections(reason);
    this.#uplink?.close?.();
  }

  /** Resolves when the guest has let go of the NIC, or at once if the guest is paused. */
  unplug(): Promise<void> {
    void this.#around.bus.rescind(this.#adapter);
    return this.#whenReleased(this.#adapter);
  }

  status(): NicStatus {
    const { leased, seen } = this.stack.whereabouts;
    const address = leased ?? seen;
    return {
      nic: this.number,
      net: withoutNicSecrets(spellNic(this.config)),
      mac: formatMac(this.#adapter.mac),
      address: address === undefined ? undefined : formatIp(address),
      isUp: this.#adapter.isUp,
      faults: this.#faults,
      neighbours: this.#port?.members.map((other) => ({
        mac: formatMac(other.mac),
        address: other.address === undefined ? undefined : formatIp(other.address),
      })),
    };
  }

  save(): MessageInitShape<typeof NicStateSchema> {
    const { permanentMac, offer, isUp } = this.#adapter;
    const { whereabouts, hasOffered, names } = this.stack;
    return {
      number: this.number,
      mac: BigInt(permanentMac),
      instanceId: offer.instanceId,
      isDown: !isUp,
      network: networkOf(this.config),
      subnet: this.subnet,
      since: this.#since,
      hasOffered,
      leasedAddress: whereabouts.leased,
      seenAddress: whereabouts.seen,
      names: names.save(),
      resets: this.stack.resets(),
    };
  }

  inspect() {
    const { net, mac, address, isUp } = this.status();
    return {
      net,
      mac,
      address,
      isUp,
      ...this.#counts,
      framesLostToFaults: this.#outward.dropped + this.#inward.dropped,
      framesLostToSwitch: this.#port?.dropped,
      adapter: this.#adapter,
      stack: this.stack,
    } satisfies InspectNode;
  }

  #restore(saved: NicState): Adapter {
    const { mac, subnet, resets, since } = saved;
    checkState(mac < BROADCAST_MAC && Number.isFinite(since), "a NIC's address");
    checkState(!subnet || (subnet.prefix > 0 && subnet.prefix < 32), "a NIC's subnet");
    checkState(resets.length <= MAX_CONNECTIONS && resets.every(({ length }) => length >= Ethernet.size), "a NIC's connections");
    this.#saved = saved;
    this.subnet = subnet;
    this.stack.names.restore(saved.names);
    this.stack.hasOffered = saved.hasOffered;
    this.stack.whereabouts = { leased: saved.leasedAddress, seen: saved.seenAddress };
    return this.#newAdapter({ mac: Number(mac), instanceId: parseGuid(saved.instanceId) }, !saved.isDown);
  }

  #newAdapter(identity: Identity, isUp: boolean): Adapter {
    const { memory, bus, clock } = this.#around;
    return new Adapter({ ...identity, memory, bus, clock, isUp, transmit: (frame) => this.#transmit(frame) });
  }

  #transmit(frame: Frame): void {
    const now = this.#around.clock.now();
    if (now - this.#lastSentAt < EXCHANGE_MS) this.#around.stayAwake(EXCHANGE_MS);
    this.#lastSentAt = now;
    if (this.#observe(frame, true)) this.#outward.send(frame);
  }

  #chooseSubnet(): Subnet | undefined {
    const { kind, place, ip } = this.config;
    if (ip) return ip === "none" ? undefined : switchSubnet(ip.address, ip.prefix);
    if (kind === "switch") {
      const taken = this.#port?.members.map(({ address }) => address) ?? [];
      return freeSwitchSubnet(u32.get(hashOf(place), 0, false), taken);
    }
    const used = this.#around.subnets().map((subnet) => subnet?.host);
    for (let number = 0; ; number++) if (!used.includes(ownSubnet(number, false).host)) return ownSubnet(number, isWayOut(this.config));
  }

  /** Counts and records a frame at the guest's end of the cable. Returns false if the cable is pulled. */
  #observe(frame: Frame, isFromGuest: boolean): boolean {
    if (!this.#adapter.isUp) return false;
    this.#counts[isFromGuest ? "framesFromGuest" : "framesToGuest"]++;
    this.#counts[isFromGuest ? "bytesFromGuest" : "bytesToGuest"] += frame.bytes.length;
    this.#around.capture.add(frame, this.number, isFromGuest);
    if (!threadTrace.enabled) return true;
    const { protocol, source, target, detail } = describeFrame(frame.bytes);
    threadTrace.record({ category: "net", name: protocol, detail: `NIC ${this.number}, ${source} to ${target}, ${detail}` });
    return true;
  }

  /** A second copy of a snapshot has the first one's addresses. It gets others, unless the user has chosen them. */
  #giveWayTo(other: Member): void {
    const { mac, ip, place } = this.config;
    const [hasSameMac, hasSameIp] = [other.mac === this.#adapter.permanentMac, other.address === this.subnet?.guest && this.subnet];
    if ((hasSameMac && mac) || (hasSameIp && ip)) {
      const address = hasSameMac && mac ? formatMac(mac) : formatIp(other.address!);
      return this.#around.warn(`another machine on the switch ${place} has the address ${address} too`);
    }
    if (hasSameIp) this.subnet = this.#chooseSubnet();
    if (hasSameIp && !this.subnet) this.#around.warn(`the switch ${place} has no address left for this machine`);
    if (hasSameMac || this.stack.hasOffered) this.#replug(hasSameMac ? undefined : this.#adapter.permanentMac);
    this.#port!.announce();
  }

  /** Takes the NIC out and puts another in. That is the one way to make any guest take a new address at once. */
  #replug(mac: number | undefined): void {
    const identity = identityFrom(crypto.randomUUID());
    const old = this.#adapter;
    const unplugged = this.#around.bus.rescind(old).then(() => this.#whenReleased(old));
    const adapter = (this.#adapter = this.#newAdapter({ ...identity, mac: mac ?? identity.mac }, this.#adapter.isUp));
    this.stack.forgetGuest(new Error("the guest has been given another address"));
    this.#plugged = Promise.all([this.#plugged, unplugged])
      .then(() => this.#adapter === adapter && !this.#isClosed && this.#around.bus.offer(adapter))
      .catch((error: unknown) => this.#around.warn(errorMessage(error)));
  }

  /** A guest frees a NIC's name when it lets go of the NIC. */
  #whenReleased(adapter: Adapter): Promise<void> {
    return this.#waitUntil(() => !this.#around.bus.has(adapter), RELEASE_PATIENCE_MS);
  }

  /** It gives up at once on a guest that is not running. */
  async #waitUntil(isDone: () => boolean, patienceMs: number): Promise<void> {
    const { clock } = this.#around;
    for (const deadline = clock.now() + patienceMs; !isDone() && clock.isRunning && clock.now() < deadline;) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }
}
