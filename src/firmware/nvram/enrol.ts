// Adds keys, as a machine's owner would in a firmware's set-up screen. It accepts the keys in any of their common file formats.
import { hexToBytes } from "@noble/hashes/utils.js";
import { ConfigError, GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import { decodeText } from "../../base/text.ts";
import { decodeBase64 } from "./bytes.ts";
import { parseCertificate } from "./certificate.ts";
import type { Nvram } from "./variable-services.ts";
import {
  Attribute,
  Authentication,
  CERT_TYPE_PKCS7,
  EfiStatus,
  isKeyName,
  KEY_ATTRIBUTES,
  KEY_VENDORS,
  type KeyName,
  Refusal,
} from "./protocol.ts";
import { appendSignatures, parseSignatures, type Signature } from "./signature-list.ts";
import { isSignedWith, parseSignedWrite } from "./signed-write.ts";
import { MAX_WRITE_SIZE } from "./variable.ts";
import { authenticodeHash } from "./verify-image.ts";

/** The owner of the signatures that are enrolled here. */
const OWNER: Guid = "5f0c7b1e-8a43-4d69-b2e7-3c91d4a6f058";
const FORMS = "a certificate, a signature list, a signed update, a PE image or a list of SHA-256 hashes";

function certificate(der: Uint8Array | undefined): Signature {
  if (!der || !parseCertificate(der)) throw new ConfigError("its certificate is damaged");
  return { type: "x509", owner: OWNER, data: der };
}

async function signaturesIn(file: Uint8Array): Promise<Signature[]> {
  if (String.fromCharCode(...file.subarray(0, 2)) === "MZ") return [{ type: "sha256", owner: OWNER, data: await authenticodeHash(file) }];
  if (file.length > MAX_WRITE_SIZE) throw new ConfigError(`it has ${file.length} bytes, and the limit is ${MAX_WRITE_SIZE}`);
  if (parseCertificate(file)) return [certificate(file)];
  const text = decodeText(file).trim();
  const pems = [...text.matchAll(/-----BEGIN CERTIFICATE-----([^-]*)/g)];
  if (pems.length > 0) return pems.map(([, base64]) => certificate(decodeBase64(base64!)));
  const words = text.split(/\s+/);
  if (words.every((word) => /^[\da-f]{64}$/i.test(word)))
    return words.map((word) => ({ type: "sha256", owner: OWNER, data: hexToBytes(word) }));
  try {
    if (file.length > 0) return parseSignatures(file);
  } catch {
    // The file is refused below, with a message that lists all the accepted formats.
  }
  throw new ConfigError(`it is not ${FORMS}`);
}

/** A signed update does not say whether it appends or replaces. Its signature covers that choice, so only one of the two will verify. */
async function applyUpdate(nvram: Nvram, key: KeyName, update: Uint8Array): Promise<void> {
  const vendor = KEY_VENDORS[key];
  const appending = KEY_ATTRIBUTES | Attribute.APPEND_WRITE;
  const appends = await isSignedWith(parseSignedWrite({ name: key, vendor, attributes: appending, data: update }), appending);
  const { status, reason } = await nvram.setVariable(key, vendor, appends ? appending : KEY_ATTRIBUTES, update.length, update);
  if (status !== EfiStatus.SUCCESS) throw new ConfigError(reason!);
}

/** Adds what `file` holds to KEK, db or dbx, or makes it the PK. Only a signed update has its signature checked. */
export async function enrol(nvram: Nvram, key: KeyName, file: Uint8Array): Promise<void> {
  if (!isKeyName(key)) throw new ConfigError(`keys go into ${Object.keys(KEY_VENDORS).join(", ")}, and not into ${key}`);
  let added: Signature[];
  try {
    if (file.length >= Authentication.size && Authentication.read(file).certificateType === CERT_TYPE_PKCS7)
      return await applyUpdate(nvram, key, file);
    added = await signaturesIn(file);
    if (key === "KEK" && added.some(({ type }) => type !== "x509")) throw new ConfigError("only a certificate can sign updates");
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof GuestError || error instanceof ConfigError)) throw error;
    throw new ConfigError(`cannot enrol the file in ${key}: ${error.message}`, { cause: error });
  }
  await nvram.update(key, KEY_VENDORS[key], (existing) => {
    const kept = key === "PK" ? undefined : existing;
    return { attributes: KEY_ATTRIBUTES, timestamp: kept?.timestamp, data: appendSignatures(kept?.data ?? new Uint8Array(), added) };
  });
}
