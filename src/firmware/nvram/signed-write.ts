// Time-based authenticated writes: EFI_VARIABLE_AUTHENTICATION_2, and who may sign one.
import type { Certificate } from "pkijs";
import { guidToBytes } from "../../base/guid.ts";
import { concatBytes, struct, u32 } from "../../base/wire.ts";
import { encodeUcs2 } from "../uefi/text.ts";
import { sameBytes } from "./bytes.ts";
import { certificatesIn, subjectOf } from "./certificate.ts";
import { anchor, digest, parseSignedData, signerChain, violation } from "./pkcs7.ts";
import {
  Attribute,
  Authentication,
  CERT_TYPE_PKCS7,
  EfiTime,
  type KeyName,
  WIN_CERT_REVISION,
  WIN_CERT_TYPE_EFI_GUID,
} from "./protocol.ts";
import type { Signature } from "./signature-list.ts";
import { keyName, type Variable } from "./variable.ts";

/** A write whose `data` is what followed the descriptor. */
export interface SignedWrite extends Variable {
  readonly timestamp: Uint8Array;
  readonly signature: Uint8Array;
}

const Attributes = struct("attributes", { attributes: u32 });

export function parseSignedWrite(write: Variable): SignedWrite {
  const { data } = write;
  if (data.length < Authentication.size) throw violation("the write is not signed");
  const { time, header, certificateType } = Authentication.read(data);
  if (header.revision !== WIN_CERT_REVISION || header.type !== WIN_CERT_TYPE_EFI_GUID || certificateType !== CERT_TYPE_PKCS7) {
    throw violation("the write does not begin with a time-based authentication descriptor");
  }
  const end = Authentication.offsets.header + header.length;
  if (end < Authentication.size || end > data.length) throw violation("the signature's length does not fit the write");
  if (EfiTime.read(time).rest.some(Boolean)) throw violation("the timestamp has nanoseconds, a time zone or padding");
  return { ...write, timestamp: time, signature: data.subarray(Authentication.size, end), data: data.slice(end) };
}

/** Formats a timestamp as "2010-03-06 19:17:21". The fields are not checked, because some signing tools count months from 0. */
export function timeText(timestamp: Uint8Array): string {
  const { year, month, day, hour, minute, second } = EfiTime.read(timestamp);
  const [mm, dd, ...clock] = [month, day, hour, minute, second].map((field) => String(field).padStart(2, "0"));
  return `${String(year).padStart(4, "0")}-${mm}-${dd} ${clock.join(":")}`;
}

export function isLater(timestamp: Uint8Array, than: Uint8Array | undefined): boolean {
  const order = (time: Uint8Array): number => time.subarray(2, 7).reduce((sum, field) => sum * 256 + field, EfiTime.read(time).year);
  return !than || order(timestamp) > order(than);
}

/** The bytes that a write's signature covers. */
function signedContent({ name, vendor, attributes, timestamp, data }: SignedWrite): Uint8Array {
  return concatBytes([encodeUcs2(name).subarray(0, -2), guidToBytes(vendor), Attributes.encode({ attributes }), timestamp, data]);
}

/** Whether the signature would verify if the write had these attributes. */
export async function isSignedWith(write: SignedWrite, attributes: number): Promise<boolean> {
  try {
    await signerChain(parseSignedData(write.signature), signedContent({ ...write, attributes }));
    return true;
  } catch {
    return false;
  }
}

async function chainOf(write: SignedWrite): Promise<Certificate[]> {
  try {
    return await signerChain(parseSignedData(write.signature), signedContent(write));
  } catch (error) {
    // A common mistake is to sign with the wrong APPEND_WRITE attribute, so that case gets a message of its own.
    if (!(await isSignedWith(write, write.attributes ^ Attribute.APPEND_WRITE))) throw error;
    throw violation(`the write was ${write.attributes & Attribute.APPEND_WRITE ? "not " : ""}signed as an append`);
  }
}

/**
 * Throws a `Refusal` unless the signer may make this write. For a variable that is not one of Secure Boot's, it gives
 * the signer's identity, which later writes must share.
 */
export async function authorize(
  write: SignedWrite,
  existing: Variable | undefined,
  keys: (name: KeyName) => Signature[],
): Promise<Uint8Array | undefined> {
  const key = keyName(write);
  if (key && keys("PK").length === 0) return undefined;
  const chain = await chainOf(write);
  const signer = subjectOf(chain[0]!);
  if (key) {
    const authorities: KeyName[] = key === "PK" || key === "KEK" ? ["PK"] : ["PK", "KEK"];
    if (await anchor(chain, certificatesIn(authorities.flatMap(keys)))) return undefined;
    throw violation(`the signer, "${signer}", does not lead to a certificate in ${authorities.join(" or ")}`);
  }
  const identity = await digest("sha256", concatBytes([new TextEncoder().encode(signer), chain.at(-1)!.tbsView]));
  if (!existing || (existing.signer && sameBytes(existing.signer, identity))) return identity;
  throw violation(`the signer, "${signer}", is not the one who made the variable`);
}
