// The spellings of `--net` and `--publish`.

import { locate } from "#locate";
import { ConfigError } from "../base/errors.ts";
import { formatIp, formatMac, isGroupMac, LAST_PORT, LOOPBACK, parseIp, parseMac, rangeOf } from "./addresses.ts";
import type { Allowance, Policy } from "./policy.ts";

export const MAX_NICS = 8;
/** How the guest sees the host's loopback on its first NIC. */
const GATEWAY = "10.0.2.2";
const MAX_NAME_LENGTH = 64;
const KINDS = "nat, switch:NAME, wisp:URL, fetch or isolated";
const ENDINGS = {
  nat: ["host", "allow=", "mac="],
  fetch: ["host", "allow=", "mac="],
  switch: ["ip=", "mac="],
  wisp: ["mac="],
  isolated: ["mac="],
};

export interface NicConfig extends Policy {
  readonly kind: keyof typeof ENDINGS;
  /** The name of the switch, or the URL of the Wisp server. It is empty for the other kinds. */
  readonly place: string;
  readonly mac?: number;
  /** On a switch, the address that DHCP gives the guest. Without it, that is the first free one. */
  readonly ip?: { address: number; prefix: number } | "none";
}

export interface Publication {
  readonly address: string;
  readonly hostPort: number;
  readonly guestPort: number;
  readonly isUdp: boolean;
}

function parsePort(text: string, lowest = 1): number {
  if (/^\d+$/.test(text) && Number(text) >= lowest && Number(text) <= LAST_PORT) return Number(text);
  throw new ConfigError(`a port is a number from ${lowest} to ${LAST_PORT}, not "${text}"`);
}

function parseAllowance(text: string): Allowance {
  const [, host = "", prefix = "32", port] = /^([^/:]*)(?:\/(\d+))?(?::(.*))?$/.exec(text) ?? [];
  const address = parseIp(/^localhost$/i.test(host) || text.split(":")[0] === GATEWAY ? LOOPBACK : host);
  if (address === undefined || Number(prefix) > 32) {
    throw new ConfigError(`allow takes an IPv4 address or a subnet, and perhaps a port, like 192.168.1.0/24 or 10.1.2.3:80, not "${text}"`);
  }
  return { ...rangeOf(address, Number(prefix)), port: port === undefined ? undefined : parsePort(port) };
}

function parseLease(text: string): NicConfig["ip"] {
  if (/^none$/i.test(text)) return "none";
  const [, host = "", bits = "24"] = /^([^/]*)(?:\/(\d+))?$/.exec(text) ?? [];
  const [address = 0, prefix] = [parseIp(host), Number(bits)];
  const { first, last } = rangeOf(address, prefix);
  if (prefix >= 8 && prefix <= 29 && address > first && address < last) return { address, prefix };
  throw new ConfigError(`ip takes none, or a computer's address with a prefix from 8 to 29, like 10.1.0.5/24, not "${text}"`);
}

function parseNicMac(text: string): number {
  const mac = parseMac(text);
  if (mac && !isGroupMac(mac)) return mac;
  throw new ConfigError(`mac takes the address of one NIC, like 00:15:5d:01:02:03, not "${text}"`);
}

