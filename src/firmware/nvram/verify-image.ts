// Secure Boot's decision about one image.
import { bytesToHex } from "@noble/hashes/utils.js";
import { Sequence } from "asn1js";
import { type Certificate, DigestInfo, type SignedData } from "pkijs";
import { GuestError } from "../../base/errors.ts";
import { sha256Hex } from "../../base/sha256.ts";
import { type Authenticode, readAuthenticode } from "./authenticode.ts";
import { sameBytes } from "./bytes.ts";
import { certificatesIn, subjectOf } from "./certificate.ts";
import { anchor, digest, type HashName, hashName, parseSignedData, signerChain, violation } from "./pkcs7.ts";
import { Refusal } from "./protocol.ts";
import type { Signature } from "./signature-list.ts";

export interface ImageVerdict {
  allowed: boolean;
  /** The reason for the verdict, worded to follow the image's name and a colon. */
  reason: string;
  /** The Authenticode SHA-256 in hexadecimal. A malformed image has none. */
  hash?: string;
  signatures: SignatureVerdict[];
}

export interface SignatureVerdict {
  outcome: "trusted" | "untrusted" | "revoked" | "invalid";
  reason: string;
  /** The names of the signer and of its issuers. If a certificate in db or dbx decided the outcome, it comes last. */
  chain: string[];
}

export interface ImageDatabases {
  db: readonly Signature[];
  dbx: readonly Signature[];
  /** The SHA-256 of a built guest's kernel file, in hexadecimal. That file is part of the machine, as the firmware is, and needs no key. */
  builtKernel?: string;
}

const INDIRECT_DATA = "1.3.6.1.4.1.311.2.1.4";

/** The image's hash as the signer stated it, and the bytes that the signature covers. */
function readStatement({ encapContentInfo }: SignedData): { hash: HashName; stated: Uint8Array; content: Uint8Array } {
  const statement: unknown = encapContentInfo.eContent;
  let info: DigestInfo | undefined;
  try {
    if (encapContentInfo.eContentType === INDIRECT_DATA && statement instanceof Sequence)
      info = new DigestInfo({ schema: statement.valueBlock.value[1] });
  } catch {
    // A statement that cannot be parsed is refused below.
  }
  if (!info || !(statement instanceof Sequence)) throw violation("the signature is not an Authenticode one");
  const content = statement.valueBeforeDecodeView.subarray(statement.idBlock.blockLength + statement.lenBlock.blockLength);
  return { hash: hashName(info.digestAlgorithm.algorithmId), stated: info.digest.valueBlock.valueHexView, content };
}

/**
 * dbx may name a certificate by the hash of its signed part. The revocation date beside the hash is ignored, because honouring it needs the
 * timestamp database, dbt.
 */
async function revokedByHash(chain: readonly Certificate[], dbx: readonly Signature[]): Promise<Certificate[] | undefined> {
  for (const hash of ["sha256", "sha384", "sha512"] as const) {
    const revoked = dbx.filter(({ type }) => type === `x509-${hash}`);
    for (const [index, link] of revoked.length > 0 ? chain.entries() : []) {
      const own = await digest(hash, link.tbsView);
      if (revoked.some(({ data }) => sameBytes(data.subarray(0, own.length), own))) return chain.slice(0, index + 1);
    }
  }
  return undefined;
}

