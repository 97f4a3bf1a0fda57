// Explains a file: as JSON with every header, and as a summary in which runs of pages are joined.

import { bytesToHex } from "@noble/hashes/utils.js";
import { hex, type Json } from "../../base/inspect.ts";
import { formatSize } from "../../base/size.ts";
import { formatRange, rangeLength } from "../../memory/range.ts";
import { contextRegisters, contextVtl } from "./context.ts";
import { appliesTo, Declarations, isCorim } from "./extent.ts";
import type { CcaPolicy, GuestPolicy, IgvmFile, IgvmHeader, PageData, PlatformType } from "./model.ts";
import { choosePlatform } from "./platform.ts";
import { FixedHeader } from "./protocol.ts";
import { readIgvm } from "./read.ts";

type Fields = { [name: string]: Json };

export interface IgvmDump {
  version: number;
  architecture: string;
  pageSize: number;
  size: number;
  checksum: string;
  /** The platform that this machine would choose. */
  runsAs?: string;
  /** If no platform can run, this says what the file needs that this machine lacks. */
  needs?: string;
  /** Each has its `index`, its `type` and its fields. 64-bit values, masks and bytes are hexadecimal text. */
  headers: { index: number; type: string; [field: string]: Json }[];
}

/** One header, or consecutive ones that load neighbouring pages alike. */
export interface SummaryRow {
  first: number;
  last: number;
  type: string;
  /** The guest memory that the row's headers name, before any relocation. */
  range?: { start: number; end: number };
  details: string[];
}

export interface IgvmSummary extends Omit<IgvmDump, "headers"> {
  rows: SummaryRow[];
}

const HEX_FIELDS = new Set(["compatibilityMask", "offset", "code", "selector", "attributes", "base", "limit", "policyFlags"]);
const POLICY_BITS: Partial<Record<PlatformType, Readonly<Record<string, bigint>>>> = {
  sevSnp: { smt: 16n, migrationAgent: 18n, debug: 19n, singleSocket: 20n },
  tdx: { debug: 0n, septVeDisable: 1n, migratable: 2n },
};

const CCA_ATTRIBUTES = { debug: 0n, sharedEncryptionContext: 1n };

function toJson(name: string, value: unknown): Json {
  if (typeof value === "bigint" || (typeof value === "number" && HEX_FIELDS.has(name))) return hex(value);
  if (value instanceof Uint8Array) return bytesToHex(value);
  return typeof value === "object" && value !== null && !Array.isArray(value) ? toFields(value) : (value as Json);
}

function toFields(object: object): Fields {
  const present = Object.entries(object).filter(([, value]) => value !== undefined);
  return Object.fromEntries(present.map(([name, value]) => [name, toJson(name, value)]));
}

function namesOfBits(bits: Readonly<Record<string, bigint>>, value: bigint): string[] {
  return Object.keys(bits).filter((name) => (value >> bits[name]!) & 1n);
}

function describeCcaPolicy({ requiredOnes, requiredZeros }: CcaPolicy): Fields {
  return { required: namesOfBits(CCA_ATTRIBUTES, requiredOnes), forbidden: namesOfBits(CCA_ATTRIBUTES, requiredZeros) };
}

function describePolicy(header: GuestPolicy, { platforms }: Declarations): Fields {
  const type = platforms.find(({ compatibilityMask }) => appliesTo(header, compatibilityMask))?.platformType;
  const bits = typeof type === "string" ? POLICY_BITS[type] : undefined;
  if (!bits) return {};
  const flags = namesOfBits(bits, header.policy);
  return type === "sevSnp" ? { abi: `${(header.policy >> 8n) & 0xffn}.${header.policy & 0xffn}`, flags } : { flags };
}

