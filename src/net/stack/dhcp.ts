// A DHCP server for one guest.

import { GuestError } from "../../base/errors.ts";
import { bytes, concatBytes, reserved, struct, u8, u16, u32, type ValueOf } from "../../base/wire.ts";
import { BROADCAST_IP, mac } from "../addresses.ts";
import { nameServerOf, type Subnet } from "./subnet.ts";

export const DhcpType = { DISCOVER: 1, OFFER: 2, REQUEST: 3, DECLINE: 4, ACK: 5, NAK: 6, RELEASE: 7, INFORM: 8 } as const;
const Option = { PAD: 0, MASK: 1, ROUTER: 3, NAME_SERVER: 6, REQUESTED: 50, LEASE_TIME: 51, TYPE: 53, SERVER: 54, END: 255 } as const;
const MAGIC = 0x6382_5363;
const BOOT_REPLY = 2;
const WANTS_BROADCAST = 0x8000;
const LEASE_SECONDS = 7 * 86_400;
/** Some clients ignore a shorter message. */
const MIN_SIZE = 300;

const Header = struct(
  "DHCP message",
  {
    operation: u8,
    hardware: bytes(2),
    relays: u8,
    id: u32,
    seconds: u16,
    flags: u16,
    present: u32,
    offered: u32,
    nextServer: u32,
    relay: u32,
    client: mac,
    names: reserved(10 + 64 + 128),
    magic: u32,
  },
  "big",
);

export interface DhcpMessage extends ValueOf<typeof Header> {
  type: number;
  requested?: number;
  server?: number;
}

export function readDhcp(data: Uint8Array): DhcpMessage {
  const message: DhcpMessage = { ...Header.read(data), type: 0 };
  if (message.magic !== MAGIC) throw new GuestError("a DHCP message lacks its magic number");
  for (let at = Header.size; at < data.length && data[at] !== Option.END; at += data[at] === Option.PAD ? 1 : 2 + (data[at + 1] ?? 0)) {
    const [kind, length = 0] = [data[at], data[at + 1]];
    if (kind === Option.PAD || at + 2 + length > data.length) continue;
    if (kind === Option.TYPE && length === 1) message.type = data[at + 2]!;
    else if (kind === Option.REQUESTED && length === 4) message.requested = u32.get(data, at + 2, false);
    else if (kind === Option.SERVER && length === 4) message.server = u32.get(data, at + 2, false);
  }
  return message;
}

function replyType({ type, requested, present, server }: DhcpMessage, { guest, host }: Subnet): number | undefined {
  if (type === DhcpType.DISCOVER) return DhcpType.OFFER;
  if (type === DhcpType.INFORM) return DhcpType.ACK;
  if (type !== DhcpType.REQUEST || (server ?? host) !== host) return undefined;
  return (requested ?? present) === guest ? DhcpType.ACK : DhcpType.NAK;
}

/** Returns the reply, if there is one, with the address to send it to. `isGranted` says that the client now has `subnet.guest`. */
export function answerDhcp(request: DhcpMessage, subnet: Subnet): { data: Uint8Array; target: number; isGranted: boolean } | undefined {
  const type = replyType(request, subnet);
  if (type === undefined) return undefined;
  const { hardware, id, flags, client, present } = request;
  const [isRefused, leases] = [type === DhcpType.NAK, type !== DhcpType.NAK && request.type !== DhcpType.INFORM];
  const values = [
    [Option.SERVER, subnet.host],
    [Option.LEASE_TIME, leases ? LEASE_SECONDS : undefined],
    [Option.MASK, isRefused ? undefined : 2 ** 32 - 2 ** (32 - subnet.prefix)],
    [Option.ROUTER, isRefused || !subnet.hasRouter ? undefined : subnet.host],
    [Option.NAME_SERVER, isRefused ? undefined : nameServerOf(subnet)],
  ];
  const options = values.flatMap(([kind, value]) =>
    value === undefined ? [] : [kind!, 4, value >>> 24, value >>> 16, value >>> 8, value],
  );
  const header = Header.encode({ operation: BOOT_REPLY, hardware, id, flags, client, offered: leases ? subnet.guest : 0, magic: MAGIC });
  const data = new Uint8Array(MIN_SIZE);
  data.set(concatBytes([header, [Option.TYPE, 1, type], options, [Option.END]]));
  const target = isRefused ? BROADCAST_IP : present || (flags & WANTS_BROADCAST ? BROADCAST_IP : subnet.guest);
  return { data, target, isGranted: leases && type === DhcpType.ACK };
}
