// The control messages of RNDIS, with which a driver reads what the NIC can do, and sets it up.

import { GuestError } from "../../../base/errors.ts";
import { hex } from "../../../base/inspect.ts";
import { logger } from "../../../base/log.ts";
import { checkState } from "../../../base/saved-state.ts";
import { nameIn, threadTrace } from "../../../base/trace.ts";
import { concatBytes, struct, u32 } from "../../../base/wire.ts";
import { BROADCAST_MAC, isGroupMac, mac, parseMac } from "../../../net/addresses.ts";
import { Ethernet } from "../../../net/packets.ts";
import type { Settings } from "../state_pb.ts";
import * as wire from "./protocol.ts";
import {
  CoalescingSetting,
  Filter,
  HashType,
  ObjectType,
  Oid,
  partOf,
  Rndis,
  RndisHeader,
  RndisStatus,
  Version,
  wordsOf,
} from "./protocol.ts";
import { changeSteering, isSoundSteering, type Steering, TABLE_ENTRIES } from "./steering.ts";

const log = logger("net");

export const MAX_QUEUES = 16;
/** How many frames the guest may put into one section of its send buffer, each at a multiple of 2³ bytes. */
const BATCH = { frames: 8, alignment: 3 };
/** Hyper-V's figure, which leaves room for the headers in a packet of 64 KiB. */
const LARGEST_SEGMENTATION = 62_768;
/** 10 Gbit/s, in units of 100 bit/s. */
const LINK_SPEED = 100_000_000;
const ETHERNET_ENCAPSULATION = 2;
/** IP options, TCP options, TCP, UDP, and in IPv4 the IP header. */
const SUMMED = { ipv4: 0x155, ipv6: 0x55 };
const CONNECTIONLESS = 1;
/** Linux takes any other name as an alias for the interface. */
const FRIENDLY_NAME = "Network Adapter";
const Word = struct("RNDIS value", { value: u32 });
const Address = struct("MAC address", { mac });

/** What the control messages can ask about. */
export interface Facts {
  readonly version: number;
  /** The size of the largest frame, with its Ethernet header. */
  readonly frameSize: number;
  readonly permanentMac: number;
  readonly isUp: boolean;
}

function message(type: number, values: readonly number[], data: Uint8Array = new Uint8Array(0)): Uint8Array {
  return concatBytes([wordsOf([type, RndisHeader.size + 4 * values.length + data.length, ...values]), data]);
}

export function linkIndication(isUp: boolean): Uint8Array {
  return message(Rndis.INDICATE_STATUS, [isUp ? RndisStatus.MEDIA_CONNECT : RndisStatus.MEDIA_DISCONNECT, 0, 0]);
}

/** The structure has grown with the versions, and a driver refuses one that is longer than it knows. */
function offloadCapabilities(version: number): Uint8Array {
  const [revision, size] = version >= Version.V5 ? [3, wire.OffloadCapabilities.size] : version >= Version.V4 ? [2, 144] : [1, 112];
  const segments = [ETHERNET_ENCAPSULATION, LARGEST_SEGMENTATION, 2];
  return wire.OffloadCapabilities.encode({
    header: { type: ObjectType.OFFLOAD, revision, size },
    checksums: [SUMMED.ipv4, SUMMED.ipv4, SUMMED.ipv6, SUMMED.ipv6].flatMap((summed) => [ETHERNET_ENCAPSULATION, summed]),
    segmentation: [...segments, ...segments, 5],
    coalescing: version >= Version.V6_1 ? [1, 1] : [],
  }).subarray(0, size);
}

function rssCapabilities(): Uint8Array {
  const header = { type: ObjectType.RSS_CAPABILITIES, revision: 2, size: wire.RssCapabilities.size };
  const flags = 1 | HashType.IPV4 | HashType.TCP_IPV4;
  return wire.RssCapabilities.encode({ header, flags, interrupts: 1, queues: MAX_QUEUES, entries: TABLE_ENTRIES });
}

export class Control {
  isInitialized = false;
  filter = 0;
  /** Whether the guest takes several TCP segments as one frame. It is on until the guest switches it off. */
  coalesces = true;
  steering: Steering | undefined;
  readonly #facts: () => Facts;
  /** An address that the guest has chosen in place of the permanent one. */
  #mac: number | undefined;

  constructor(facts: () => Facts, saved?: Settings) {
    this.#facts = facts;
    if (!saved) return;
    checkState(!saved.steering || isSoundSteering(saved.steering), "the NIC's RSS");
    checkState((saved.mac ?? 0n) <= BROADCAST_MAC, "the NIC's address");
    ({ isInitialized: this.isInitialized, filter: this.filter, coalesces: this.coalesces, steering: this.steering } = saved);
    this.#mac = saved.mac === undefined ? undefined : Number(saved.mac);
  }

  get mac(): number {
    return this.#mac ?? this.#facts().permanentMac;
  }

  /** Whether the guest wants the frames for this address. A list of multicast addresses lets all of them through. */
  accepts(target: number): boolean {
    const forGroup = target === BROADCAST_MAC ? Filter.BROADCAST : Filter.MULTICAST | Filter.ALL_MULTICAST;
    return (this.filter & (Filter.PROMISCUOUS | (isGroupMac(target) ? forGroup : target === this.mac ? Filter.DIRECTED : 0))) !== 0;
  }

