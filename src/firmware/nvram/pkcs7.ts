// PKCS#7 SignedData, as signed variables and Authenticode use it.
import { fromBER, ObjectIdentifier, OctetString, Sequence } from "asn1js";
import { Certificate, ContentInfo, IssuerAndSerialNumber, SignedData, type SignerInfo } from "pkijs";
import { sameBytes } from "./bytes.ts";
import { engine, isAuthority, isIssuedBy, sameCertificate } from "./certificate.ts";
import { EfiStatus, Refusal } from "./protocol.ts";

export type HashName = "sha1" | "sha256" | "sha384" | "sha512";

const HASH_NAMES: Readonly<Record<string, HashName>> = {
  "1.3.14.3.2.26": "sha1",
  "2.16.840.1.101.3.4.2.1": "sha256",
  "2.16.840.1.101.3.4.2.2": "sha384",
  "2.16.840.1.101.3.4.2.3": "sha512",
};
const MESSAGE_DIGEST = "1.2.840.113549.1.9.4";
const RSA_ENCRYPTION = "1.2.840.113549.1.1.1";
/** The time to find a chain grows with the square of the number of certificates, so that number is limited. */
const MAX_CERTIFICATES = 16;

export function violation(reason: string): Refusal {
  return new Refusal(EfiStatus.SECURITY_VIOLATION, reason);
}

export function hashName(algorithmId: string): HashName {
  if (Object.hasOwn(HASH_NAMES, algorithmId)) return HASH_NAMES[algorithmId]!;
  throw violation(`the signature uses the unknown hash ${algorithmId}`);
}

function webCryptoName(hash: HashName): string {
  return hash.replace("sha", "SHA-");
}

export async function digest(hash: HashName, bytes: Uint8Array): Promise<Uint8Array> {
  return new Uint8Array(await crypto.subtle.digest(webCryptoName(hash), bytes as Uint8Array<ArrayBuffer>));
}

/** Signed variables leave out the ContentInfo around the SignedData, though some tools put it there. */
export function parseSignedData(der: Uint8Array): SignedData {
  try {
    const { result } = fromBER(new Uint8Array(der));
    const wrapped = result instanceof Sequence && result.valueBlock.value[0] instanceof ObjectIdentifier;
    return new SignedData({ schema: wrapped ? new ContentInfo({ schema: result }).content : result });
  } catch {
    throw violation("the signature is not PKCS#7 signed data");
  }
}

async function signs(info: SignerInfo, signer: Certificate, content: Uint8Array): Promise<boolean> {
  const hash = hashName(info.digestAlgorithm.algorithmId);
  let signed = content;
  if (info.signedAttrs) {
    const stated: unknown = info.signedAttrs.attributes.find(({ type }) => type === MESSAGE_DIGEST)?.values?.[0];
    if (!(stated instanceof OctetString) || !sameBytes(stated.valueBlock.valueHexView, await digest(hash, content))) return false;
    signed = new Uint8Array(info.signedAttrs.encodedValue);
  }
  // Plain RSA needs to be told the hash. Every other signature algorithm implies its own.
  const bareHash = info.signatureAlgorithm.algorithmId === RSA_ENCRYPTION ? webCryptoName(hash) : undefined;
  return engine
    .verifyWithPublicKey(signed as Uint8Array<ArrayBuffer>, info.signature, signer.subjectPublicKeyInfo, info.signatureAlgorithm, bareHash)
    .catch(() => false);
}

async function issuerAmong(certificate: Certificate, candidates: readonly Certificate[]): Promise<Certificate | undefined> {
  for (const candidate of candidates) if (await isIssuedBy(certificate, candidate)) return candidate;
  return undefined;
}

/**
 * Checks that `content` is what was signed. Returns the signer's certificate, followed by each issuer that came with it. `anchor` decides
 * whether they are trusted.
 */
export async function signerChain({ signerInfos, certificates = [] }: SignedData, content: Uint8Array): Promise<Certificate[]> {
  const [info] = signerInfos;
  if (!info || signerInfos.length > 1) throw violation(`the signature has ${signerInfos.length} signers, and must have one`);
  if (certificates.length > MAX_CERTIFICATES) throw violation(`the signature has more than ${MAX_CERTIFICATES} certificates`);
  const carried = certificates.filter((each) => each instanceof Certificate);
  const id: unknown = info.sid;
  const signer =
    id instanceof IssuerAndSerialNumber &&
    carried.find((each) => each.issuer.isEqual(id.issuer) && each.serialNumber.isEqual(id.serialNumber));
  if (!signer) throw violation("the signature lacks its signer's certificate");
  if (!(await signs(info, signer, content))) throw violation("the signature does not match what it signs");
  const chain = [signer];
  for (;;) {
    const unused = carried.filter((each) => isAuthority(each) && !chain.some((link) => sameCertificate(link, each)));
    const issuer = await issuerAmong(chain.at(-1)!, unused);
    if (!issuer) return chain;
    chain.push(issuer);
  }
}

/** Returns the chain up to the first of `anchors` that it contains or leads to. An anchor need not be a root certificate. */
export async function anchor(chain: readonly Certificate[], anchors: readonly Certificate[]): Promise<Certificate[] | undefined> {
  const issuers = anchors.filter((each) => isAuthority(each) !== false);
  for (const [index, link] of chain.entries()) {
    const sofar = chain.slice(0, index + 1);
    if (anchors.some((each) => sameCertificate(each, link))) return sofar;
    const issuer = await issuerAmong(link, issuers);
    if (issuer) return [...sofar, issuer];
  }
  return undefined;
}
