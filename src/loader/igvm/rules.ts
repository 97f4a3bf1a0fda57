// The format's rules of order, alignment, compatibility masks and overlap. Reading and writing both check them.

import { hex } from "../../base/inspect.ts";
import { formatSize, PAGE_SIZE } from "../../base/size.ts";
import { ADDRESS_SPACE } from "../../memory/layout-builder.ts";
import { findOverlap, formatRange, rangeLength } from "../../memory/range.ts";
import { contextSize, contextVtl, MAX_VSM_REGISTERS, vsmRegisters } from "./context.ts";
import { headerError, IgvmError, type Indexed } from "./error.ts";
import { appliesTo, contains, Declarations, type Extent, isCorim, isParameter, overlaps, platformExtents } from "./extent.ts";
import type { CcaPolicy, Corim, IgvmFile, IgvmHeader, SupportedPlatform, VpContext } from "./model.ts";
import { HEADER_FORMATS, LARGE_PAGE_SIZE, OPTIONAL, SECTIONS, TYPES_BY_CODE } from "./protocol.ts";

/** Enough for 4 GiB in 4 KiB pages. */
export const MAX_HEADERS = 2 ** 20;
const MAX_REGIONS = 64;
const HIGHEST_VTL = 2;

export function checkFixedHeader({ version, architecture, pageSize }: Omit<IgvmFile, "headers">): void {
  if (version !== 1 && version !== 2) throw new IgvmError(`format version ${version} is unknown: 1 and 2 are supported`);
  if (architecture !== "x64" && architecture !== "arm64") throw new IgvmError(`architecture ${architecture} is unknown`);
  if (!(pageSize >= PAGE_SIZE && pageSize <= LARGE_PAGE_SIZE && Number.isInteger(Math.log2(pageSize)))) {
    throw new IgvmError(`the page size, ${pageSize}, is not a power of two from 4 KiB to 2 MiB`);
  }
  if (version === 1 && (architecture !== "x64" || pageSize !== PAGE_SIZE)) {
    throw new IgvmError("format version 1 has only x64 with 4 KiB pages");
  }
}

/** Checks each header in turn against those before it, and at the end the file as a whole. */
export class Rules {
  readonly declarations: Declarations;
  readonly #file: IgvmFile;
  readonly #insertedAreas = new Set<number>();
  /** For each processor and trust level, the mask of the platforms that have its context. */
  readonly #contexts = new Map<string, number>();
  /** The masks of the platforms that have a CoRIM document, and of those that have its signature. */
  readonly #corims = { corimDocument: 0, corimSignature: 0 };
  #current: Indexed<{ type: string }> = { index: 0, header: { type: "" } };
  #declaredMask = 0;
  #section = 0;
  #regions = 0;

  constructor(file: IgvmFile) {
    this.#file = file;
    this.declarations = new Declarations(file.pageSize);
  }

  checkHeader(index: number, header: IgvmHeader): void {
    this.#current = { index, header };
    this.#require(index < MAX_HEADERS, `a file may have at most ${MAX_HEADERS} headers`);
    this.#checkOrder(header);
    if (header.type === "supportedPlatform") this.#checkPlatform(header);
    else if ("compatibilityMask" in header && (header.compatibilityMask & ~this.#declaredMask) !== 0) {
      this.#fail(`its compatibility mask, ${hex(header.compatibilityMask)}, names a platform that is not declared`);
    }
    if (isCorim(header)) this.#checkCorim(header);
    if (header.type === "ccaPolicy") this.#checkCcaPolicy(header);
    this.#checkArea(header);
    if (header.type === "vpContext") this.#checkContext(header);
    else this.#checkExtent(this.declarations.extentOf({ index, header }));
    this.declarations.add(header);
  }

  checkWhole(): void {
    if (this.declarations.platforms.length === 0) throw new IgvmError("it declares no platform");
    for (const { compatibilityMask } of this.declarations.platforms) this.#checkPlatformMemory(compatibilityMask);
  }

  #fail(problem: string): never {
    throw headerError(this.#current, problem);
  }

  #require(condition: boolean, problem: string): void {
    if (!condition) this.#fail(problem);
  }