  /** Returns the reply, if the request has one. */
  handle(request: Uint8Array): Uint8Array | undefined {
    const { header, id } = wire.RndisRequest.read(request);
    const reply = (values: number[], data?: Uint8Array): Uint8Array => message(header.type + wire.RNDIS_COMPLETE, values, data);
    if (header.type === Rndis.QUERY || header.type === Rndis.SET) {
      const { status, data = new Uint8Array(0) } = this.#queryOrSet(request);
      return header.type === Rndis.SET ? reply([id, status]) : reply([id, status, data.length, data.length > 0 ? 16 : 0], data);
    }
    if (threadTrace.enabled)
      threadTrace.record({ category: "net", name: `RNDIS ${nameIn(Rndis, header.type) ?? header.type}`, detail: "" });
    switch (header.type) {
      case Rndis.INITIALIZE:
        this.isInitialized = true;
        return reply([id, RndisStatus.SUCCESS, 1, 0, CONNECTIONLESS, 0, BATCH.frames, 0xffff_ffff, BATCH.alignment, 0, 0]);
      case Rndis.HALT:
        [this.isInitialized, this.filter] = [false, 0];
        return undefined;
      case Rndis.RESET:
        this.filter = 0;
        return reply([RndisStatus.SUCCESS, 1]);
      case Rndis.KEEP_ALIVE:
        return reply([id, RndisStatus.SUCCESS]);
      default:
        throw new GuestError(`RNDIS message ${header.type} is not supported`);
    }
  }

  save(): Omit<Settings, "$typeName" | "steering"> & { steering?: Steering } {
    const { isInitialized, filter, coalesces, steering } = this;
    return { isInitialized, filter, coalesces, steering, mac: this.#mac === undefined ? undefined : BigInt(this.#mac) };
  }

  #queryOrSet(request: Uint8Array): { status: number; data?: Uint8Array } {
    const { header, oid, offset, length } = wire.OidRequest.read(request);
    let outcome: { status: number; data?: Uint8Array };
    try {
      if (header.type === Rndis.QUERY) {
        const value = this.#query(oid);
        outcome = {
          status: value === undefined ? RndisStatus.NOT_SUPPORTED : 0,
          data: typeof value === "number" ? wordsOf([value]) : value,
        };
      } else {
        const isKnown = this.#set(oid, partOf(request, RndisHeader.size + offset, length, "a value"));
        outcome = { status: isKnown ? RndisStatus.SUCCESS : RndisStatus.NOT_SUPPORTED };
      }
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      log.warn(error.message);
      outcome = { status: RndisStatus.INVALID_DATA };
    }
    if (!threadTrace.enabled) return outcome;
    const label = { category: "net", name: `RNDIS ${nameIn(Rndis, header.type)}`, detail: nameIn(Oid, oid) ?? hex(oid) };
    threadTrace.record(label, { result: outcome.status === RndisStatus.SUCCESS ? "ok" : nameIn(RndisStatus, outcome.status) });
    return outcome;
  }

  #query(oid: number): Uint8Array | number | undefined {
    const { version, frameSize, permanentMac, isUp } = this.#facts();
    switch (oid) {
      case Oid.SUPPORTED_LIST:
        return wordsOf(Object.values(Oid));
      case Oid.HARDWARE_STATUS:
      case Oid.MEDIA_SUPPORTED:
      case Oid.MEDIA_IN_USE:
        return 0;
      case Oid.MAXIMUM_FRAME_SIZE:
        return frameSize - Ethernet.size;
      case Oid.MAXIMUM_TOTAL_SIZE:
        return frameSize;
      case Oid.LINK_SPEED:
        return LINK_SPEED;
      case Oid.PACKET_FILTER:
        return this.filter;
      case Oid.MEDIA_CONNECT_STATUS:
        return isUp ? 0 : 1;
      case Oid.FRIENDLY_NAME:
        return Uint8Array.from([...`${FRIENDLY_NAME}\0`].flatMap((character) => [character.charCodeAt(0), 0]));
      case Oid.PERMANENT_ADDRESS:
        return Address.encode({ mac: permanentMac });
      case Oid.CURRENT_ADDRESS:
        return Address.encode({ mac: this.mac });
      case Oid.OFFLOAD_CAPABILITIES:
        return offloadCapabilities(version);
      case Oid.RSS_CAPABILITIES:
        return version >= Version.V5 ? rssCapabilities() : undefined;
      default:
        return undefined;
    }
  }

  #set(oid: number, value: Uint8Array): boolean {
    if (oid === Oid.PACKET_FILTER) this.filter = Word.read(value).value;
    else if (oid === Oid.RSS_PARAMETERS) this.steering = changeSteering(this.steering, value);
    else if (oid === Oid.CONFIG_PARAMETER) this.#configure(value);
    else if (oid === Oid.OFFLOAD_PARAMETERS) this.#setOffloads(value);
    else return oid === Oid.MULTICAST_LIST || oid === Oid.OFFLOAD_ENCAPSULATION;
    return true;
  }

  /** Each frame says which offloads it needs, so only coalescing is a setting. */
  #setOffloads(value: Uint8Array): void {
    if (value.length < wire.OffloadParameters.size) return;
    const { coalescing } = wire.OffloadParameters.read(value);
    if (coalescing.some((setting) => setting !== CoalescingSetting.UNCHANGED)) this.coalesces = !coalescing.includes(CoalescingSetting.OFF);
  }

  /** Of the settings that Windows has in its registry, only the address has an effect. */
  #configure(value: Uint8Array): void {
    const { nameOffset, nameLength, valueOffset, valueLength } = wire.ConfigParameter.read(value);
    const text = (offset: number, length: number): string =>
      new TextDecoder("utf-16le").decode(partOf(value, offset, length, "a parameter"));
    if (text(nameOffset, nameLength).toLowerCase() !== "networkaddress") return;
    const address = parseMac(text(valueOffset, valueLength));
    if (!address || isGroupMac(address)) throw new GuestError("the guest has chosen a MAC address that no NIC can have");
    this.#mac = address;
  }
}
