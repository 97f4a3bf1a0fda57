import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { enrol } from "./enrol.ts";
import { Nvram } from "./variable-services.ts";
import { EfiStatus, KEY_ATTRIBUTES, KEY_VENDORS } from "./protocol.ts";
import { appendSignatures, encodeSignatures, parseSignatures } from "./signature-list.ts";
import { certificates, hashes, keyVariable, makeSigner, OWNER, signedUpdate, unsignedImage } from "./testing/signing.ts";
import { authenticodeHash } from "./verify-image.ts";
import { needsSamples } from "../../../test/support/needs.ts";

const { SUCCESS, SECURITY_VIOLATION, INVALID_PARAMETER } = EfiStatus;
const SEED = { seed: 9, numRuns: 80 };

const [pk, kek, stranger] = ["PK", "KEK", "KEK"].map((name) => makeSigner(name));
const leaf = makeSigner("Leaf", { issuer: makeSigner("Middle", { issuer: kek }), authority: false });

const appending = (variable) => ({ ...variable, attributes: variable.attributes | 0x40 });
const apply = (nvram, { name, vendor, attributes }, update) => nvram.setVariable(name, vendor, attributes, update.length, update);
const write = (nvram, signer, variable, ...rest) => apply(nvram, variable, signedUpdate(signer, variable, ...rest));
const modes = (nvram) => ["SetupMode", "SecureBoot"].map((name) => nvram.find(name).data[0]);

function inUserMode() {
  const nvram = new Nvram({
    secureBoot: true,
    variables: [keyVariable("PK", certificates(pk)), keyVariable("KEK", certificates(kek)), keyVariable("db", hashes(1))],
  });
  nvram.prepareForBoot();
  return nvram;
}

async function expectRefused(nvram, attempt, status, reason) {
  const before = nvram.save();
  expect(await attempt()).toEqual({ status, reason: expect.stringContaining(reason) });
  expect(nvram.save()).toEqual(before);
}

test("SetupMode follows PK, and SecureBoot does too until run time", async () => {
  const nvram = new Nvram({ secureBoot: true });
  nvram.prepareForBoot();
  expect(modes(nvram)).toEqual([1, 0]);
  for (const name of ["KEK", "PK"]) expect(await write(nvram, undefined, keyVariable(name, certificates(pk)))).toEqual({ status: SUCCESS });
  expect([modes(nvram), nvram.secureBoot]).toEqual([[0, 1], true]);
  await expectRefused(nvram, () => write(nvram, undefined, keyVariable("db", hashes(1))), SECURITY_VIOLATION, "not PKCS#7");
  nvram.exitBootServices();
  expect(await write(nvram, pk, keyVariable("PK", []), 2)).toEqual({ status: SUCCESS });
  expect(modes(nvram)).toEqual([1, 1]);
  nvram.reset();
  nvram.prepareForBoot();
  expect(modes(nvram)).toEqual([1, 0]);
});

test("without the setting, a PK does not turn Secure Boot on", () => {
  const nvram = new Nvram({ variables: [keyVariable("PK", certificates(pk))] });
  nvram.prepareForBoot();
  expect([modes(nvram), nvram.secureBoot]).toEqual([[0, 0], false]);
});

describe("who may sign", () => {
  const signers = { pk, kek, leaf, stranger, forged: makeSigner("Forged", { issuer: leaf }) };

  test.each([
    ["PK", "pk"],
    ["KEK", "pk"],
    ["db", "pk"],
    ["db", "kek"],
    ["dbx", "kek"],
    ["dbx", "leaf"],
  ])("%s takes a write from %s", async (name, signer) => {
    const nvram = inUserMode();
    expect(await write(nvram, signers[signer], keyVariable(name, certificates(stranger)))).toEqual({ status: SUCCESS });
    expect(nvram.keys(name)).toEqual(certificates(stranger));
  });

  test.each([
    ["PK", "kek"],
    ["KEK", "kek"],
    ["db", "stranger"],
    ["db", "forged"],
  ])("%s refuses a write from %s", async (name, signer) => {
    const nvram = inUserMode();
    await expectRefused(
      nvram,
      () => write(nvram, signers[signer], keyVariable(name, certificates(stranger))),
      SECURITY_VIOLATION,
      "does not lead to",
    );
  });

  test("a signature may have signed attributes, and another hash", async () => {
    expect(await write(inUserMode(), kek, keyVariable("db", hashes(2)), 1, ["-md", "sha384"])).toEqual({ status: SUCCESS });
  });

  test("any other authenticated variable belongs to whoever made it", async () => {
    const nvram = inUserMode();
    const own = { name: "Own", vendor: OWNER, attributes: KEY_ATTRIBUTES, data: Uint8Array.of(1) };
    expect(await write(nvram, kek, own)).toEqual({ status: SUCCESS });
    const copy = new Nvram();
    copy.restore(nvram.save());
    await expectRefused(copy, () => write(copy, stranger, own, 2), SECURITY_VIOLATION, "not the one who made");
    expect(await write(copy, kek, { ...own, data: new Uint8Array() }, 2)).toEqual({ status: SUCCESS });
    expect(copy.find("Own", OWNER)).toBeUndefined();
  });
});

