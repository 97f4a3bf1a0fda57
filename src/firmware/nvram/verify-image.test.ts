import { createHash } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseCertificate } from "./certificate.ts";
import { Nvram } from "./variable-services.ts";
import { certificates, keyVariable, makeSigner, OWNER, signImage, unsignedImage } from "./testing/signing.ts";
import { authenticodeHash, verifyImage } from "./verify-image.ts";

const [root, other] = ["Root", "Other"].map((name) => makeSigner(name));
const middle = makeSigner("Middle", { issuer: root });
const leaf = makeSigner("Leaf", { issuer: middle, authority: false });
const unsigned = unsignedImage();
const signed = signImage(unsigned, leaf);
const twice = signImage(signed, other);

const hash = [{ type: "sha256", owner: OWNER, data: await authenticodeHash(unsigned) }];
const tbsHash = ({ der }) => [
  {
    type: "x509-sha256",
    owner: OWNER,
    data: Buffer.concat([createHash("sha256").update(parseCertificate(der).tbsView).digest(), Buffer.alloc(16)]),
  },
];
const changed = signed.with(0x300, 0);

test.each([
  [true, 'signed by "Leaf" under "Root", which is in db', signed, certificates(root), []],
  [true, 'signed by "Leaf" under "Middle", which is in db', signed, certificates(middle), certificates(other)],
  [true, 'signed by "Leaf", which is in db', signed, certificates(leaf), []],
  [true, 'signed by "Other", which is in db', twice, certificates(other), []],
  [true, 'under "Root", which is in db', twice, certificates(root), []],
  [true, "its hash is in db", unsigned, hash, []],
  [true, "its hash is in db", signed, hash, []],
  [false, "it is not signed, and its hash is not in db", unsigned, certificates(root), []],
  [false, 'under "Middle", which is not in db', signed, certificates(other, makeSigner("Root")), []],
  [false, 'it was changed after "Leaf" signed it', changed, [...certificates(root), ...hash], []],
  [false, "its hash is in dbx", twice, certificates(root), hash],
  [false, "its hash is in dbx", unsigned, hash, hash],
  [false, 'signed by "Leaf", which is in dbx', signed, [...certificates(root), ...hash], certificates(leaf)],
  [false, 'under "Root", which is in dbx', signed, certificates(leaf), certificates(root)],
  [false, 'under "Middle", which is in dbx', signed, certificates(root), tbsHash(middle)],
  [false, 'under "Root", which is in dbx', signed, certificates(root), tbsHash(root)],
  [false, 'signed by "Other", which is in dbx', twice, certificates(root), certificates(other)],
  [false, "it is not a PE image", new Uint8Array(100), hash, []],
  [false, "take more bytes than the file has", signed.subarray(0, 0x700), certificates(root), []],
])("allowed is %s, since %s", async (allowed, reason, image, db, dbx) => {
  expect(await verifyImage(image, { db, dbx })).toMatchObject({ allowed, reason: expect.stringContaining(reason) });
});

test("a boot remembers each image with its chains, across a snapshot and until a reset", async () => {
  const nvram = new Nvram({ secureBoot: true, variables: [keyVariable("PK", certificates(other)), keyVariable("db", certificates(root))] });
  nvram.prepareForBoot();
  await nvram.checkImage("first", unsigned);
  await nvram.checkImage("second", twice);
  const copy = new Nvram();
  copy.restore(nvram.save());
  expect(copy.images).toMatchObject([
    { name: "first", allowed: false, hash: Buffer.from(hash[0].data).toString("hex") },
    {
      name: "second",
      allowed: true,
      signatures: [
        { outcome: "trusted", chain: ["Leaf", "Middle", "Root"] },
        { outcome: "untrusted", chain: ["Other"] },
      ],
    },
  ]);
  copy.reset();
  copy.prepareForBoot();
  expect([copy.images, copy.secureBoot]).toEqual([[], true]);
});

test("a change to any byte that is loaded, but the checksum's, refuses the image", async () => {
  const isChecksum = (at) => at >= 0x98 && at < 0x9c;
  await fc.assert(
    fc.asyncProperty(fc.oneof(fc.nat(0x1a0), fc.nat(unsigned.length - 1)), fc.integer({ min: 1, max: 255 }), async (at, bits) => {
      const { allowed } = await verifyImage(signed.with(at, signed[at] ^ bits), { db: certificates(root), dbx: [] });
      expect(allowed).toBe(isChecksum(at));
    }),
    { seed: 9, numRuns: 60, examples: [[0x98, 1]] },
  );
});
