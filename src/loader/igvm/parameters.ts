import { PAGE_SIZE } from "../../base/size.ts";
import { concatBytes, struct, u32 } from "../../base/wire.ts";
import type { Platform } from "../../firmware/acpi/tables.ts";
import { buildMadt, buildPptt, buildSlit, buildSrat } from "../../firmware/acpi/topology.ts";
import { type MemoryRange, rangeLength } from "../../memory/range.ts";
import { encodeCmdline } from "../linux.ts";
import { buildDeviceTree } from "./device-tree.ts";
import type { ParameterType } from "./model.ts";
import { MemoryMapEntry, MmioRanges } from "./protocol.ts";

const Word = struct("parameter", { value: u32 });

function inPages(range: MemoryRange): { firstPage: number; pages: number } {
  return { firstPage: range.start / PAGE_SIZE, pages: rangeLength(range) / PAGE_SIZE };
}

/** What the loader writes for each parameter. */
export function parameterValues(platform: Platform, cmdline: string): Record<ParameterType, Uint8Array> {
  const { layout, processorCount = 1 } = platform;
  return {
    vpCount: Word.encode({ value: processorCount }),
    memoryMap: concatBytes([...layout.ram.map(inPages), {}].map(MemoryMapEntry.encode)),
    mmioRanges: MmioRanges.encode({ ranges: layout.mmio.slice(0, 2).map(inPages) }),
    commandLine: encodeCmdline(cmdline, Infinity),
    madt: buildMadt(processorCount),
    srat: buildSrat(layout, processorCount),
    slit: buildSlit(layout),
    pptt: buildPptt(processorCount),
    deviceTree: buildDeviceTree(platform, cmdline),
    // The only flag here says that memory starts out shared with the host. That applies only to isolated guests.
    environmentInfo: Word.encode({ value: 0 }),
  };
}
