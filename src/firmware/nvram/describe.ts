// Describes variables in words, for the commands, the panel and the inspect tree.
import { bytesToHex } from "@noble/hashes/utils.js";
import { GuestError, oneLine } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import { parseDevicePath } from "../uefi/device-path.ts";
import { devicePathToText } from "../uefi/device-path-text.ts";
import { LOAD_OPTION_ACTIVE, parseLoadOption } from "../uefi/load-option.ts";
import { decodeUcs2 } from "../uefi/text.ts";
import { nameText, parseCertificate, subjectOf } from "./certificate.ts";
import { GLOBAL_VARIABLE, Refusal, SHIM_VARIABLE } from "./protocol.ts";
import { parseSignatures, type Signature, type SignatureType } from "./signature-list.ts";
import { timeText } from "./signed-write.ts";
import { keyName, type Variable } from "./variable.ts";

export type SignatureInfo = { type: SignatureType; owner: Guid } & (
  | { subject: string; issuer: string; expires: string }
  | { value: string }
);

export interface BootEntryInfo {
  active: boolean;
  description: string;
  path: string;
  /** The entry's optional data, as text if it is text, and otherwise in hexadecimal. */
  arguments: string;
}

export interface VariableInfo {
  name: string;
  vendor: Guid;
  attributes: number;
  /** The attributes by their short names: "NV,BS,RT". */
  flags: string;
  size: number;
  timestamp?: string;
  /** The content in one short line. */
  summary: string;
  signatures?: SignatureInfo[];
  bootEntry?: BootEntryInfo;
  /** The entries that BootOrder, BootNext or BootCurrent names: "Boot0001". */
  order?: string[];
}

type Content = Pick<VariableInfo, "summary" | "signatures" | "bootEntry" | "order">;

const FLAGS = ["NV", "BS", "RT", "HR", "AW", "AT"];
const SHOWN_BYTES = 24;
const SHOWN_CHARACTERS = 120;

function describeSignature({ type, owner, data }: Signature): SignatureInfo {
  const certificate = type === "x509" && parseCertificate(data);
  if (!certificate) return { type, owner, value: bytesToHex(data) };
  const expires = certificate.notAfter.value.toJSON()?.slice(0, 10) ?? "";
  return { type, owner, subject: subjectOf(certificate), issuer: nameText(certificate.issuer), expires };
}

/** Decodes data that is ASCII text, stored either as bytes or in UCS-2. */
function asText(data: Uint8Array): string | undefined {
  const wide = data.length % 2 === 0 && data[1] === 0;
  const text = wide ? decodeUcs2(data) : new TextDecoder().decode(data).split("\0")[0]!;
  const whole = data.subarray(text.length * (wide ? 2 : 1)).every((byte) => byte === 0);
  return whole && /^[\t\n\r -~]{2,}$/.test(text) ? oneLine(text) : undefined;
}

function describeSignatures(data: Uint8Array): Content {
  const signatures = parseSignatures(data).map(describeSignature);
  const subjects = signatures.flatMap((signature) => ("subject" in signature ? [signature.subject] : []));
  const others = signatures.length - subjects.length;
  return { signatures, summary: [...subjects, ...(others > 0 ? [`${others} ${others === 1 ? "hash" : "hashes"}`] : [])].join("; ") };
}

function describeBootEntry(data: Uint8Array): Content {
  const { attributes, description, path, data: optionalData } = parseLoadOption(data);
  const bootEntry = {
    active: (attributes & LOAD_OPTION_ACTIVE) !== 0,
    description: oneLine(description),
    path: oneLine(devicePathToText(path)),
    arguments: asText(optionalData) ?? bytesToHex(optionalData),
  };
  return { bootEntry, summary: `${bootEntry.description}${bootEntry.active ? "" : " (inactive)"}: ${bootEntry.path}` };
}

function describeOrder(prefix: string, data: Uint8Array): Content {
  const order = Array.from(
    { length: data.length >> 1 },
    (_, index) => prefix + bytesToHex(Uint8Array.of(data[2 * index + 1]!, data[2 * index]!)).toUpperCase(),
  );
  return { order, summary: order.join(", ") };
}

function describeKnown(variable: Variable): Content | undefined {
  const { name, vendor, data } = variable;
  if (keyName(variable) || (vendor === SHIM_VARIABLE && /^MokListX?(RT)?$/.test(name))) return describeSignatures(data);
  if (vendor !== GLOBAL_VARIABLE) return undefined;
  if (/^(PK|KEK|dbx?)Default$/.test(name)) return describeSignatures(data);
  if (/^(Boot|Driver|SysPrep)[\dA-F]{4}$/.test(name)) return describeBootEntry(data);
  if (/^Con(In|Out)(Dev)?$|^ErrOut(Dev)?$/.test(name)) return { summary: oneLine(devicePathToText(parseDevicePath(data))) };
  const prefix = /^(Boot|Driver|SysPrep)(?:Order|Next|Current)$/.exec(name)?.[1];
  return prefix && data.length % 2 === 0 ? describeOrder(prefix, data) : undefined;
}

function describeContent(variable: Variable): Content {
  const { data } = variable;
  const raw =
    asText(data)?.slice(0, SHOWN_CHARACTERS) ?? bytesToHex(data.subarray(0, SHOWN_BYTES)) + (data.length > SHOWN_BYTES ? "…" : "");
  try {
    return describeKnown(variable) ?? { summary: raw };
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof GuestError)) throw error;
    return { summary: `${raw} (${error.message})` };
  }
}

/** A variable is replaced and never changed in place, so its description can be cached. */
const descriptions = new WeakMap<Variable, VariableInfo>();

export function describeVariable(variable: Variable): VariableInfo {
  const known = descriptions.get(variable);
  if (known) return known;
  const { name, vendor, attributes, data, timestamp } = variable;
  const flags = FLAGS.filter((_, bit) => attributes & (1 << bit)).join(",");
  const info = {
    name,
    vendor,
    attributes,
    flags,
    size: data.length,
    ...(timestamp && { timestamp: timeText(timestamp) }),
    ...describeContent(variable),
  };
  descriptions.set(variable, info);
  return info;
}

export function summarize(variable: Variable): Pick<VariableInfo, "flags" | "size" | "timestamp" | "summary"> {
  const { flags, size, timestamp, summary } = describeVariable(variable);
  return { flags, size, timestamp, summary };
}
