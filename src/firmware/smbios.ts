// SMBIOS 3.1 tables. Guests and their tools recognise Hyper-V by the system's maker and product name.

import { KiB, MiB } from "../base/size.ts";
import { array, ascii, concatBytes, guid, reserved, struct, u8, u16, u32, u64Number } from "../base/wire.ts";
import { checksum } from "./acpi/table.ts";
import type { Platform, SmbiosValues } from "./acpi/tables.ts";

const MAKER = "Microsoft Corporation";
const PRODUCT = "Virtual Machine";
const VERSION = "tabvisor";
/** Every machine of the first release had this UUID, and one that is restored from such a snapshot keeps it. */
const FIRST_UUID = "7ab71502-6e32-4a0c-9d56-3c1f0e5b8a41";

const EntryPoint = struct("SMBIOS entry point", {
  anchor: ascii(5),
  checksum: u8,
  length: u8,
  major: u8,
  minor: u8,
  documentRevision: u8,
  revision: u8,
  padding: reserved(1),
  tableSize: u32,
  tableAddress: u64Number,
});
const TABLE_OFFSET = 32;

const Header = struct("SMBIOS structure", { type: u8, length: u8, handle: u16 });
/** A text field holds the index of one of the structure's strings, counted from 1. */
const text = u8;
const IDENTITY = { maker: text, product: text, version: text, serial: text };

const Bios = struct("BIOS information", {
  vendor: text,
  version: text,
  segment: u16,
  date: text,
  romSize: u8,
  characteristics: u64Number,
  extensions: u16,
  release: u16,
  controllerRelease: u16,
  extendedRomSize: u16,
});
const System = struct("system information", { ...IDENTITY, uuid: guid, wakeUp: u8, sku: text, family: text });
const Board = struct("baseboard information", IDENTITY);
const Chassis = struct("chassis", { maker: text, kind: u8, version: text, serial: text, assetTag: text, states: u32 });
const Processor = struct("processor information", {
  socket: text,
  kind: u8,
  family: u8,
  maker: text,
  id: reserved(8),
  version: text,
  voltage: u8,
  clockMHz: u16,
  maxMHz: u16,
  currentMHz: u16,
  status: u8,
  upgrade: u8,
  caches: array(u16, 3),
  serial: text,
  assetTag: text,
  part: text,
  cores: u8,
  enabledCores: u8,
  threads: u8,
  characteristics: u16,
});
const MemoryArray = struct("physical memory array", {
  location: u8,
  use: u8,
  errorCorrection: u8,
  capacityKiB: u32,
  errors: u16,
  devices: u16,
});
const MemoryDevice = struct("memory device", {
  array: u16,
  errors: u16,
  totalBits: u16,
  dataBits: u16,
  sizeMiB: u16,
  formFactor: u8,
  set: u8,
  locator: text,
  bank: text,
  kind: u8,
  detail: u16,
});
const OemStrings = struct("OEM strings", { count: u8 });
const BootStatus = struct("boot information", { padding: reserved(6), status: u8 });

const TYPE = {
  bios: 0,
  system: 1,
  board: 2,
  chassis: 3,
  processor: 4,
  oemStrings: 11,
  memoryArray: 16,
  memoryDevice: 17,
  boot: 32,
  end: 127,
};
const NO_HANDLE = 0xfffe;

/** The first structure of a type has that type as its handle. */
function structure(type: number, body: Uint8Array, strings: readonly string[] = [], index = 0): Uint8Array {
  const header = Header.encode({ type, length: Header.size + body.length, handle: type | (index << 8) });
  return concatBytes([header, body, new TextEncoder().encode(`${strings.join("\0")}\0\0`)]);
}

