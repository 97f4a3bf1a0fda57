// Headers and whole files for tests.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { nativeContext, vsmContext } from "../../../igvm.ts";
import { flatGdt, longModeState } from "../../entry-state.ts";

export const PAGE = 4096;
export const LARGE = 2 ** 21;
export const PARAMETERS = "vpCount memoryMap mmioRanges commandLine madt srat slit pptt deviceTree environmentInfo".split(" ");
const MASK = { compatibilityMask: 1 };

export const file = (...headers) => ({ version: 2, architecture: "x64", pageSize: PAGE, headers: headers.flat() });

export function platform(platformType = "native", more = {}) {
  return { type: "supportedPlatform", ...MASK, highestVtl: 0, platformType, platformVersion: 1, sharedGpaBoundary: 0n, ...more };
}

export function page(gpa, data = undefined, more = {}) {
  return { type: "pageData", gpa: BigInt(gpa), ...MASK, flags: [], dataType: "normal", ...(data && { data }), ...more };
}

export const context = (data = nativeContext({}), more = {}) => ({ type: "vpContext", gpa: 0n, ...MASK, vpIndex: 0, data, ...more });
export const area = (index, size = PAGE, more = {}) => ({ type: "parameterArea", size: BigInt(size), area: index, ...more });
export const insert = (index, gpa, more = {}) => ({ type: "parameterInsert", gpa: BigInt(gpa), ...MASK, area: index, ...more });
export const required = (gpa, size) => ({ type: "requiredMemory", gpa: BigInt(gpa), ...MASK, size, flags: [] });

export function region(gpa, size, { alignment = LARGE, minimum = 0, maximum = 2 ** 48, ...more } = {}) {
  const limits = { alignment: BigInt(alignment), minimumGpa: BigInt(minimum), maximumGpa: BigInt(maximum) };
  const flags = ["applyRip", "applyGdtr"];
  return { type: "relocatableRegion", ...MASK, vpIndex: 0, vtl: 0, flags, gpa: BigInt(gpa), size: BigInt(size), ...limits, ...more };
}

export function tableRegion(gpa, pages, used) {
  return {
    type: "pageTableRegion",
    ...MASK,
    vpIndex: 0,
    vtl: 0,
    gpa: BigInt(gpa),
    size: BigInt(pages * PAGE),
    usedSize: BigInt(used * PAGE),
  };
}

/** The pages of tables at `base` that map each [address, level] to itself. Level 0 is 4 KiB, and 2 is 1 GiB. */
export function identityTables(base, mappings) {
  const tables = [new BigUint64Array(512)];
  for (const [address, leafLevel] of mappings) {
    const index = (level) => Math.floor(address / (PAGE * 512 ** level)) % 512;
    let [table] = tables;
    for (let level = 3; level > leafLevel; level--) {
      table[index(level)] ||= BigInt(base + (tables.push(new BigUint64Array(512)) - 1) * PAGE + 3);
      table = tables[(Number(table[index(level)]) - 3 - base) / PAGE];
    }
    table[index(leafLevel)] = BigInt(address + (leafLevel > 0 ? 0x83 : 3));
  }
  return tables.map((table, index) => page(base + index * PAGE, new Uint8Array(table.buffer)));
}

function assemble(source) {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-igvm-"));
  try {
    execFileSync("as", [join(import.meta.dirname, source), "-o", "guest.o"], { cwd: folder });
    execFileSync("objcopy", ["-O", "binary", "-j", ".text", "guest.o", "guest.bin"], { cwd: folder });
    return readFileSync(join(folder, "guest.bin"));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** print-parameters.s at 2 MiB, with page tables at 4 MiB that map nothing but the two regions. */
export function relocatableGuest(platformType = "native") {
  const [code, gdt, tables] = [LARGE, LARGE + PAGE, 2 * LARGE];
  const tablePages = identityTables(tables, [
    [code, 1],
    [tables, 0],
  ]);
  const state = { ...longModeState(gdt, tables), rip: BigInt(code) };
  return file(
    platform(platformType),
    region(code, 5 * PAGE),
    tableRegion(tables, 8, tablePages.length),
    page(code, assemble("print-parameters.s")),
    page(gdt, flatGdt(64)),
    tablePages,
    area(0, 3 * PAGE),
    PARAMETERS.map((type, index) => ({ type, area: 0, offset: index * 1024 })),
    insert(0, code + 2 * PAGE),
    context(platformType === "vsm" ? vsmContext(state) : nativeContext(state)),
  );
}

/** Declares SEV-SNP and TDX, and so cannot run. */
export function confidentialFile() {
  const vmsa = Buffer.alloc(PAGE);
  vmsa.writeBigUInt64LE(0xfff0n, 0x178);
  return file(
    platform("sevSnp", { highestVtl: 2, sharedGpaBoundary: 2n ** 46n }),
    platform("tdx", { compatibilityMask: 2 }),
    { type: "guestPolicy", policy: 0xb_011fn, ...MASK },
    [0, 1, 2].map((index) => page(LARGE + index * PAGE, index === 1 ? undefined : Uint8Array.of(1), { compatibilityMask: 3 })),
    context(vmsa, { gpa: 0xffff_ffff_f000n }),
  );
}