function parsePlace(kind: NicConfig["kind"], text: string | undefined): string {
  if (kind === "switch") {
    if (text && text.length <= MAX_NAME_LENGTH && !/\p{Cc}/u.test(text)) return text.normalize();
    throw new ConfigError(`a switch needs a name of up to ${MAX_NAME_LENGTH} characters, as in switch:lab`);
  }
  if (kind === "wisp") {
    const url = text ? locate(text) : "";
    if (/^(ws|http)s?:\/\//i.test(url) && URL.canParse(url)) return new URL(url).href;
    throw new ConfigError("wisp needs the URL of a Wisp server, as in wisp:wss://example.com/wisp/");
  }
  if (text === undefined) return "";
  throw new ConfigError(`${kind} takes no name: write its endings behind commas`);
}

export function parseNic(text: string): NicConfig {
  const [body = "", ...endings] = text.split(",").map((part) => part.trim());
  const [, word = "", place] = /^([^:]*)(?::(.*))?$/s.exec(body)!;
  const kind = word.trim().toLowerCase() as NicConfig["kind"];
  if (!Object.hasOwn(ENDINGS, kind)) throw new ConfigError(`a NIC is one of ${KINDS}, not "${word}"`);
  let config: NicConfig = { kind, place: parsePlace(kind, place?.trim()), host: false, allow: [] };
  for (const ending of endings.filter(Boolean)) {
    const [, start = "", value = ""] = /^([^=]*=?)\s*(.*)$/s.exec(ending)!;
    const name = start.replace(/\s/g, "").toLowerCase();
    if (!ENDINGS[kind].includes(name)) {
      throw new ConfigError(`",${start}" is not one of the endings of ${kind}, which are ,${ENDINGS[kind].join(" ,")}`);
    }
    if (name === "host") config = { ...config, host: true };
    else if (name === "allow=") config = { ...config, allow: [...config.allow, parseAllowance(value)] };
    else if (name === "ip=") config = { ...config, ip: parseLease(value) };
    else config = { ...config, mac: parseNicMac(value) };
  }
  return config;
}

function spellAllowance({ first, last, port }: Allowance): string {
  return `allow=${formatIp(first)}${first === last ? "" : `/${32 - Math.log2(last - first + 1)}`}${port === undefined ? "" : `:${port}`}`;
}

export function spellNic({ kind, place, host, allow, ip, mac }: NicConfig): string {
  const lease = ip && `ip=${ip === "none" ? ip : `${formatIp(ip.address)}/${ip.prefix}`}`;
  const parts = [place ? `${kind}:${place}` : kind, host && "host", ...allow.map(spellAllowance), lease, mac && `mac=${formatMac(mac)}`];
  return parts.filter(Boolean).join();
}

/** Whether the guest can reach anything but the machines on a switch, and those who connect to it. */
export function isWayOut({ kind }: NicConfig): boolean {
  return kind !== "switch" && kind !== "isolated";
}

export function waysOut(net: readonly string[]): string[] {
  return net.filter((text) => isWayOut(parseNic(text)));
}

export function withoutWaysOut(net: readonly string[]): string[] {
  return net.map(parseNic).map((config) => spellNic(isWayOut(config) ? { ...parseNic("isolated"), mac: config.mac } : config));
}

/** A NIC as it may be shown or stored. The query of a Wisp server's URL, or a password in it, may grant access to that server. */
export function withoutNicSecrets(text: string): string {
  const config = parseNic(text);
  if (config.kind !== "wisp") return text;
  const { protocol, host, pathname } = new URL(config.place);
  return spellNic({ ...config, place: `${protocol}//${host}${pathname}` });
}

/** A single port is the same on both sides. */
export function parsePublication(text: string): Publication {
  const parts = /^(?:(\[[\da-f:.]+\]|[^:]*[^:\d][^:]*):(?=.*:))?(?:([^:]*):)?([^:/]*)(?:\/(tcp|udp))?$/i.exec(text.replace(/\s/g, ""));
  if (!parts) throw new ConfigError(`a published port is [ADDRESS:]HOST:GUEST[/udp], like 2222:22, not "${text}"`);
  const [, given = LOOPBACK, host, guest = "", protocol = ""] = parts;
  const address = /^localhost$/i.test(given) ? LOOPBACK : given;
  if (!address.startsWith("[") && parseIp(address) === undefined) {
    throw new ConfigError(`a port is published at one of the host's addresses, like 127.0.0.1, 0.0.0.0 or [::1], not "${given}"`);
  }
  return { address, hostPort: parsePort(host ?? guest, 0), guestPort: parsePort(guest), isUdp: protocol.toLowerCase() === "udp" };
}

export function spellPublication({ address, hostPort, guestPort, isUdp }: Publication): string {
  return `${address}:${hostPort}:${guestPort}${isUdp ? "/udp" : ""}`;
}
