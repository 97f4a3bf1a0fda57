// The tables that describe processors, interrupt controllers and NUMA nodes. A processor's APIC ID
// is its index, and its ACPI UID is one more.

import { reserved, struct, u8, u16, u32, u64Number } from "../../base/wire.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { rangeLength } from "../../memory/range.ts";
import { IO_APIC_ADDRESS, LOCAL_APIC_ADDRESS } from "./platform.ts";
import { table, TableHeader } from "./table.ts";

const ENABLED = 1;
const ENTRY = { type: u8, length: u8 };

const Madt = struct("MADT", { localApicAddress: u32, flags: u32 });
const LocalApic = struct("local APIC", { ...ENTRY, uid: u8, apicId: u8, flags: u32 });
const IoApic = struct("I/O APIC", { ...ENTRY, id: u8, padding: reserved(1), address: u32, firstInterrupt: u32 });
const LocalApicNmi = struct("local APIC NMI", { ...ENTRY, uid: u8, flags: u16, pin: u8 });

function eachProcessor(count: number, entry: (index: number) => Uint8Array): Uint8Array[] {
  return Array.from({ length: count }, (_, index) => entry(index));
}

export function buildMadt(processorCount: number): Uint8Array {
  const allProcessors = 0xff;
  return table("APIC", 5, [
    Madt.encode({ localApicAddress: LOCAL_APIC_ADDRESS }),
    ...eachProcessor(processorCount, (apicId) =>
      LocalApic.encode({ type: 0, length: LocalApic.size, uid: apicId + 1, apicId, flags: ENABLED }),
    ),
    IoApic.encode({ type: 1, length: IoApic.size, address: IO_APIC_ADDRESS }),
    LocalApicNmi.encode({ type: 4, length: LocalApicNmi.size, uid: allProcessors, pin: 1 }),
  ]);
}

const Srat = struct("SRAT", { alwaysOne: u32, padding: reserved(8) });
const ApicAffinity = struct("APIC affinity", { ...ENTRY, node: u8, apicId: u8, flags: u32, rest: reserved(8) });
const MemoryAffinity = struct("memory affinity", {
  ...ENTRY,
  node: u32,
  padding: reserved(2),
  start: u64Number,
  size: u64Number,
  morePadding: reserved(4),
  flags: u32,
  rest: reserved(8),
});

/** Every processor is in node 0. */
export function buildSrat(layout: MemoryLayout, processorCount: number): Uint8Array {
  return table("SRAT", 3, [
    Srat.encode({ alwaysOne: 1 }),
    ...eachProcessor(processorCount, (apicId) => ApicAffinity.encode({ type: 0, length: ApicAffinity.size, apicId, flags: ENABLED })),
    ...layout.ram.map((range) =>
      MemoryAffinity.encode({
        type: 1,
        length: MemoryAffinity.size,
        node: range.node,
        start: range.start,
        size: rangeLength(range),
        flags: ENABLED,
      }),
    ),
  ]);
}

const Slit = struct("SLIT", { nodes: u64Number });
const LOCAL_DISTANCE = 10;
const REMOTE_DISTANCE = 20;

export function buildSlit(layout: MemoryLayout): Uint8Array {
  const nodes = Math.max(...layout.ram.map(({ node }) => node)) + 1;
  const distances = new Uint8Array(nodes * nodes).fill(REMOTE_DISTANCE);
  for (let node = 0; node < nodes; node++) distances[node * nodes + node] = LOCAL_DISTANCE;
  return table("SLIT", 1, [Slit.encode({ nodes }), distances]);
}

const ProcessorNode = struct("processor hierarchy node", {
  ...ENTRY,
  padding: reserved(2),
  flags: u32,
  parent: u32,
  uid: u32,
  resources: u32,
});
const NODE = { package: 1, uidValid: 2, leaf: 8, identicalChildren: 16 } as const;

/** One package, with a core for each processor. */
export function buildPptt(processorCount: number): Uint8Array {
  const length = ProcessorNode.size;
  return table("PPTT", 3, [
    ProcessorNode.encode({ length, flags: NODE.package | NODE.identicalChildren }),
    ...eachProcessor(processorCount, (index) =>
      ProcessorNode.encode({ length, flags: NODE.uidValid | NODE.leaf, parent: TableHeader.size, uid: index + 1 }),
    ),
  ]);
}