test("timestamps must rise, except on an append, which never lowers them", async () => {
  const nvram = inUserMode();
  const db = keyVariable("db", hashes(2));
  expect(await write(nvram, kek, db, 5)).toEqual({ status: SUCCESS });
  await expectRefused(nvram, () => write(nvram, kek, db, 5), SECURITY_VIOLATION, "2024-01-01 00:00:05, is not later");
  expect(await write(nvram, kek, appending(keyVariable("db", hashes(3, 2, 3))), 1)).toEqual({ status: SUCCESS });
  expect(nvram.keys("db")).toEqual(hashes(2, 3));
  await expectRefused(nvram, () => write(nvram, kek, db, 4), SECURITY_VIOLATION, "is not later");
  expect(await write(nvram, kek, appending(keyVariable("db", [])), 9)).toEqual({ status: SUCCESS });
  await expectRefused(nvram, () => write(nvram, kek, db, 8), SECURITY_VIOLATION, "is not later");
});

test.each([
  [0, 0, SECURITY_VIOLATION],
  [0, 4, SECURITY_VIOLATION],
  [0x21, 0, SECURITY_VIOLATION],
  [0x07, 0, SECURITY_VIOLATION],
  [0x27, 0, SECURITY_VIOLATION],
  [0x67, 0, SECURITY_VIOLATION],
  [0x27, 100, SECURITY_VIOLATION],
  [0x07, 100, INVALID_PARAMETER],
])("an unsigned write with the attributes %i and %i bytes cannot touch a key", async (attributes, size, status) => {
  const nvram = inUserMode();
  for (const name of ["PK", "db"])
    await expectRefused(nvram, () => apply(nvram, { name, vendor: KEY_VENDORS[name], attributes }, new Uint8Array(size)), status, "");
});

test("a signature is for one variable, and for appending or not", async () => {
  const nvram = inUserMode();
  const db = keyVariable("db", hashes(2));
  await expectRefused(nvram, () => apply(nvram, { ...db, name: "dbx" }, signedUpdate(kek, db)), SECURITY_VIOLATION, "does not match");
  await expectRefused(nvram, () => apply(nvram, db, signedUpdate(kek, appending(db))), SECURITY_VIOLATION, "was signed as an append");
  await expectRefused(nvram, () => apply(nvram, appending(db), signedUpdate(kek, db)), SECURITY_VIOLATION, "was not signed as an append");
});

test.each([
  ["PK must be exactly one", keyVariable("PK", certificates(pk, kek))],
  ["PK must be exactly one", appending(keyVariable("PK", certificates(kek)))],
  ["is cut short", { ...keyVariable("db", []), data: encodeSignatures(hashes(1)).subarray(0, -1) }],
  ["not X.509", keyVariable("db", certificates({ der: pk.der.subarray(0, 99) }))],
])("a well-signed write is still refused if %s", async (reason, variable) => {
  const nvram = inUserMode();
  await expectRefused(nvram, () => write(nvram, pk, variable), INVALID_PARAMETER, reason);
});

test("an update with any byte changed is refused, or does just what the signer meant", async () => {
  const db = keyVariable("db", hashes(2, 3));
  const update = signedUpdate(leaf, db, 1, []);
  const [before, meant] = [inUserMode(), inUserMode()];
  await apply(meant, db, update);
  const isSigned = (at) => at < 40 || at >= update.length - db.data.length - 128;
  const anywhere = fc.oneof(
    fc.nat(39),
    fc.nat(update.length - 1),
    fc.nat(300).map((back) => update.length - 1 - back),
  );
  await fc.assert(
    fc.asyncProperty(anywhere, fc.integer({ min: 1, max: 255 }), async (at, bits) => {
      const nvram = inUserMode();
      const { status } = await apply(nvram, db, update.with(at, update[at] ^ bits));
      expect(isSigned(at) ? [SECURITY_VIOLATION] : [SECURITY_VIOLATION, SUCCESS]).toContain(status);
      expect(Buffer.compare(nvram.save(), (status === SUCCESS ? meant : before).save())).toBe(0);
    }),
    SEED,
  );
});

