// The rules by which SetVariable applies or refuses a write.
import { concatBytes } from "../../base/wire.ts";
import { parseCertificate } from "./certificate.ts";
import { violation } from "./pkcs7.ts";
import {
  ACCESS_ATTRIBUTES,
  Attribute,
  EfiStatus,
  GLOBAL_VARIABLE,
  HARDWARE_ERROR_VARIABLE,
  KEY_ATTRIBUTES,
  type KeyName,
  Refusal,
} from "./protocol.ts";
import { appendSignatures, parseSignatures, type Signature } from "./signature-list.ts";
import { authorize, isLater, parseSignedWrite, timeText } from "./signed-write.ts";
import { flawOf, isAuthenticated, isNonVolatile, keyName, type Variable } from "./variable.ts";

/** The global variables through which the firmware reports, and which only it writes. */
const READ_ONLY = new Set([
  ..."SetupMode SecureBoot AuditMode DeployedMode VendorKeys SignatureSupport".split(" "),
  ..."PKDefault KEKDefault dbDefault dbxDefault dbtDefault dbrDefault".split(" "),
  ..."BootCurrent BootOptionSupport OsIndicationsSupported LangCodes PlatformLangCodes ConInDev ConOutDev ErrOutDev".split(" "),
]);
const KNOWN_ATTRIBUTES = 0xff;
const RUNTIME_WRITABLE = Attribute.NON_VOLATILE | Attribute.RUNTIME_ACCESS;

export function invalid(reason: string): Refusal {
  return new Refusal(EfiStatus.INVALID_PARAMETER, reason);
}

/** The rules that SetVariable and QueryVariableInfo share. */
export function checkAttributes(attributes: number): void {
  const has = (bits: number): boolean => (attributes & bits) === bits;
  if (attributes & ~KNOWN_ATTRIBUTES) throw invalid(`the attributes 0x${attributes.toString(16)} have unknown bits`);
  if ((attributes & ACCESS_ATTRIBUTES) === Attribute.RUNTIME_ACCESS) throw invalid("run-time access needs boot-time access");
  if (has(Attribute.AUTHENTICATED_WRITE_ACCESS)) throw new Refusal(EfiStatus.UNSUPPORTED, "count-based authentication is not supported");
  if (has(Attribute.ENHANCED_AUTHENTICATED_ACCESS)) {
    if (isAuthenticated({ attributes })) throw invalid("a write cannot have two kinds of authentication");
    throw new Refusal(EfiStatus.UNSUPPORTED, "enhanced authentication is not supported");
  }
  if (has(Attribute.HARDWARE_ERROR_RECORD) && !has(RUNTIME_WRITABLE))
    throw invalid("a hardware error record must be non-volatile, with run-time access");
}

/** Throws a `Refusal` for a variable that no store can hold, whoever writes it. */
export function checkVariable(variable: Variable): void {
  const flaw = flawOf(variable);
  if (flaw) throw invalid(flaw);
  const key = keyName(variable);
  if (!key) return;
  if (variable.attributes !== KEY_ATTRIBUTES) throw invalid(`${key} must have the attributes 0x${KEY_ATTRIBUTES.toString(16)}`);
  const signatures = parseSignatures(variable.data);
  if (key === "PK" && (signatures.length !== 1 || signatures[0]!.type !== "x509")) throw invalid("PK must be exactly one certificate");
  if (signatures.some(({ type, data }) => type === "x509" && !parseCertificate(data)))
    throw invalid(`${key} would hold a certificate that is not X.509`);
}

export interface WriteContext {
  existing: Variable | undefined;
  atRuntime: boolean;
  keys(name: KeyName): Signature[];
}

function checkAccess(write: Variable, { existing, atRuntime }: WriteContext): void {
  const { name, vendor } = write;
  const attributes = write.attributes & ~Attribute.APPEND_WRITE;
  const namesAccess = (attributes & ACCESS_ATTRIBUTES) !== 0;
  if (attributes & Attribute.HARDWARE_ERROR_RECORD && !(vendor === HARDWARE_ERROR_VARIABLE && /^HwErrRec[\dA-F]{4}$/.test(name))) {
    throw invalid("a hardware error record must be named HwErrRec####, with its own vendor");
  }
  if (vendor === GLOBAL_VARIABLE && READ_ONLY.has(name)) throw new Refusal(EfiStatus.WRITE_PROTECTED, "only the firmware writes it");
  if (atRuntime && existing) {
    const hidden = !(existing.attributes & Attribute.RUNTIME_ACCESS);
    if (hidden || !isNonVolatile(existing)) {
      throw new Refusal(EfiStatus.WRITE_PROTECTED, `a ${hidden ? "boot-time" : "volatile"} variable cannot be written at run time`);
    }
  }
  if (atRuntime && namesAccess && (attributes & RUNTIME_WRITABLE) !== RUNTIME_WRITABLE) {
    throw invalid("a write at run time must be non-volatile, with run-time access");
  }
  if (existing && isAuthenticated(existing) && (!namesAccess || (write.data.length === 0 && attributes === write.attributes))) {
    throw violation("an authenticated variable is deleted only by a signed write");
  }
  const required = existing?.attributes ?? (keyName(write) && KEY_ATTRIBUTES);
  if (namesAccess && required && attributes !== required) {
    throw invalid(`its attributes are 0x${required.toString(16)}, and the write has 0x${attributes.toString(16)}`);
  }
}

/** Checks a signed write, and removes the authentication descriptor from its data. */
async function authenticate(write: Variable, { existing, keys }: WriteContext): Promise<Variable> {
  const signed = parseSignedWrite(write);
  const signer = await authorize(signed, existing, keys);
  const later = isLater(signed.timestamp, existing?.timestamp);
  if (!later && !(write.attributes & Attribute.APPEND_WRITE)) {
    throw violation(`the timestamp, ${timeText(signed.timestamp)}, is not later than the variable's, ${timeText(existing!.timestamp!)}`);
  }
  return { ...write, data: signed.data, timestamp: later ? signed.timestamp : existing?.timestamp, ...(signer && { signer }) };
}

/** Returns the variable as it is after `write`, or undefined if it then does not exist. Throws a `Refusal` if the write is not allowed. */
export async function applyWrite(write: Variable, context: WriteContext): Promise<Variable | undefined> {
  checkAttributes(write.attributes);
  checkAccess(write, context);
  const { existing } = context;
  const namesAccess = (write.attributes & ACCESS_ATTRIBUTES) !== 0;
  const appends = (write.attributes & Attribute.APPEND_WRITE) !== 0;
  const plain = namesAccess && isAuthenticated(write) ? await authenticate(write, context) : write;
  if (!namesAccess || (plain.data.length === 0 && !appends)) {
    if (!existing) throw new Refusal(EfiStatus.NOT_FOUND, "there is no such variable to delete");
    return undefined;
  }
  let { data } = plain;
  if (appends) {
    const before = existing?.data ?? new Uint8Array();
    data = keyName(write) ? appendSignatures(before, parseSignatures(data)) : concatBytes([before, data]);
    if (data.length === 0) return undefined;
  }
  const variable = { ...plain, attributes: write.attributes & ~Attribute.APPEND_WRITE, data };
  checkVariable(variable);
  return variable;
}