async function judgeSignature(
  der: Uint8Array,
  imageHash: (hash: HashName) => Promise<Uint8Array>,
  { db, dbx }: ImageDatabases,
): Promise<SignatureVerdict> {
  let chain: Certificate[] = [];
  try {
    const signed = parseSignedData(der);
    const { hash, stated, content } = readStatement(signed);
    chain = await signerChain(signed, content);
    const signedBy = `"${subjectOf(chain[0]!)}"`;
    if (!sameBytes(stated, await imageHash(hash))) throw violation(`it was changed after ${signedBy} signed it`);
    const verdict = (outcome: SignatureVerdict["outcome"], links: Certificate[], where: string): SignatureVerdict => {
      const names = links.map(subjectOf);
      return {
        outcome,
        chain: names,
        reason: `it is signed by ${signedBy}${names.length > 1 ? ` under "${names.at(-1)}"` : ""}, which ${where}`,
      };
    };
    const trusted = await anchor(chain, certificatesIn(db));
    const whole = trusted && trusted.length > chain.length ? trusted : chain;
    const revoked = (await anchor(whole, certificatesIn(dbx))) ?? (await revokedByHash(whole, dbx));
    if (revoked) return verdict("revoked", revoked, "is in dbx");
    return trusted ? verdict("trusted", trusted, "is in db") : verdict("untrusted", chain, "is not in db");
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return { outcome: "invalid", reason: error.message, chain: chain.map(subjectOf) };
  }
}

/** Each hash is computed only once. */
function hashesOf(bytes: Uint8Array): (hash: HashName) => Promise<Uint8Array> {
  const hashes: Partial<Record<HashName, Promise<Uint8Array>>> = {};
  return (hash) => (hashes[hash] ??= digest(hash, bytes));
}

async function findImageHash(
  list: readonly Signature[],
  imageHash: (hash: HashName) => Promise<Uint8Array>,
): Promise<Signature | undefined> {
  for (const entry of list) {
    const hash = (["sha1", "sha256", "sha384", "sha512"] as const).find((kind) => kind === entry.type);
    if (hash && sameBytes(entry.data, await imageHash(hash))) return entry;
  }
  return undefined;
}

/** An image is refused if anything about it is in dbx. Otherwise it is allowed if it has one trusted signature, or if its hash is in db. */
export async function verifyImage(image: Uint8Array, databases: ImageDatabases): Promise<ImageVerdict> {
  let authenticode: Authenticode;
  try {
    authenticode = readAuthenticode(image);
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof GuestError)) throw error;
    return { allowed: false, reason: error.message, signatures: [] };
  }
  const imageHash = hashesOf(authenticode.hashed);
  const signatures = await Promise.all(authenticode.signatures.map((der) => judgeSignature(der, imageHash, databases)));
  const hash = bytesToHex(await imageHash("sha256"));
  const verdict = (allowed: boolean, reason: string): ImageVerdict => ({ allowed, reason, hash, signatures });

  if (await findImageHash(databases.dbx, imageHash)) return verdict(false, "its hash is in dbx");
  const decisive = signatures.find(({ outcome }) => outcome === "revoked") ?? signatures.find(({ outcome }) => outcome === "trusted");
  if (decisive) return verdict(decisive.outcome === "trusted", decisive.reason);
  if (await findImageHash(databases.db, imageHash)) return verdict(true, "its hash is in db");
  if (databases.builtKernel && databases.builtKernel === (await sha256Hex(image))) {
    return verdict(true, "it is the built guest's own kernel, by the hash in that guest's manifest, and dbx has nothing against it");
  }
  if (signatures.length === 0) return verdict(false, "it is not signed, and its hash is not in db");
  return verdict(false, [...new Set(signatures.map(({ reason }) => reason))].join("; "));
}

/** The entry of db by which an image is allowed: the first that its first trusted signature leads to, or else its own hash. */
export async function authorityOf(image: Uint8Array, db: readonly Signature[]): Promise<Signature | undefined> {
  const { hashed, signatures } = readAuthenticode(image);
  const imageHash = hashesOf(hashed);
  for (const der of signatures) {
    for (const entry of db.filter(({ type }) => type === "x509"))
      if ((await judgeSignature(der, imageHash, { db: [entry], dbx: [] })).outcome === "trusted") return entry;
  }
  return findImageHash(db, imageHash);
}

/** The SHA-256 by which db and dbx name a PE image. */
export function authenticodeHash(image: Uint8Array): Promise<Uint8Array> {
  return digest("sha256", readAuthenticode(image).hashed);
}
