// IPv4 and MAC addresses. Both are held as plain numbers, so that they can be compared and used as keys.

import { type Field, u16, u32 } from "../base/wire.ts";

export const LOOPBACK = "127.0.0.1";
export const BROADCAST_IP = 0xffff_ffff;
export const BROADCAST_MAC = 0xffff_ffff_ffff;
export const LAST_PORT = 65_535;

/** Accepts only four decimal numbers. One with a leading zero is refused, because other programs read it as octal. */
export function parseIp(text: string): number | undefined {
  const parts = text.split(".");
  if (parts.length !== 4 || !parts.every((part) => /^(0|[1-9]\d{0,2})$/.test(part) && Number(part) <= 255)) return undefined;
  return parts.reduce((address, part) => address * 256 + Number(part), 0);
}

export function formatIp(address: number): string {
  return [24, 16, 8, 0].map((shift) => (address >>> shift) & 255).join(".");
}

/** The first and the last address of a subnet. */
export interface IpRange {
  readonly first: number;
  readonly last: number;
}

export function rangeOf(address: number, prefix: number): IpRange {
  const size = 2 ** (32 - prefix);
  const first = address - (address % size);
  return { first, last: first + size - 1 };
}

export function isWithin(address: number, { first, last }: IpRange): boolean {
  return address >= first && address <= last;
}

/** Accepts the spellings of Linux, of Windows and of Hyper-V's manager. */
export function parseMac(text: string): number | undefined {
  return /^[\da-f]{2}([:-]?)([\da-f]{2}\1){4}[\da-f]{2}$/i.test(text) ? Number.parseInt(text.replace(/[:-]/g, ""), 16) : undefined;
}

export function formatMac(address: number): string {
  return address.toString(16).padStart(12, "0").match(/../g)!.join(":");
}

/** Whether the address is a multicast one, or the broadcast. */
export function isGroupMac(address: number): boolean {
  return Math.floor(address / 2 ** 40) % 2 === 1;
}

/** A MAC address in a structure. Its bytes are in the same order whatever the structure's. */
export const mac: Field<number> = {
  size: 6,
  get: (source, at) => u16.get(source, at, false) * 2 ** 32 + u32.get(source, at + 2, false),
  set(target, at, value) {
    u16.set(target, at, Math.floor(value / 2 ** 32), false);
    u32.set(target, at + 2, value, false);
  },
};
