// Which addresses a guest may reach. By default that is the public internet, and nothing that is the host's own or beside it.

import { formatIp, type IpRange, isWithin, parseIp, rangeOf } from "./addresses.ts";
import { Refusal } from "./uplink.ts";

export interface Allowance extends IpRange {
  /** Without it, every port is open. */
  readonly port?: number;
}

export interface Policy {
  /** Opens the host itself. */
  readonly host: boolean;
  readonly allow: readonly Allowance[];
}

function ranges(...subnets: string[]): IpRange[] {
  return subnets.map((text) => text.split("/")).map(([address, prefix]) => rangeOf(parseIp(address!)!, Number(prefix)));
}

export const LOOPBACK_RANGE = ranges("127.0.0.0/8")[0]!;
/** A host takes 0.0.0.0 for itself. The rest are multicast, reserved, and the broadcast. */
const NEVER = ranges("0.0.0.0/8", "224.0.0.0/3");
const CLOSED = {
  private: ranges("10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "192.0.0.0/24", "192.168.0.0/16", "198.18.0.0/15"),
  "link-local": ranges("169.254.0.0/16"),
  // It looks public, but in Azure it leads to the secrets of the host's own virtual machine.
  "Azure's address for the host's platform": ranges("168.63.129.16/32"),
};

/**
 * Says why the guest may not reach an address, or returns undefined if it may. Without `port`, it asks whether any port is open. `isOwn`
 * says that the address is one of the host's interfaces.
 */
export function refusalOf({ host, allow }: Policy, address: number, port?: number, isOwn = false): Refusal | undefined {
  const text = formatIp(address);
  const refuse = (reason: string): Refusal =>
    new Refusal("forbidden", `the guest may not reach ${text}${port === undefined ? "" : `:${port}`}, ${reason}`);
  if (NEVER.some((range) => isWithin(address, range))) return refuse("which is no address of a single computer");
  const allowed = allow.filter((each) => isWithin(address, each) && (each.port === undefined || (port ?? each.port) === each.port));
  if (isWithin(address, LOOPBACK_RANGE)) {
    // A wide range, such as 0.0.0.0/0, is not meant to open the loopback.
    const isOpen = host || allowed.some(({ first }) => isWithin(first, LOOPBACK_RANGE));
    return isOpen ? undefined : refuse("the host's loopback: add ,host to the NIC to open it");
  }
  if (allowed.length > 0 || (isOwn && host)) return undefined;
  const kind = isOwn ? "the host's own" : Object.entries(CLOSED).find(([, list]) => list.some((range) => isWithin(address, range)))?.[0];
  return kind === undefined ? undefined : refuse(`which is ${kind}: add ,allow=${text} to the NIC to open it`);
}
