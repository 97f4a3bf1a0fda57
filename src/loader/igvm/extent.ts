// Which platforms, file data and guest memory a header stands for.

import type { MemoryRange } from "../../memory/range.ts";
import { contextFormat, type ContextFormat, contextSize } from "./context.ts";
import type { Indexed } from "./error.ts";
import type { Corim, IgvmFile, IgvmHeader, PageData, Parameter, ParameterArea, SupportedPlatform, VpContext } from "./model.ts";
import { LARGE_PAGE_SIZE } from "./protocol.ts";

export type HeaderOf<Type extends IgvmHeader["type"]> = Extract<IgvmHeader, { type: Type }>;

export function isParameter(header: IgvmHeader): header is Parameter {
  return "offset" in header;
}

export function isCorim(header: IgvmHeader): header is Corim {
  return header.type === "corimDocument" || header.type === "corimSignature";
}

export function appliesTo(header: IgvmHeader, mask: number): boolean {
  return "compatibilityMask" in header && (header.compatibilityMask & mask) !== 0;
}

export function contains(outer: MemoryRange, inner: MemoryRange): boolean {
  return inner.start >= outer.start && inner.end <= outer.end;
}

export function overlaps(a: MemoryRange, b: MemoryRange): boolean {
  return a.start < b.end && b.start < a.end;
}

/** A header and the guest memory that it names. */
export interface Extent<Header = IgvmHeader> extends Indexed<Header>, MemoryRange {}

/** Answers questions about a header that depend on those before it, which are given to `add` in order. */
export class Declarations {
  readonly platforms: SupportedPlatform[] = [];
  readonly areas = new Map<number, ParameterArea>();
  readonly #pageSize: number;

  constructor(pageSize: number) {
    this.#pageSize = pageSize;
  }

  static of({ pageSize, headers }: IgvmFile): Declarations {
    const declarations = new Declarations(pageSize);
    for (const header of headers) declarations.add(header);
    return declarations;
  }

  add(header: IgvmHeader): void {
    if (header.type === "supportedPlatform") this.platforms.push(header);
    else if (header.type === "parameterArea") this.areas.set(header.area, header);
  }

  /** Returns a context's format, or undefined unless all of its platforms take a context in the same format. */
  formatOf(context: VpContext): ContextFormat | undefined {
    const formats = new Set(this.platforms.filter((each) => appliesTo(context, each.compatibilityMask)).map(contextFormat));
    return formats.size === 1 ? [...formats][0] : undefined;
  }

  /** Returns how many bytes of file data a header takes. `data` begins at the header's file offset. */
  dataSize(header: PageData | ParameterArea | VpContext | Corim, data: Uint8Array): number {
    if (isCorim(header)) return data.length;
    if (header.type === "vpContext") return contextSize(this.formatOf(header) ?? "unknown", data);
    return header.type === "parameterArea" ? Number(header.size) : this.#sizeOfPage(header);
  }

  /** Returns the guest memory that a header names, if it names any. */
  extentOf<Header extends IgvmHeader>({ index, header }: Indexed<Header>): Extent<Header> | undefined {
    const known: IgvmHeader = header;
    if (!("gpa" in known) || known.type === "vpContext") return undefined;
    let size;
    if (known.type === "pageData") size = this.#sizeOfPage(known);
    else size = known.type === "parameterInsert" ? (this.areas.get(known.area)?.size ?? 0) : known.size;
    return { index, header, start: Number(known.gpa), end: Number(known.gpa) + Number(size) };
  }

  #sizeOfPage({ flags }: PageData): number {
    return flags.includes("large") ? LARGE_PAGE_SIZE : this.#pageSize;
  }
}

/** One platform's headers that name memory, by what they do with it. */
export interface PlatformExtents {
  readonly regions: Extent<HeaderOf<"relocatableRegion" | "pageTableRegion">>[];
  /** What the loader writes. */
  readonly contents: Extent<HeaderOf<"pageData" | "parameterInsert" | "errorRange">>[];
  readonly required: Extent<HeaderOf<"requiredMemory">>[];
}

export function platformExtents({ headers }: IgvmFile, declarations: Declarations, mask: number): PlatformExtents {
  const extents: PlatformExtents = { regions: [], contents: [], required: [] };
  for (const [index, header] of headers.entries()) {
    if (!appliesTo(header, mask)) continue;
    if (header.type === "relocatableRegion" || header.type === "pageTableRegion") {
      extents.regions.push(declarations.extentOf({ index, header })!);
    } else if (header.type === "pageData" || header.type === "parameterInsert" || header.type === "errorRange") {
      extents.contents.push(declarations.extentOf({ index, header })!);
    } else if (header.type === "requiredMemory") {
      extents.required.push(declarations.extentOf({ index, header })!);
    }
  }
  return extents;
}
