import { hex } from "../../base/inspect.ts";
import { nameIn } from "../../base/trace.ts";
import type { PacketDecoder } from "../../vmbus/device.ts";
import * as wire from "./protocol.ts";
import {
  Header,
  KvpOperation,
  KvpPool,
  MessageType,
  Negotiation,
  PipeHeader,
  ShutdownFlags,
  Status,
  TimeFlags,
  Version,
} from "./protocol.ts";

type Describe = (body: Uint8Array) => [name: string, detail: string];
type Message = ReturnType<typeof Header.read> & { body: Uint8Array };

function split(payload: Uint8Array): Message {
  return { ...Header.read(payload, PipeHeader.size), body: payload.subarray(PipeHeader.size + Header.size) };
}

/** The versions that the host offers, or the ones that the guest has chosen. */
function describeVersions(body: Uint8Array): string {
  const { frameworkCount, versionCount } = Negotiation.read(body);
  const versions = (first: number, count: number): string =>
    Array.from({ length: Math.min(count, 8) }, (_, index) => Version.read(body, Negotiation.size + (first + index) * Version.size))
      .map(({ major, minor }) => `${major}.${minor}`)
      .join(" or ") || "none";
  return `framework ${versions(0, frameworkCount)}, version ${versions(frameworkCount, versionCount)}`;
}

const describePair = ({ key, value }: { key: string; value: string }): string => `${JSON.stringify(key)} = ${JSON.stringify(value)}`;

function describeKvp(body: Uint8Array): [name: string, detail: string] {
  const { operation, pool, index } = wire.KvpEnumerate.read(body);
  const name = `KVP ${nameIn(KvpOperation, operation) ?? operation}`;
  const where = `${nameIn(KvpPool, pool) ?? pool} pool`;
  if (operation === KvpOperation.SET) return [name, `${where}, ${describePair(wire.KvpSet.read(body))}`];
  return [name, `${where}, ${operation === KvpOperation.DELETE ? JSON.stringify(wire.KvpDelete.read(body).key) : `index ${index}`}`];
}

function describeRequest(service: string, { type, version, body }: Message, describe?: Describe): [name: string, detail: string] {
  switch (type) {
    case MessageType.NEGOTIATE:
      return ["NEGOTIATE", `${service}, ${describeVersions(body)}`];
    case MessageType.HEARTBEAT:
      return ["HEARTBEAT", `sequence ${wire.Heartbeat.read(body).sequence}`];
    case MessageType.KVP:
      return describeKvp(body);
    case MessageType.SHUTDOWN:
      return ["SHUTDOWN", wire.Shutdown.read(body).flags & ShutdownFlags.RESTART ? "restart" : "power off"];
    case MessageType.TIME_SYNC: {
      const { hostTime, flags } = (version.major >= 4 ? wire.TimeV4 : wire.TimeV3).read(body);
      const time = new Date(Number(hostTime / 10_000n) - wire.MS_FROM_1601_TO_1970).toISOString();
      return ["TIME SYNC", `${flags & TimeFlags.SYNC ? "set the clock to" : "sample of"} ${time}`];
    }
    default:
      return describe?.(body) ?? [`message ${type}`, service];
  }
}

/** Puts a service's requests, and the guest's answers, into words. */
export function integrationDecoder(service: string, describe?: Describe): PacketDecoder {
  return {
    hostAsks: true,

    request(payload) {
      const [name, detail] = describeRequest(service, split(payload), describe);
      return { category: "integration", name, detail };
    },

    completion(payload, { name }) {
      const { status, body } = split(payload);
      if (status !== Status.OK) return nameIn(Status, status) ?? hex(status);
      if (name === "NEGOTIATE") return `ok, ${describeVersions(body)}`;
      if (name === "HEARTBEAT") return `ok, sequence ${wire.Heartbeat.read(body).sequence}`;
      return name === "KVP ENUMERATE" ? `ok, ${describePair(wire.KvpEnumerate.read(body))}` : "ok";
    },
  };
}
