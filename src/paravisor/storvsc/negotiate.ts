import { hex } from "../../base/inspect.ts";
import { Header, Operation, PACKET_SIZE, Properties, ProtocolVersion, Srb, Status } from "../../devices/storage/storvsp/protocol.ts";
import { StorvscError } from "./errors.ts";
import type { Transactions } from "./transactions.ts";

/** What the driver and the host have agreed on. */
export interface Agreement {
  /** major << 8 | minor. */
  readonly version: number;
  /** The most bytes that the host moves for one request. */
  readonly maxTransfer: number;
}

/** The protocol versions that the driver speaks, newest first. */
export const VERSIONS: readonly number[] = [0x0602, 0x0600, 0x0501, 0x0402, 0x0200];
const FIRST_VERSION_WITH_QUEUE_HINTS = 0x0501;
const MIN_TRANSFER = 4096;

export function formatVersion(version: number): string {
  return `${version >> 8}.${version & 0xff}`;
}

/** A request, padded with zeros to the one size that packets have in this version. */
export function newPacket(operation: number, version: number): Uint8Array {
  const packet = new Uint8Array(version >= FIRST_VERSION_WITH_QUEUE_HINTS ? PACKET_SIZE : Header.size + Srb.size);
  // The flag asks for a completion.
  Header.write(packet, { operation, flags: 1 });
  return packet;
}

/** Checks that `reply` is a completion with `bodySize` bytes after its header, if it succeeded. */
export function statusOf(reply: Uint8Array, bodySize = 0): number {
  const header = reply.length >= Header.size ? Header.read(reply) : undefined;
  if (header?.operation === Operation.COMPLETE_IO) {
    if (header.status !== Status.SUCCESS || reply.length >= Header.size + bodySize) return header.status;
  }
  throw new StorvscError("protocol", `the host's reply of ${reply.length} bytes is not a whole completion`);
}

async function step(transactions: Transactions, name: keyof typeof Operation, version: number, bodySize = 0): Promise<Uint8Array> {
  const reply = await transactions.request(newPacket(Operation[name], version));
  const status = statusOf(reply, bodySize);
  if (status !== Status.SUCCESS) throw new StorvscError("protocol", `the host refused ${name} with status ${hex(status)}`);
  return reply;
}

async function agreeOnVersion(transactions: Transactions): Promise<number> {
  for (const version of VERSIONS) {
    const packet = newPacket(Operation.QUERY_PROTOCOL_VERSION, version);
    ProtocolVersion.write(packet, { version }, Header.size);
    if (statusOf(await transactions.request(packet)) === Status.SUCCESS) return version;
  }
  throw new StorvscError("unsupported", `the host has none of the storage protocols ${VERSIONS.map(formatVersion).join(", ")}`);
}

/** Runs the four steps of the negotiation. A host accepts them once for each opening of the channel. */
export async function negotiate(transactions: Transactions): Promise<Agreement> {
  await step(transactions, "BEGIN_INITIALIZATION", VERSIONS[0]!);
  const version = await agreeOnVersion(transactions);
  const { maxTransfer } = Properties.read(await step(transactions, "QUERY_PROPERTIES", version, Properties.size), Header.size);
  if (maxTransfer < MIN_TRANSFER) throw new StorvscError("protocol", `the host moves only ${maxTransfer} bytes at a time`);
  await step(transactions, "END_INITIALIZATION", version);
  return { version, maxTransfer };
}
