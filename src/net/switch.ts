// A switch is no more than its ports, which find each other through a `BroadcastChannel`. That reaches every thread of a process in Node,
// and every tab of a site in a browser. Each pair of ports has a further channel for its frames, so that no third one is sent a copy.

import { MiB } from "../base/size.ts";
import { isGroupMac } from "./addresses.ts";
import { FRAME_OVERHEAD } from "./faults.ts";
import type { Frame } from "./frame.ts";
import { Ethernet } from "./packets.ts";

/** Ports of another version of this protocol are on other channels. */
const CHANNEL_PREFIX = "tabvisor switch 1";
const BEAT_MS = 2000;
/** A tab that is closed says no goodbye, so a port is forgotten when it has missed this many beats. */
const MAX_MISSED_BEATS = 4;
/** A port that has this much on its way to another drops further frames for it. */
const MAX_UNTAKEN_BYTES = 8 * MiB;
const RECEIPT_BYTES = MAX_UNTAKEN_BYTES / 8;
const MAX_LEARNED_MACS = 4096;

/** What a port tells the others about its NIC. */
export interface Member {
  readonly mac: number;
  /** The address that DHCP gives the guest. */
  readonly address?: number;
  /** When the NIC joined, in milliseconds since 1970. Of two that have the same address, the earlier one keeps it. */
  readonly since: number;
}

export interface SwitchEvents {
  member(): Member;
  receive(frame: Frame): void;
  /** A port that joined earlier has the same MAC address or the same IP address. */
  clashes(other: Member): void;
}

/** A port that leaves has no member. */
interface Announcement {
  readonly id: string;
  readonly member?: Member;
}

/** The counts are totals, so a message that is lost while a channel opens does no lasting harm. */
type Parcel = { frames: Frame[]; sent: number } | { taken: number };

class Neighbour {
  member: Member;
  missedBeats = 0;
  dropped = 0;
  readonly #channel: BroadcastChannel;
  #batch: Frame[] = [];
  #sent = 0;
  #taken = 0;
  #receipted = 0;

  constructor(channel: string, member: Member, receive: (frame: Frame) => void) {
    this.member = member;
    this.#channel = new BroadcastChannel(channel);
    this.#channel.onmessage = ({ data }: MessageEvent<Parcel>) => {
      if ("taken" in data) return void (this.#taken = data.taken);
      if (data.frames.length === 0 || Math.abs(data.sent - this.#receipted) >= RECEIPT_BYTES) {
        this.#channel.postMessage({ taken: (this.#receipted = data.sent) } satisfies Parcel);
      }
      data.frames.forEach(receive);
    };
  }

  send({ bytes, offload }: Frame): void {
    if (this.#sent - this.#taken > MAX_UNTAKEN_BYTES) return void this.dropped++;
    this.#sent += bytes.length + FRAME_OVERHEAD;
    // Posting a view would copy all of its buffer.
    const own = bytes.buffer.byteLength > bytes.length + FRAME_OVERHEAD ? bytes.slice() : bytes;
    if (this.#batch.push({ bytes: own, offload }) === 1) queueMicrotask(() => this.#batch.length > 0 && this.#post());
  }

  /** Asks for a receipt if the other port has fallen behind. */
  beat(): void {
    if (this.#sent - this.#taken > RECEIPT_BYTES) this.#post();
  }

  close(): void {
    if (this.#batch.length > 0) this.#post();
    this.#channel.close();
  }

  #post(): void {
    this.#channel.postMessage({ frames: this.#batch.splice(0), sent: this.#sent } satisfies Parcel);
  }
}

export class SwitchPort {
  readonly #id = crypto.randomUUID();
  readonly #name: string;
  readonly #events: SwitchEvents;
  readonly #channel: BroadcastChannel;
  readonly #neighbours = new Map<string, Neighbour>();
  /** The port behind which each MAC address was last seen. */
  readonly #learned = new Map<number, Neighbour>();
  readonly #timer = setInterval(() => this.#beat(), BEAT_MS);

  constructor(name: string, events: SwitchEvents) {
    this.#name = `${CHANNEL_PREFIX} ${JSON.stringify(name)}`;
    this.#events = events;
    this.#channel = new BroadcastChannel(this.#name);
    this.#channel.onmessage = ({ data }: MessageEvent<Announcement>) => this.#heard(data);
    this.announce();
  }

  /** The other NICs on the switch. */
  get members(): Member[] {
    return Array.from(this.#neighbours.values(), ({ member }) => member);
  }

  get dropped(): number {
    return [...this.#neighbours.values()].reduce((sum, { dropped }) => sum + dropped, 0);
  }

  /** Call it when the NIC's addresses have changed. */
  announce(): void {
    this.#channel.postMessage({ id: this.#id, member: this.#events.member() } satisfies Announcement);
  }

  send(frame: Frame): void {
    const { source, target } = Ethernet.read(frame.bytes);
    this.#learned.delete(source);
    const known = this.#learned.get(target);
    for (const neighbour of known ? [known] : this.#neighbours.values()) neighbour.send(frame);
  }

  leave(): void {
    clearInterval(this.#timer);
    for (const id of this.#neighbours.keys()) this.#forget(id);
    this.#channel.postMessage({ id: this.#id } satisfies Announcement);
    this.#channel.close();
  }

  #heard({ id, member }: Announcement): void {
    if (!member) return this.#forget(id);
    const neighbour = this.#neighbours.get(id) ?? this.#meet(id, member);
    Object.assign(neighbour, { member, missedBeats: 0 });
    const own = this.#events.member();
    const isEarlier = member.since < own.since || (member.since === own.since && id < this.#id);
    const isAlike = member.mac === own.mac || (member.address !== undefined && member.address === own.address);
    if (isEarlier && isAlike) this.#events.clashes(member);
  }

  #meet(id: string, member: Member): Neighbour {
    const neighbour = new Neighbour(`${this.#name} ${[id, this.#id].sort().join()}`, member, (frame) => {
      this.#learn(Ethernet.read(frame.bytes).source, neighbour);
      this.#events.receive(frame);
    });
    this.#neighbours.set(id, neighbour);
    // The NIC may have come from a port that went without a goodbye.
    this.#learned.delete(member.mac);
    this.announce();
    return neighbour;
  }

  #learn(mac: number, neighbour: Neighbour): void {
    if (isGroupMac(mac)) return;
    if (this.#learned.size >= MAX_LEARNED_MACS) this.#learned.clear();
    this.#learned.set(mac, neighbour);
  }

  #forget(id: string): void {
    const gone = this.#neighbours.get(id);
    gone?.close();
    this.#neighbours.delete(id);
    for (const [mac, neighbour] of this.#learned) if (neighbour === gone) this.#learned.delete(mac);
  }

  #beat(): void {
    this.announce();
    for (const [id, neighbour] of this.#neighbours) {
      if (++neighbour.missedBeats > MAX_MISSED_BEATS) this.#forget(id);
      else neighbour.beat();
    }
  }
}
