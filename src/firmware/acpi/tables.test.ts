import { expect, test } from "vitest";
import { GiB, MiB } from "../../base/size.ts";
import { devicesFor } from "../../config/devices.ts";
import { parseOptions } from "../../config/options.ts";
import { machineLayout, MemoryLayout } from "../../memory/layout.ts";
import { acpiNodes, loadDevices } from "../../vmm/hardware.ts";
import * as aml from "./aml.ts";
import { buildDsdt } from "./dsdt.ts";
import { buildAcpi } from "./tables.ts";
import { disassemble } from "./testing/iasl.ts";
import { buildPptt } from "./topology.ts";

const BASE = 0xe_0000;
const layout = machineLayout(512 * MiB);
const sum = (bytes) => bytes.reduce((total, byte) => total + byte) % 256;

/** Finds the tables as a guest does, from the RSDP, and disassembles each. */
function walk(platform) {
  const block = Buffer.from(buildAcpi(BASE, platform));
  expect([block.toString("latin1", 0, 8), block[15]]).toEqual(["RSD PTR ", 2]);
  expect([sum(block.subarray(0, 20)), sum(block.subarray(0, 36))]).toEqual([0, 0]);
  const tables = {};
  const visit = (address) => {
    const table = block.subarray(address - BASE, address - BASE + block.readUInt32LE(address - BASE + 4));
    const signature = table.toString("latin1", 0, 4);
    tables[signature] = disassemble(table);
    if (signature === "XSDT") for (let at = 36; at < table.length; at += 8) visit(table.readUInt32LE(at));
    if (signature === "FACP") visit(table.readUInt32LE(140));
  };
  visit(block.readUInt32LE(16));
  visit(block.readUInt32LE(24));
  return tables;
}

test("iasl accepts the tables, and finds a hardware-reduced machine with its devices", async () => {
  const { settings } = parseOptions({});
  const { FACP, APIC, DSDT, ...rest } = walk({ layout, devices: acpiNodes(await loadDevices(devicesFor(settings)), settings, layout) });
  expect(Object.keys(rest)).toEqual(["RSDT", "XSDT"]);
  expect(FACP).toContain("Table Length : 00000114");
  expect(FACP).toContain("Hardware Reduced (V5) : 1");
  expect(FACP).toMatch(/Reset Register .*?Address : 0+433 .*?Value to cause reset : 01/);
  expect(FACP).toMatch(/Sleep Control Register .*?Address : 0+400 .*?Sleep Status Register .*?Address : 0+401/);
  expect(FACP).toMatch(/PM Timer Block Address : 0+408 .*?PM Timer Block Length : 04 .*?PM Timer Block : .*?Address : 0+408 /);
  expect(APIC).toMatch(/Processor Enabled : 1 .*Address : FEC00000/);
  expect(DSDT).toContain("Name (\\_S5, Package (0x02) { 0x05, Zero })");
  expect(DSDT).toMatch(/0x0+F8000000, 0x0+FEBFFFFF,.*Name \(_HID, "VMBUS"\)/);
  expect(DSDT).toMatch(/UAR1.*?"PNP0501".*?0x03F8, 0x03F8, 0x01, 0x08, \) IRQNoFlags \(\) \{4\}/);
  expect(DSDT).toMatch(/UAR2.*?"PNP0501".*?0x02F8, 0x02F8, 0x01, 0x08, \) IRQNoFlags \(\) \{3\}/);
  expect(DSDT).toMatch(/"PNP0B00".*?0x0070, 0x0070, 0x01, 0x02/);
});

test("several nodes and processors are described", () => {
  const { APIC, SRAT, SLIT } = walk({ layout: MemoryLayout.around([GiB, GiB]), processorCount: 2 });
  expect(APIC.match(/Local Apic ID : \d+/g)).toEqual(["Local Apic ID : 00", "Local Apic ID : 01"]);
  expect(SRAT).toMatch(/Proximity Domain : 00000001 .*?Base Address : 0000000040000000/);
  expect(SLIT).toMatch(/Locality 0 : 0A 14 .*Locality 1 : 14 0A/);
  expect(disassemble(buildPptt(2)).match(/Parent : 00000024/g)).toHaveLength(2);
});

test("a further device's terms come out as they went in", () => {
  const device = aml.device(
    "VFS0",
    aml.name("_HID", aml.string("LNRO0005")),
    aml.name("_CRS", aml.resources(aml.fixedMemory(0xfed0_0000, 0x200), aml.interrupt(17, "level"))),
    aml.name("INTS", aml.list(...[1, 0xff, 0x100, 0x1_0000, 2n ** 64n - 2n].map(aml.integer))),
  );
  const source = disassemble(buildDsdt([device, aml.name("\\_SB.VFS0.MORE", aml.integer(2))]));
  expect(source).toContain("Memory32Fixed (ReadWrite, 0xFED00000, 0x00000200, )");
  expect(source).toContain("Interrupt (ResourceConsumer, Level, ActiveHigh, Exclusive, ,, ) { 0x00000011, }");
  expect(source).toContain("{ One, 0xFF, 0x0100, 0x00010000, 0xFFFFFFFFFFFFFFFE }");
  expect(source).toContain("Name (\\_SB.VFS0.MORE, 0x02)");
  expect(() => aml.device("toolong")).toThrow(RangeError);
});

test("lengths are right on both sides of each change in their encoding", () => {
  const sizes = [59, 60, 61, 62, 4089, 4090, 4091, 4092];
  const buffers = sizes.map((size, index) => aml.name(`BUF${index}`, aml.buffer(new Uint8Array(size).fill(0x80))));
  const source = disassemble(buildDsdt(buffers));
  const bodies = [...source.matchAll(/BUF\d, Buffer \(\w+\) \{(.*?)\}/g)];
  expect(bodies.map(([, body]) => body.match(/0x80/g).length)).toEqual(sizes);
});
