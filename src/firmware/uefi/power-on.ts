// Lays the firmware out in guest memory. Nothing here reads a disk: the boot manager does, once the processor runs.

import { create } from "@bufbuild/protobuf";
import { KiB, PAGE_SIZE } from "../../base/size.ts";
import { firmwareSegments, loadSegments } from "../../loader/boot-image.ts";
import { flatGdt, IDENTITY_MAP_SIZE, identityMap, longModeState } from "../../loader/entry-state.ts";
import type { ProcessorState } from "../../hv/processor-state.ts";
import { buildAcpi, type Platform } from "../acpi/tables.ts";
import { BIOS_AREA } from "../bios-area.ts";
import { buildSmbios } from "../smbios.ts";
import { runBootManager } from "./boot-manager.ts";
import { buildCode, buildIdt, CODE_SIZE, Spares } from "./code.ts";
import { Tpl } from "./events.ts";
import { Firmware } from "./firmware.ts";
import { ConfigurationTable, Protocol } from "./guids.ts";
import type { FirmwareHost } from "./host.ts";
import { MemoryType, type Range } from "./pages.ts";
import { installCollation } from "./protocols/collation.ts";
import { installConsole } from "./protocols/console.ts";
import { installHii } from "./protocols/hii.ts";
import { PATH_TO_TEXT, PATH_UTILITIES } from "./protocols/path-utilities.ts";
import { RNG } from "./protocols/rng.ts";
import { installSecurity } from "./protocols/security.ts";
import { installTcg2 } from "./protocols/tcg2.ts";
import { SERVICE_NUMBERS, serviceNumber } from "./service-numbers.ts";
import { BOOT_SERVICES } from "./services/boot-services.ts";
import { notify, stall } from "./services/events.ts";
import { reportException } from "./services/exception.ts";
import { storeLoadedImage } from "./services/images.ts";
import { allocatePool, freePool } from "./services/memory.ts";
import { RUNTIME_SERVICES } from "./services/runtime-services.ts";
import { UefiStateSchema } from "./state_pb.ts";
import { Data, serviceTable, setConfigurationTable, updateSystemTable } from "./tables.ts";
import { encodeUcs2 } from "./text.ts";

const VENDOR = "tabvisor";
const FIRMWARE_REVISION = 0x1_0000;
const STACK_SIZE = 512 * KiB;
const FIRST_ID = 0x1000;
const CR0_MONITOR_COPROCESSOR = 0x2n;
const CR4_SSE = 0x600n;

function initialMap({ layout }: Platform): Range[] {
  const range = (start: number, end: number, type: number): Range => ({ start, end, type, internal: type !== MemoryType.conventional });
  return [
    // The first page is reserved, so that no allocation can be mistaken for a null pointer.
    range(0, PAGE_SIZE, MemoryType.bootData),
    range(PAGE_SIZE, BIOS_AREA.start, MemoryType.conventional),
    range(BIOS_AREA.start, BIOS_AREA.end, MemoryType.reserved),
    ...layout.ram.map(({ start, end }) => range(Math.max(start, BIOS_AREA.end), end, MemoryType.conventional)),
  ];
}

/** Allocates pages and writes what `build` makes for their address. `build` must return the same number of bytes for any address. */
function place({ pages, memory }: Firmware, type: number, build: (address: number) => Uint8Array, size = build(0).length): number {
  const address = pages.allocate(type, size, { internal: true });
  memory.write(address, build(address));
  return address;
}