describe("signature lists", () => {
  const signature = fc.oneof(
    fc.nat(5).map((fill) => hashes(fill)[0]),
    fc.record({ type: fc.constant("sha1"), owner: fc.uuid(), data: fc.uint8Array({ minLength: 20, maxLength: 20 }) }),
    fc.record({ type: fc.constant("x509"), owner: fc.uuid(), data: fc.uint8Array({ minLength: 1 }) }),
  );

  test("come back as they were written, and a second append adds nothing", () => {
    fc.assert(
      fc.property(fc.array(signature), fc.array(signature), (first, second) => {
        expect(parseSignatures(encodeSignatures(first))).toEqual(first);
        const joined = appendSignatures(encodeSignatures(first), second);
        expect(parseSignatures(joined)).toEqual(expect.arrayContaining([...first, ...second]));
        expect(appendSignatures(joined, [...second, ...first])).toEqual(joined);
      }),
      SEED,
    );
  });

  test("with a changed header are refused with the place", () => {
    const lists = encodeSignatures([...hashes(1, 2), ...certificates(pk)]);
    fc.assert(
      fc.property(fc.constantFrom(0, 28 + 96), fc.nat(27), fc.integer({ min: 1, max: 255 }), (list, offset, bits) => {
        expect(() => parseSignatures(lists.with(list + offset, lists[list + offset] ^ bits))).toThrow(/^the signature list at byte \d+ /);
      }),
      SEED,
    );
  });
});

describe("the owner enrols", () => {
  const data = (nvram, name) => nvram.keys(name).map((signature) => signature.data);

  test("certificates as DER, as PEM in any encoding and as a list, each once", async () => {
    const nvram = inUserMode();
    const files = [
      stranger.der,
      Buffer.from(`\ufeff${(leaf.pem + pk.pem).replaceAll("\n", "\r\n")}`, "utf16le"),
      Buffer.from(leaf.pem),
      encodeSignatures(certificates(kek)),
    ];
    for (const file of files) await enrol(nvram, "KEK", file);
    expect(data(nvram, "KEK")).toEqual([kek, stranger, leaf, pk].map(({ der }) => der));
    await enrol(nvram, "PK", kek.der);
    expect(data(nvram, "PK")).toEqual([kek.der]);
  });

  test("an image's hash, hashes as text, and signed updates of both kinds", async () => {
    const nvram = inUserMode();
    await enrol(nvram, "dbx", signedUpdate(kek, keyVariable("dbx", hashes(1))));
    await enrol(nvram, "dbx", signedUpdate(kek, appending(keyVariable("dbx", hashes(2)))));
    await enrol(nvram, "dbx", Buffer.from(`${"AB".repeat(32)}\r\n`));
    await enrol(nvram, "dbx", unsignedImage());
    expect(data(nvram, "dbx")).toEqual([...hashes(1, 2, 0xab).map((hash) => hash.data), await authenticodeHash(unsignedImage())]);
  });

  test.each([
    ["db", Buffer.from(pk.key), "it is not a certificate, "],
    ["db", Buffer.of(), "it is not a certificate, "],
    ["db", Buffer.from("MZ"), "not a PE image"],
    ["db", signedUpdate(stranger, keyVariable("db", hashes(1))), "does not lead to"],
    ["KEK", unsignedImage(), "only a certificate"],
    ["PK", unsignedImage(), "exactly one certificate"],
    ["Boot0000", pk.der, "keys go into PK, KEK"],
  ])("nothing unfit: %#", async (name, file, message) => {
    await expect(enrol(inUserMode(), name, file)).rejects.toMatchObject({ name: "ConfigError", message: expect.stringContaining(message) });
  });
});

const SAMPLES = join(process.env.TABVISOR_SAMPLES ?? "", "secureboot");

describe("Microsoft's updates", needsSamples("secureboot"), () => {
  const sample = (name) => new Uint8Array(readFileSync(join(SAMPLES, name)));
  const KEK_2011 = "MicCorKEKCA2011_2011-06-24.der";

  test.each([
    ["db", "DBUpdate2024.bin", "KEK", KEK_2011],
    ["db", "DBUpdate3P2023.bin", "KEK", KEK_2011],
    ["dbx", "DBXUpdateSVN.bin", "KEK", KEK_2011],
    ["dbx", "amd64/DBXUpdate.bin", "KEK", KEK_2011],
    ["dbx", "arm64/DBXUpdate.bin", "KEK", KEK_2011],
    ["KEK", "KEKUpdate_Microsoft_PK1.bin", "PK", "HyperVFirmwarePK.der"],
    ["KEK", "KEKUpdate_Microsoft_PK3d8660c0.bin", "PK", "WindowsOEMDevicesPK.der"],
  ])("%s takes %s only whole, and only with its key in %s", async (name, file, authority, certificate) => {
    const nvram = inUserMode();
    const [variable, update] = [appending(keyVariable(name, [])), sample(file)];
    await expectRefused(nvram, () => apply(nvram, variable, update), SECURITY_VIOLATION, "does not lead to");
    await enrol(nvram, authority, sample(certificate));
    await expectRefused(nvram, () => apply(nvram, variable, update.with(-1, update.at(-1) ^ 1)), SECURITY_VIOLATION, "does not match");
    expect(await apply(nvram, variable, update)).toEqual({ status: SUCCESS });
    const once = nvram.find(name, variable.vendor).data;
    expect(once.subarray(-32)).toEqual(update.subarray(-32));
    expect(await apply(nvram, variable, update)).toEqual({ status: SUCCESS });
    expect(nvram.find(name, variable.vendor).data).toEqual(once);
  });
});