class Describer {
  readonly file: IgvmFile;
  readonly declarations: Declarations;
  readonly #bytes: Uint8Array;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
    this.file = readIgvm(bytes);
    this.declarations = Declarations.of(this.file);
  }

  overview(): Omit<IgvmDump, "headers"> {
    const { version, architecture, pageSize } = this.file;
    const choice = choosePlatform(this.file);
    return {
      version,
      architecture,
      pageSize,
      size: this.#bytes.length,
      checksum: hex(FixedHeader.read(this.#bytes).checksum, 8),
      ...("needs" in choice ? choice : { runsAs: String(choice.platform.platformType) }),
    };
  }

  /** All of a header but its type. */
  fields(index: number, header: IgvmHeader): Fields {
    const fields = toFields({ ...header, type: undefined, data: undefined });
    const extent = this.declarations.extentOf({ index, header });
    if (extent) fields.size = hex(rangeLength(extent));
    if ("data" in header && header.data?.length) fields.fileOffset = hex(header.data.byteOffset - this.#bytes.byteOffset);
    if (isCorim(header)) return { ...fields, size: hex(header.data.length) };
    if (header.type === "ccaPolicy") return { ...fields, ...describeCcaPolicy(header) };
    if (header.type === "guestPolicy") return { ...fields, ...describePolicy(header, this.declarations) };
    if (header.type !== "vpContext") return fields;
    const format = this.declarations.formatOf(header)!;
    const registers = toFields(contextRegisters(format, header.data, this.file.architecture));
    return { ...fields, format, ...(format === "vsm" && { vtl: contextVtl(format, header.data) }), registers };
  }
}

/** Checks a file, and describes every header as plain JSON. */
export function dumpIgvm(bytes: Uint8Array): IgvmDump {
  const describer = new Describer(bytes);
  const headers = describer.file.headers.map((header, index) => ({ index, type: header.type, ...describer.fields(index, header) }));
  return { ...describer.overview(), headers };
}

/** "name=value" for each field. Registers that are zero, and empty lists, are left out. */
function detailsOf(fields: Fields): string[] {
  return Object.entries(fields).flatMap(([name, value]) => {
    if (Array.isArray(value)) return value.length === 0 ? [] : [`${name}=${value.join(",")}`];
    if (typeof value !== "object" || value === null) return [`${name}=${value}`];
    if (name === "registers") return detailsOf(value).filter((detail) => !detail.endsWith("=0x0"));
    return [`${name}={${detailsOf(value).join(" ")}}`];
  });
}

function alike(a: PageData, b: PageData): boolean {
  const kind = ({ compatibilityMask, flags, dataType, optional }: PageData): string =>
    `${compatibilityMask} ${flags.join()} ${dataType} ${optional}`;
  return kind(a) === kind(b);
}

export function summarizeIgvm(bytes: Uint8Array): IgvmSummary {
  const describer = new Describer(bytes);
  const { headers } = describer.file;
  const rows: SummaryRow[] = [];
  for (const [index, header] of headers.entries()) {
    const extent = describer.declarations.extentOf({ index, header });
    const [row, previous] = [rows.at(-1), headers[index - 1]];
    if (header.type === "pageData" && previous?.type === "pageData" && row!.range!.end === extent!.start && alike(header, previous)) {
      row!.last = index;
      row!.range!.end = extent!.end;
      continue;
    }
    const { gpa, size, fileOffset, ...rest } = describer.fields(index, header);
    const shown = extent ? rest : toFields({ gpa, size, fileOffset, ...rest });
    const range = extent && { start: extent.start, end: extent.end };
    rows.push({ first: index, last: index, type: header.type, range, details: detailsOf(shown) });
  }
  for (const { first, last, type, details } of rows) {
    if (type !== "pageData") continue;
    const zeros = headers.slice(first, last + 1).filter((header) => !("data" in header)).length;
    details.push(`pages=${last - first + 1}`, ...(zeros > 0 ? [`zeroPages=${zeros}`] : []));
  }
  return { ...describer.overview(), rows };
}

const LINE_WIDTH = 120;

function wrap(words: readonly string[], width: number): string[] {
  const lines = [""];
  for (const word of words) {
    const line = lines.at(-1)!;
    if (line !== "" && line.length + 1 + word.length > width) lines.push(word);
    else lines[lines.length - 1] = line === "" ? word : `${line} ${word}`;
  }
  return lines;
}

/** Checks a file, and describes it for a terminal. */
export function formatIgvm(bytes: Uint8Array): string {
  const { version, architecture, pageSize, size, checksum, runsAs, needs, rows } = summarizeIgvm(bytes);
  const indexWidth = 2 * String(rows.at(-1)!.last).length + 1;
  const lines = rows.flatMap(({ first, last, type, range, details }) => {
    const label = `${(first === last ? String(first) : `${first}-${last}`).padStart(indexWidth)}  ${type.padEnd(17)}  `;
    const words = range ? [formatRange(range), `(${formatSize(rangeLength(range))})`, ...details] : details;
    return wrap(words, LINE_WIDTH - label.length).map((line, at) => (at === 0 ? label : " ".repeat(label.length)) + line);
  });
  return [
    `IGVM version ${version}, ${architecture}, ${formatSize(pageSize)} pages, ${formatSize(size)}, checksum ${checksum}`,
    needs === undefined ? `Runs here on its ${runsAs} platform.` : `Cannot run here: it needs ${needs}.`,
    "",
    ...lines,
    "",
  ].join("\n");
}
