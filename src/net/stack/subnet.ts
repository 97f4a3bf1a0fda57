// The addresses on the wire between a guest and its stack.

import { parseIp, rangeOf } from "../addresses.ts";

export interface Subnet {
  /** The address that DHCP gives the guest. */
  readonly guest: number;
  readonly prefix: number;
  /** The stack's own address. */
  readonly host: number;
  /** Whether the stack is the guest's router. It then has a name server too, at the address behind its own. */
  readonly hasRouter: boolean;
}

const TEN = parseIp("10.0.0.0")!;

export function nameServerOf({ host, hasRouter }: Subnet): number | undefined {
  return hasRouter ? host + 1 : undefined;
}

/** The subnet of a NIC that is on no switch: 10.0.2.0/24 for the first, 10.0.3.0/24 for the next. QEMU has the same addresses. */
export function ownSubnet(number: number, hasRouter: boolean): Subnet {
  const first = TEN + (2 + number) * 256;
  return { guest: first + 15, prefix: 24, host: first + 2, hasRouter };
}

/** On a switch, each stack has the last address of the subnet for itself, since only its own guest hears it. */
export function switchSubnet(guest: number, prefix: number): Subnet {
  const { last } = rangeOf(guest, prefix);
  return { guest, prefix, host: guest === last - 1 ? last - 2 : last - 1, hasRouter: false };
}

/** The first address that no other machine has, in a subnet that follows from the switch's name. `hash` has the name's bytes mixed. */
export function freeSwitchSubnet(hash: number, taken: readonly (number | undefined)[]): Subnet | undefined {
  const first = TEN + (256 + (hash % (255 * 256))) * 256;
  const guest = Array.from({ length: 253 }, (_, index) => first + 1 + index).find((address) => !taken.includes(address));
  return guest === undefined ? undefined : switchSubnet(guest, 24);
}