function placeTables(fw: Firmware, platform: Platform): void {
  const { memory, globals } = fw;
  const data = (globals.data = place(fw, MemoryType.runtimeData, () => new Uint8Array(PAGE_SIZE)));
  globals.spares = place(fw, MemoryType.bootData, () => new Uint8Array(Spares.size));
  const links = {
    bootManager: serviceNumber(runBootManager),
    notify: serviceNumber(notify),
    exception: serviceNumber(reportException),
    stall: serviceNumber(stall),
    allocatePool: serviceNumber(allocatePool),
    freePool: serviceNumber(freePool),
    spares: globals.spares,
    timersFlag: data + Data.timersFlag,
  };
  globals.code = place(fw, MemoryType.runtimeCode, () => buildCode(links), CODE_SIZE);
  const acpi = place(fw, MemoryType.acpiReclaim, (address) => buildAcpi(address, platform));
  const smbios = place(fw, MemoryType.reserved, (address) => buildSmbios(address, platform));

  // These services have routines in the guest that handle their common cases without an exit.
  const shortcuts = new Map([
    [fw.entry(stall), fw.routine("stall")],
    [fw.entry(allocatePool), fw.routine("allocatePool")],
    [fw.entry(freePool), fw.routine("freePool")],
  ]);
  const bootServices = fw.entries(BOOT_SERVICES).map((entry) => shortcuts.get(entry) ?? entry);
  memory.write(data + Data.runtimeServices, serviceTable("RUNTSERV", fw.entries(RUNTIME_SERVICES)));
  memory.write(data + Data.vendor, encodeUcs2(VENDOR));
  updateSystemTable(memory, data, {
    vendor: data + Data.vendor,
    firmwareRevision: FIRMWARE_REVISION,
    runtimeServices: data + Data.runtimeServices,
    bootServices: fw.store(serviceTable("BOOTSERV", bootServices)),
    configuration: data + Data.configuration,
  });
  setConfigurationTable(memory, data, ConfigurationTable.acpi, acpi);
  setConfigurationTable(memory, data, ConfigurationTable.smbios3, smbios);
}

function installProtocols(fw: Firmware): void {
  const { globals, handles } = fw;
  const image = storeLoadedImage(fw, {
    base: globals.code,
    size: CODE_SIZE,
    codeType: MemoryType.runtimeCode,
    dataType: MemoryType.runtimeData,
  });
  globals.handle = handles.install(0, [[Protocol.loadedImage, image]]);
  handles.install(0, [
    [Protocol.pathUtilities, fw.storeInterface(PATH_UTILITIES)],
    [Protocol.pathToText, fw.storeInterface(PATH_TO_TEXT)],
    [Protocol.rng, fw.storeInterface(RNG)],
  ]);
  installCollation(fw);
  installSecurity(fw);
  installConsole(fw);
  installHii(fw);
  installTcg2(fw);
}

/** Long mode with the first 4 GiB mapped to themselves, as in section 2.3.4 of the specification. */
function entryState(fw: Firmware): ProcessorState {
  const { bootData } = MemoryType;
  const state = longModeState(
    place(fw, bootData, () => flatGdt(64)),
    place(fw, bootData, identityMap, IDENTITY_MAP_SIZE),
  );
  const idt = buildIdt(fw.globals.code, state.cs.selector);
  return {
    ...state,
    idtr: { base: BigInt(place(fw, bootData, () => idt)), limit: idt.length - 1 },
    rsp: BigInt(fw.pages.allocate(bootData, STACK_SIZE, { internal: true }) + STACK_SIZE - PAGE_SIZE),
    rip: BigInt(fw.routine("start")),
    cr0: state.cr0 | CR0_MONITOR_COPROCESSOR,
    cr4: state.cr4 | CR4_SSE,
  };
}

export function powerOn(host: FirmwareHost, platform: Platform): { firmware: Firmware; state: ProcessorState } {
  const initial = create(UefiStateSchema, { globals: { lastId: FIRST_ID }, pages: initialMap(platform), tpl: Tpl.application });
  const firmware = new Firmware(host, SERVICE_NUMBERS, initial);
  host.nvram().reset();
  loadSegments(host.memory, firmwareSegments(platform));
  placeTables(firmware, platform);
  const state = entryState(firmware);
  installProtocols(firmware);
  return { firmware, state };
}