/** One socket, with a core for each of the machine's processors. */
function describeProcessor(cores: number): Uint8Array {
  const [central, other, populatedAndEnabled, noCache] = [3, 1, 0x41, 0xffff];
  const [is64Bit, multiCore] = [1 << 2, 1 << 3];
  const processor = Processor.encode({
    socket: 1,
    kind: central,
    family: other,
    maker: 2,
    version: 3,
    maxMHz: 1000,
    currentMHz: 1000,
    status: populatedAndEnabled,
    upgrade: other,
    caches: [noCache, noCache, noCache],
    cores,
    enabledCores: cores,
    threads: cores,
    characteristics: is64Bit | (cores > 1 ? multiCore : 0),
  });
  return structure(TYPE.processor, processor, ["CPU 0", VERSION, "tabvisor virtual x86-64 processor"]);
}

function describe(
  ramSize: number,
  processorCount: number,
  { uuid = FIRST_UUID, serialNumber, assetTag, oemStrings = [] }: SmbiosValues,
): Uint8Array[] {
  const names = [MAKER, PRODUCT, VERSION, serialNumber].flatMap((name) => name ?? []);
  const identity = { maker: 1, product: 2, version: 3, serial: serialNumber ? 4 : 0 };
  const [characteristicsUnlisted, acpi, virtualMachine] = [1 << 3, 1, 1 << 12];
  const [powerSwitch, desktop, allSafe] = [6, 3, 0x0303_0303];
  const [other, systemMemory, uncorrected, ram] = [1, 3, 3, 7];
  const bios = Bios.encode({
    vendor: 1,
    version: 2,
    segment: 0xf000,
    date: 3,
    characteristics: characteristicsUnlisted,
    extensions: acpi | virtualMachine,
    release: 1,
    controllerRelease: 0xffff,
  });
  const chassis = Chassis.encode({
    maker: 1,
    kind: desktop,
    version: 2,
    serial: serialNumber ? 3 : 0,
    assetTag: assetTag ? (serialNumber ? 4 : 3) : 0,
    states: allSafe,
  });
  const memoryArray = MemoryArray.encode({
    location: other,
    use: systemMemory,
    errorCorrection: uncorrected,
    capacityKiB: ramSize / KiB,
    errors: NO_HANDLE,
    devices: 1,
  });
  const memoryDevice = MemoryDevice.encode({
    array: TYPE.memoryArray,
    errors: NO_HANDLE,
    totalBits: 64,
    dataBits: 64,
    sizeMiB: Math.floor(ramSize / MiB),
    formFactor: other,
    locator: 1,
    kind: ram,
    detail: 1 << other,
  });
  return [
    structure(TYPE.bios, bios, [MAKER, VERSION, "01/01/2026"]),
    structure(TYPE.system, System.encode({ ...identity, uuid, wakeUp: powerSwitch, family: 2 }), names),
    structure(TYPE.board, Board.encode(identity), names),
    structure(
      TYPE.chassis,
      chassis,
      [MAKER, VERSION, serialNumber, assetTag].flatMap((name) => name ?? []),
    ),
    describeProcessor(processorCount),
    ...oemStrings.map((string, index) => structure(TYPE.oemStrings, OemStrings.encode({ count: 1 }), [string], index)),
    structure(TYPE.memoryArray, memoryArray),
    structure(TYPE.memoryDevice, memoryDevice, ["M0001"]),
    structure(TYPE.boot, BootStatus.encode({})),
    structure(TYPE.end, new Uint8Array(0)),
  ];
}

/** The entry point and then the structures, for guest address `base` (16-byte aligned). */
export function buildSmbios(base: number, { layout, processorCount = 1, smbios }: Platform): Uint8Array {
  const structures = concatBytes(describe(layout.ramSize, processorCount, smbios?.() ?? {}));
  const entry = EntryPoint.encode({
    anchor: "_SM3_",
    length: EntryPoint.size,
    major: 3,
    minor: 1,
    revision: 1,
    tableSize: structures.length,
    tableAddress: base + TABLE_OFFSET,
  });
  EntryPoint.write(entry, { checksum: checksum(entry) });
  return concatBytes([entry, new Uint8Array(TABLE_OFFSET - entry.length), structures]);
}
