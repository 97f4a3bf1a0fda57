// Puts a frame into words, for the trace and the Network panel.

import * as dns from "@dnsquery/dns-packet";
import { oneLine } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { nameIn } from "../base/trace.ts";
import { formatIp, formatMac } from "./addresses.ts";
import { contentOf, tagOf } from "./frame.ts";
import {
  Arp,
  ArpOperation,
  Ethernet,
  EtherType,
  FRAGMENT_OFFSET,
  Icmp,
  IcmpType,
  IPV6_HEADER_SIZE,
  Port,
  Protocol,
  readIp,
  Tcp,
  TcpFlag,
  tcpHeaderSize,
  Udp,
} from "./packets.ts";
import { DhcpType, readDhcp } from "./stack/dhcp.ts";

export interface Description {
  protocol: string;
  source: string;
  target: string;
  detail: string;
}

type Content = Partial<Description>;

const ICMPV6_TYPES = {
  ECHO: 128,
  ECHO_REPLY: 129,
  ROUTER_SOLICITATION: 133,
  ROUTER_ADVERTISEMENT: 134,
  NEIGHBOUR_SOLICITATION: 135,
  NEIGHBOUR_ADVERTISEMENT: 136,
  MULTICAST_REPORT: 143,
};
const HOP_BY_HOP = 0;
const MAX_ANSWERS = 4;

function wordsFor(table: Readonly<Record<string, number>>, value: number): string {
  return nameIn(table, value)?.toLowerCase().replaceAll("_", " ") ?? `type ${value}`;
}

function describeDns(bytes: Uint8Array): string {
  const { type, questions = [], answers = [], rcode } = dns.decode(bytes);
  const question = `${questions[0]?.type} ${questions[0]?.name}`;
  if (type === "query") return `query ${question}`;
  const found = answers.slice(0, MAX_ANSWERS).map((answer) => (typeof answer.data === "string" ? answer.data : answer.type));
  return `answer ${question}: ${found.join(", ") || rcode}`;
}

function describeTransport(protocol: number, bytes: Uint8Array, source: string, target: string): Content {
  if (protocol === Protocol.ICMP || protocol === Protocol.ICMPV6) {
    const { type, code, sequence } = Icmp.read(bytes);
    const words = wordsFor(protocol === Protocol.ICMP ? IcmpType : ICMPV6_TYPES, type);
    const detail = words.startsWith("echo") ? `${words}, number ${sequence}` : code > 0 ? `${words}, code ${code}` : words;
    return { protocol: protocol === Protocol.ICMP ? "ICMP" : "ICMPv6", source, target, detail };
  }
  if (protocol !== Protocol.TCP && protocol !== Protocol.UDP) return { source, target, detail: `protocol ${protocol}` };
  const { sourcePort, targetPort } = Udp.read(bytes);
  const ends = { source: `${source}:${sourcePort}`, target: `${target}:${targetPort}` };
  if (protocol === Protocol.TCP) {
    const { flags, sequence, acknowledged, window } = Tcp.read(bytes);
    const names = Object.entries(TcpFlag).flatMap(([name, flag]) => (flags & flag ? name : []));
    const numbers = `seq ${sequence}${flags & TcpFlag.ACK ? `, ack ${acknowledged}` : ""}, window ${window}`;
    return { ...ends, protocol: "TCP", detail: `${names.join(" ")}, ${bytes.length - tcpHeaderSize(bytes)} bytes, ${numbers}` };
  }
  const [data, ports] = [bytes.subarray(Udp.size), [sourcePort, targetPort]];
  if (ports.includes(Port.DNS)) return { ...ends, protocol: "DNS", detail: describeDns(data) };
  if (!ports.includes(Port.DHCP_SERVER)) return { ...ends, protocol: "UDP", detail: `${data.length} bytes` };
  const { type, offered, requested = 0 } = readDhcp(data);
  const address = offered || requested;
  return { ...ends, protocol: "DHCP", detail: wordsFor(DhcpType, type) + (address ? ` ${formatIp(address)}` : "") };
}

function formatIpv6(bytes: Uint8Array): string {
  const groups = Array.from({ length: 8 }, (_, index) => (bytes[2 * index]! * 256 + bytes[2 * index + 1]!).toString(16));
  return new URL(`http://[${groups.join(":")}]`).hostname;
}

function describeContent(type: number, bytes: Uint8Array): Content {
  if (type === EtherType.ARP) {
    const { operation, source, sourceMac, target } = Arp.read(bytes);
    const isRequest = operation === ArpOperation.REQUEST;
    const detail = isRequest
      ? `who has ${formatIp(target)}? Tell ${formatIp(source)}`
      : `${formatIp(source)} is at ${formatMac(sourceMac)}`;
    return { detail };
  }
  if (type === EtherType.IPV6) {
    const [source, target] = [formatIpv6(bytes.subarray(8)), formatIpv6(bytes.subarray(24))];
    const payload = bytes.subarray(IPV6_HEADER_SIZE);
    if (bytes[6] !== HOP_BY_HOP) return describeTransport(bytes[6]!, payload, source, target);
    return describeTransport(payload[0]!, payload.subarray(8 + 8 * payload[1]!), source, target);
  }
  if (type !== EtherType.IPV4) return { detail: `type ${hex(type, 4)}` };
  const { protocol, fragment, payload, ...packet } = readIp(bytes);
  const [source, target, offset] = [formatIp(packet.source), formatIp(packet.target), (fragment & FRAGMENT_OFFSET) * 8];
  return offset > 0 ? { source, target, detail: `fragment at byte ${offset}` } : describeTransport(protocol, payload, source, target);
}

/** The frame must have an Ethernet header, and may have anything behind it. */
export function describeFrame(bytes: Uint8Array): Description {
  const { source, target } = Ethernet.read(bytes);
  const { type, at } = contentOf(bytes);
  let content: Content;
  try {
    content = describeContent(type, bytes.subarray(at));
  } catch {
    content = { detail: "malformed" };
  }
  const tag = tagOf(bytes);
  return {
    protocol: nameIn(EtherType, type)?.replace("PV", "Pv") ?? "Ethernet",
    source: formatMac(source),
    target: formatMac(target),
    ...content,
    detail: oneLine(`${tag === undefined ? "" : `VLAN ${tag & 0xfff}, `}${content.detail}`),
  };
}
