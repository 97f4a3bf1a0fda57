// The system table and the tables that hang from it: UEFI specification, chapter 4.

import { crc32 } from "../../base/crc32.ts";
import type { Guid } from "../../base/guid.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { ascii, concatBytes, guid, reserved, struct, u32 } from "../../base/wire.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { encodePointers, pointer } from "./address-space.ts";
import { fail } from "./status.ts";

/** The tables have revision 2.7 of the specification. */
const REVISION = (2 << 16) | 70;

export const TableHeader = struct("table header", { signature: ascii(8), revision: u32, size: u32, crc: u32, padding: reserved(4) });
export const SystemTable = struct("system table", {
  header: TableHeader,
  vendor: pointer,
  firmwareRevision: pointer,
  inputHandle: pointer,
  input: pointer,
  outputHandle: pointer,
  output: pointer,
  errorHandle: pointer,
  error: pointer,
  runtimeServices: pointer,
  bootServices: pointer,
  configurationCount: pointer,
  configuration: pointer,
});
const ConfigurationEntry = struct("configuration table entry", { guid, table: pointer });

/** Offsets in the one page of run-time data. */
export const Data = { systemTable: 0, runtimeServices: 0x80, vendor: 0x140, timersFlag: 0x180, configuration: 0x200 } as const;
export const MAX_CONFIGURATION_TABLES = Math.floor((PAGE_SIZE - Data.configuration) / ConfigurationEntry.size);

function withCrc(table: Uint8Array): Uint8Array {
  TableHeader.write(table, { crc: 0 });
  TableHeader.write(table, { crc: crc32(table) });
  return table;
}

export function serviceTable(signature: "BOOTSERV" | "RUNTSERV", functions: readonly number[]): Uint8Array {
  const size = TableHeader.size + functions.length * pointer.size;
  return withCrc(concatBytes([TableHeader.encode({ signature, revision: REVISION, size }), encodePointers(functions)]));
}

/** Changes some fields of the system table. The others are left alone, because loaders may have replaced them. */
export function updateSystemTable(memory: GuestMemory, data: number, fields: Parameters<typeof SystemTable.encode>[0]): void {
  const table = memory.readBytes(data, SystemTable.size);
  SystemTable.write(table, { ...fields, header: { signature: "IBI SYST", revision: REVISION, size: SystemTable.size } });
  memory.write(data, withCrc(table));
}

export function configurationTables(memory: GuestMemory, data: number): Map<Guid, number> {
  const count = Math.min(Math.max(memory.readPlain(data, SystemTable).configurationCount, 0), MAX_CONFIGURATION_TABLES);
  const entries = Array.from({ length: count }, (_, index) =>
    memory.readPlain(data + Data.configuration + index * ConfigurationEntry.size, ConfigurationEntry),
  );
  return new Map(entries.map((entry) => [entry.guid, entry.table]));
}

/** A table of 0 removes the entry. */
export function setConfigurationTable(memory: GuestMemory, data: number, id: Guid, table: number): void {
  const tables = configurationTables(memory, data);
  if (table !== 0) tables.set(id, table);
  else if (!tables.delete(id)) fail("NOT_FOUND", "there is no such configuration table");
  if (tables.size > MAX_CONFIGURATION_TABLES)
    fail("OUT_OF_RESOURCES", `there are at most ${MAX_CONFIGURATION_TABLES} configuration tables`);
  memory.write(
    data + Data.configuration,
    concatBytes(Array.from(tables, ([key, address]) => ConfigurationEntry.encode({ guid: key, table: address }))),
  );
  updateSystemTable(memory, data, { configurationCount: tables.size });
}
