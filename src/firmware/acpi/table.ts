import { ascii, concatBytes, struct, u8, u32 } from "../../base/wire.ts";

export const OEM_ID = "VRTUAL";

export const TableHeader = struct("ACPI table header", {
  signature: ascii(4),
  length: u32,
  revision: u8,
  checksum: u8,
  oemId: ascii(6),
  oemTableId: ascii(8),
  oemRevision: u32,
  creatorId: ascii(4),
  creatorRevision: u32,
});

/** The byte that, added to `bytes`, makes them sum to zero. */
export function checksum(bytes: Uint8Array): number {
  return -bytes.reduce((sum, byte) => sum + byte, 0) & 0xff;
}

/** Puts a header in front of a table's body. */
export function table(signature: string, revision: number, body: readonly Uint8Array[]): Uint8Array {
  const whole = concatBytes([new Uint8Array(TableHeader.size), ...body]);
  TableHeader.write(whole, {
    signature,
    length: whole.length,
    revision,
    oemId: OEM_ID,
    oemTableId: "TABVISOR",
    oemRevision: 1,
    creatorId: "TABV",
    creatorRevision: 1,
  });
  TableHeader.write(whole, { checksum: checksum(whole) });
  return whole;
}
