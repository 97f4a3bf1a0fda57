// Every service has a number, which its thunk carries. Snapshots contain the thunks, so the numbers must not change. Add a service only at
// the end of its table, and a table only at the end of the list.

import { runBootManager } from "./boot-manager.ts";
import { runBootMenu } from "./boot-menu.ts";
import type { Service, ServiceNumbers, ServiceTable } from "./firmware.ts";
import { BLOCK_IO, DISK_IO } from "./protocols/block.ts";
import { COLLATION } from "./protocols/collation.ts";
import { FILE, FILE_SYSTEM } from "./protocols/file.ts";
import { DIRECT_BOOT } from "./protocols/direct-boot.ts";
import { GRAPHICS } from "./protocols/graphics.ts";
import { HII_DATABASE, HII_ROUTING, HII_STRING } from "./protocols/hii.ts";
import { PATH_TO_TEXT, PATH_UTILITIES } from "./protocols/path-utilities.ts";
import { ABSOLUTE_POINTER, SIMPLE_POINTER } from "./protocols/pointer.ts";
import { RNG } from "./protocols/rng.ts";
import { SECURITY } from "./protocols/security.ts";
import { SERIAL_IO } from "./protocols/serial-io.ts";
import { TCG2 } from "./protocols/tcg2.ts";
import { TEXT_INPUT, TEXT_INPUT_EX, TEXT_INPUT_EX_STATE } from "./protocols/text-input.ts";
import { TEXT_OUTPUT } from "./protocols/text-output.ts";
import { BOOT_SERVICES } from "./services/boot-services.ts";
import { notify } from "./services/events.ts";
import { reportException } from "./services/exception.ts";
import { readImageFile } from "./services/image-file.ts";
import { RUNTIME_SERVICES } from "./services/runtime-services.ts";

const SLOTS_PER_TABLE = 64;
/** Services that only the firmware's own code calls. No table or protocol points to them. */
const INTERNAL: ServiceTable = { notify, reportException, runBootManager, readImageFile, runBootMenu };

// oxfmt-ignore
const TABLES: readonly ServiceTable[] = [
  RUNTIME_SERVICES, INTERNAL, BOOT_SERVICES, TEXT_INPUT, TEXT_INPUT_EX, TEXT_INPUT_EX_STATE, TEXT_OUTPUT, SERIAL_IO, BLOCK_IO, DISK_IO,
  FILE_SYSTEM, FILE, PATH_UTILITIES, PATH_TO_TEXT, COLLATION, RNG, SECURITY, DIRECT_BOOT, GRAPHICS, SIMPLE_POINTER, ABSOLUTE_POINTER,
  HII_DATABASE, HII_STRING, HII_ROUTING, TCG2,
];

export interface NumberedService {
  readonly name: string;
  readonly run: Service;
  /** Whether the service can still be called after ExitBootServices. */
  readonly runtime: boolean;
}

export const SERVICES: ReadonlyMap<number, NumberedService> = new Map(
  TABLES.flatMap((table) =>
    Object.entries(table).map(([name, run], index) => {
      const runtime = table === RUNTIME_SERVICES || run === notify || run === reportException;
      return [firstServiceOf(table) + index, { name, run, runtime }] as const;
    }),
  ),
);

const NUMBERS = new Map(Array.from(SERVICES, ([number, { run }]) => [run, number]));

function firstServiceOf(table: ServiceTable): number {
  return TABLES.indexOf(table) * SLOTS_PER_TABLE;
}

export function serviceNumber(service: Service): number {
  return NUMBERS.get(service)!;
}

export const SERVICE_NUMBERS: ServiceNumbers = { of: serviceNumber, firstOf: firstServiceOf, notify: serviceNumber(notify) };