  #requireAligned(what: string, value: bigint | number, alignment: bigint | number = this.#file.pageSize): void {
    if (BigInt(value) % BigInt(alignment) === 0n) return;
    this.#fail(`its ${what}, ${hex(value)}, is not a multiple of ${formatSize(Number(alignment))}`);
  }

  #checkOrder(header: IgvmHeader): void {
    const code = header.type === "unknown" ? header.code : HEADER_FORMATS[header.type].code;
    if (header.type === "unknown" && (!header.optional || code >= OPTIONAL || TYPES_BY_CODE.has(code))) {
      this.#fail(`type ${hex(code)} cannot be written as an unknown, optional header`);
    }
    const section = SECTIONS.findIndex(({ first, last }) => code >= first && code <= last);
    if (section < 0) return;
    if (section < this.#section) {
      this.#fail(`${SECTIONS[section]!.name} headers must come before ${SECTIONS[this.#section]!.name} headers`);
    }
    this.#section = section;
  }

  #checkPlatform({ compatibilityMask: mask, platformType, highestVtl }: SupportedPlatform): void {
    this.#require(mask !== 0 && (mask & (mask - 1)) === 0, `its compatibility mask, ${hex(mask)}, must have one bit set`);
    this.#require((mask & this.#declaredMask) === 0, `another platform has the compatibility mask ${hex(mask)}`);
    const repeated = this.declarations.platforms.some((other) => other.platformType === platformType);
    this.#require(!repeated, `the platform ${platformType} is declared twice`);
    this.#require(highestVtl <= (platformType === "native" ? 0 : HIGHEST_VTL), `the platform has no VTL${highestVtl}`);
    this.#require(platformType !== "cca" || this.#file.architecture === "arm64", "the platform cca is only for arm64");
    this.#declaredMask |= mask;
  }

  #checkCorim({ type, compatibilityMask: mask }: Corim): void {
    this.#require((this.#corims[type] & mask) === 0, "its platform has one already");
    this.#corims[type] |= mask;
    this.#require((mask & ~this.#corims.corimDocument) === 0, "its platform has no CoRIM document before it");
  }

  #checkCcaPolicy(policy: CcaPolicy): void {
    const stranger = this.declarations.platforms.find((each) => appliesTo(policy, each.compatibilityMask) && each.platformType !== "cca");
    this.#require(!stranger, `its compatibility mask names the platform ${stranger?.platformType}, which is not cca`);
    const both = policy.requiredZeros & policy.requiredOnes;
    this.#require(both === 0n, `it requires the attributes ${hex(both)} to be both clear and set`);
  }

  #checkArea(header: IgvmHeader): void {
    if (!("area" in header)) return;
    const area = this.declarations.areas.get(header.area);
    if (header.type === "parameterArea") {
      this.#require(!area, `parameter area ${header.area} is declared twice`);
      return this.#requireAligned("size", header.size);
    }
    if (!area) this.#fail(`parameter area ${header.area} has not been declared`);
    this.#require(!this.#insertedAreas.has(header.area), `parameter area ${header.area} has been inserted already`);
    if (!isParameter(header)) this.#insertedAreas.add(header.area);
    else this.#require(header.offset < area.size, `offset ${hex(header.offset)} is outside parameter area ${header.area}`);
  }

  #checkContext(context: VpContext): void {
    const { gpa, vpIndex, data, compatibilityMask: mask } = context;
    const format = this.declarations.formatOf(context);
    if (!format) this.#fail("its compatibility mask must name platforms that take a VP context, all in one format");
    this.#require(data.length >= contextSize(format, data), "its data is too short for its platform");
    if (format === "native" || format === "vsm" || format === "cca") this.#require(gpa === 0n, "on this platform its address must be zero");
    this.#requireAligned("address", gpa);
    this.#require(format !== "native" || this.#file.architecture === "x64", "a native context is only for x64");
    if (format === "vsm") {
      this.#require(vpIndex === 0, "on VSM only processor 0 has a context");
      const count = new DataView(data.buffer, data.byteOffset).getUint32(0, true);
      this.#require(count > 0 && count <= MAX_VSM_REGISTERS, `it must have from 1 to ${MAX_VSM_REGISTERS} registers`);
      const vtls = new Set(vsmRegisters(data).map(({ vtl }) => vtl));
      this.#require(vtls.size === 1, "its registers are for several VTLs");
    }
    const vtl = contextVtl(format, data);
    const exists = this.declarations.platforms.every((each) => !appliesTo(each, mask) || vtl <= each.highestVtl);
    this.#require(exists, `it is for VTL${vtl}, which is above its platform's highest`);
    const key = `${vpIndex}/${vtl}`;
    const earlier = this.#contexts.get(key) ?? 0;
    this.#require((earlier & mask) === 0, `processor ${vpIndex} has a context already`);
    this.#contexts.set(key, earlier | mask);
  }

  #checkExtent(extent: Extent | undefined): void {
    if (!extent) return;
    const { header, start } = extent;
    this.#require(contains(ADDRESS_SPACE, extent), "it lies beyond the 52 bits of a physical address");
    this.#requireAligned("address", start, header.type === "pageData" ? rangeLength(extent) : undefined);
    this.#requireAligned("size", rangeLength(extent));
    if (header.type !== "relocatableRegion" && header.type !== "pageTableRegion") return;
    this.#require(++this.#regions <= MAX_REGIONS, `a file may have at most ${MAX_REGIONS} regions`);
    this.#require(header.size > 0n, "it is empty");
    this.#require(header.vtl <= HIGHEST_VTL, `there is no VTL${header.vtl}`);
    if (header.type === "pageTableRegion") {
      this.#requireAligned("used size", header.usedSize);
      return this.#require(header.usedSize <= header.size, "its used size is larger than its size");
    }
    this.#require(header.alignment > 0n, "its alignment is zero");
    this.#requireAligned("alignment", header.alignment);
    this.#requireAligned("address", header.gpa, header.alignment);
    this.#requireAligned("minimum address", header.minimumGpa, header.alignment);
    this.#requireAligned("maximum address", header.maximumGpa, header.alignment);
    this.#require(header.minimumGpa <= header.maximumGpa, "its minimum address is above its maximum");
  }

  #checkPlatformMemory(mask: number): void {
    const { regions, contents } = platformExtents(this.#file, this.declarations, mask);
    for (const extents of [regions, contents]) {
      const overlap = findOverlap<Extent>(extents.filter((extent) => rangeLength(extent) > 0));
      if (!overlap) continue;
      const [earlier, later] = overlap.sort((a, b) => a.index - b.index);
      throw headerError(later, `${formatRange(later)} overlaps ${formatRange(earlier)} of header ${earlier.index}`);
    }
    const [tables, secondTables] = regions.filter(({ header }) => header.type === "pageTableRegion");
    if (secondTables) throw headerError(secondTables, "its platform has a page table region already");
    if (tables && !this.#hasContext(tables.header, mask)) {
      throw headerError(tables, `processor ${tables.header.vpIndex} has no context for VTL${tables.header.vtl}`);
    }
    for (const content of contents) {
      const region = regions.find((each) => overlaps(each, content));
      if (region && !contains(region, content)) {
        throw headerError(content, `${formatRange(content)} is only partly in the region of header ${region.index}`);
      }
      if (region && region === tables && content.header.type === "parameterInsert") {
        throw headerError(content, `it is in the page table region of header ${region.index}`);
      }
    }
  }

  /** Only a VSM context says which trust level it is for. */
  #hasContext({ vpIndex, vtl }: { vpIndex: number; vtl: number }, mask: number): boolean {
    const vsm = this.declarations.platforms.some((each) => appliesTo(each, mask) && each.platformType === "vsm");
    return ((this.#contexts.get(`${vpIndex}/${vsm ? vtl : 0}`) ?? 0) & mask) !== 0;
  }
}
