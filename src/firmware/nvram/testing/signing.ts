// Keys and signatures made by OpenSSL and sbsign, so that no test checks our code against itself.
import { execFileSync } from "node:child_process";
import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { guidToBytes } from "../../../base/guid.ts";
import { CERT_TYPE_PKCS7, KEY_ATTRIBUTES, KEY_VENDORS } from "../protocol.ts";
import { encodeSignatures } from "../signature-list.ts";

export const OWNER = "11111111-2222-3333-4444-555555555555";

/** Runs a program among `files`, and gives the file "out" that it writes. */
function produce(program, args, files) {
  const cwd = mkdtempSync(join(tmpdir(), "tabvisor-signing-"));
  try {
    for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
    execFileSync(program, args, { cwd, stdio: "pipe" });
    return readFileSync(join(cwd, "out"));
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

/** A key and its certificate. `chain` is the PEM of its issuers, short of the root. */
export function makeSigner(name, { issuer, authority = true, bits = 1024 } = {}) {
  const key = generateKeyPairSync("rsa", { modulusLength: bits }).privateKey.export({ type: "pkcs8", format: "pem" });
  const constraints = `basicConstraints=critical,CA:${authority ? "TRUE" : "FALSE"}`;
  const args = [
    "req",
    "-x509",
    "-new",
    "-key",
    "key",
    "-subj",
    `/CN=${name}`,
    "-days",
    "1",
    "-addext",
    constraints,
    "-config",
    "config",
    "-out",
    "out",
  ];
  const files = { key, config: "", ...(issuer && { ca: issuer.pem, cakey: issuer.key }) };
  const pem = produce("openssl", issuer ? [...args, "-CA", "ca", "-CAkey", "cakey"] : args, files).toString();
  const der = new Uint8Array(new X509Certificate(pem).raw);
  return { key, pem, der, isRoot: !issuer, chain: issuer && !issuer.isRoot ? issuer.pem + issuer.chain : "" };
}

export const certificates = (...signers) => signers.map(({ der }) => ({ type: "x509", owner: OWNER, data: der }));
export const hashes = (...fills) => fills.map((fill) => ({ type: "sha256", owner: OWNER, data: new Uint8Array(32).fill(fill) }));

export function keyVariable(name, signatures) {
  return { name, vendor: KEY_VENDORS[name], attributes: KEY_ATTRIBUTES, data: encodeSignatures(signatures) };
}

/** The data of a signed write, dated `second` seconds into 2024. Without a signer, the signature is empty. */
export function signedUpdate(signer, { name, vendor, attributes, data }, second = 1, smime = ["-noattr"]) {
  const time = Buffer.from([0xe8, 0x07, 1, 1, 0, 0, second, ...new Uint8Array(9)]);
  const content = Buffer.concat([Buffer.from(name, "utf16le"), guidToBytes(vendor), Buffer.from([attributes, 0, 0, 0]), time, data]);
  const args = [
    "smime",
    "-sign",
    "-binary",
    "-in",
    "content",
    "-signer",
    "pem",
    "-inkey",
    "key",
    "-outform",
    "DER",
    "-out",
    "out",
    ...smime,
  ];
  const signature = signer
    ? produce("openssl", signer.chain ? [...args, "-certfile", "chain"] : args, {
        content,
        pem: signer.pem,
        key: signer.key,
        chain: signer.chain,
      })
    : Buffer.of();
  const header = Buffer.from([0, 0, 0, 0, 0x00, 0x02, 0xf1, 0x0e]);
  header.writeUInt32LE(24 + signature.length);
  return new Uint8Array(Buffer.concat([time, header, guidToBytes(CERT_TYPE_PKCS7), signature, data]));
}

/** A PE32+ image with two sections, listed out of order, and some bytes after them. */
export function unsignedImage() {
  const image = Buffer.alloc(0x620);
  image.write("MZ");
  image.writeUInt32LE(0x40, 0x3c);
  image.write("PE", 0x40);
  for (const [at, value] of [
    [0x44, 0x8664],
    [0x46, 2],
    [0x54, 240],
    [0x58, 0x20b],
    [0x7c, 0x200],
    [0x94, 0x200],
    [0x9c, 10],
    [0xc4, 16],
  ])
    image.writeUInt16LE(value, at);
  [0x400, 0x200].forEach((offset, index) => {
    image.write(`.part${index}`, 0x148 + 40 * index);
    image.writeUInt32LE(0x200, 0x148 + 40 * index + 16);
    image.writeUInt32LE(offset, 0x148 + 40 * index + 20);
  });
  return new Uint8Array(image.fill("tabvisor!", 0x200));
}

/** Adds a signature beside any that the image has. */
export function signImage(image, { key, pem, chain }) {
  const args = ["--key", "key", "--cert", "pem", ...(chain ? ["--addcert", "chain"] : []), "--output", "out", "image"];
  return new Uint8Array(produce("sbsign", args, { key, pem, chain, image }));
}
