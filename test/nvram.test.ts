import { lstatSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { afterAll, describe, expect, onTestFinished, test } from "vitest";
import { decodeStore } from "../src/firmware/nvram/file-format.ts";
import {
  certificates,
  hashes,
  keyVariable,
  makeSigner,
  OWNER,
  signedUpdate,
  signImage,
  unsignedImage,
} from "../src/firmware/nvram/testing/signing.ts";
import { buildPe } from "../src/firmware/uefi/testing/images.ts";
import { Machine } from "../src/index.ts";
import { describeVariable, EfiStatus, newNvramFile, openNvram } from "../src/nvram.ts";
import { scratch, serve, tabvisor } from "./support/command.ts";
import { needsSamples } from "./support/needs.ts";

const { folder, file } = scratch(afterAll);
const SAMPLES = process.env.TABVISOR_SAMPLES ?? "";
const own = makeSigner("Own");
const base64 = (bytes) => Buffer.from(bytes).toString("base64");
const settings = (uefiSettings) => JSON.stringify({ type: "Microsoft.Compute/disks", properties: { uefiSettings } }, null, 2);

async function summaries(options) {
  const nvram = await openNvram({ template: await newNvramFile(options) });
  return Object.fromEntries(nvram.list().map((variable) => [variable.name, describeVariable(variable).summary]));
}

const REVOKED = Number.parseInt((await summaries({ template: "microsoft" })).dbx);
const ONE_MORE_HASH = `${REVOKED + 1} hashes`;

describe("the Microsoft template", () => {
  test("has both generations of authorities, and the real dbx", async () => {
    const { KEK, db } = await summaries({ template: "microsoft" });
    expect(KEK.split("; ")).toEqual(expect.arrayContaining(["Microsoft Corporation KEK CA 2011", "Microsoft Corporation KEK 2K CA 2023"]));
    expect(db.split("; ")).toEqual(
      expect.arrayContaining(["Microsoft Corporation UEFI CA 2011", "Microsoft UEFI CA 2023", "Windows UEFI CA 2023"]),
    );
    expect(REVOKED).toBeGreaterThan(400);
  });

  test("takes Microsoft's updates, and already has every revoked x86-64 loader", needsSamples("secureboot"), async () => {
    const path = join(folder, "updated.nvram");
    const update = (list, name) => tabvisor(["nvram", "set", path, list, "--append", "--auth", join(SAMPLES, "secureboot", name)]);
    await tabvisor(["nvram", "init", path, "--template", "microsoft"]);
    const before = readFileSync(path).length;
    expect(await update("dbx", "amd64/DBXUpdate.bin")).toMatchObject({ code: 0 });
    expect(await update("db", "DBUpdate3P2023.bin")).toMatchObject({ code: 0 });
    // Only the lists' timestamps are new.
    expect(readFileSync(path).length - before).toBeLessThan(48);
  });
});

describe("a file", () => {
  test("has one writer by any path, also after it has been rewritten, and keeps what was written", async () => {
    const [path, link] = ["held.nvram", "link.nvram"].map((name) => join(folder, name));
    symlinkSync(path, link);
    const nvram = await openNvram({ file: link });
    expect(await nvram.setVariable("Kept", OWNER, 7, 1, Uint8Array.of(5))).toEqual({ status: EfiStatus.SUCCESS });
    await expect(openNvram({ file: path })).rejects.toThrow("it is in use");
    expect((await tabvisor(["nvram", "get", path, "Kept"])).bytes).toEqual(Buffer.of(5));
    await nvram.close();

    const again = await openNvram({ file: path, template: await newNvramFile({ template: "microsoft" }) });
    onTestFinished(() => again.close());
    expect(again.list().map(({ name }) => name)).toEqual(["Kept"]);
    expect([lstatSync(link).isSymbolicLink(), readdirSync(folder).filter((name) => name.endsWith(".partial"))]).toEqual([true, []]);
  });

  test("of another kind is refused, and left as it was", async () => {
    const path = file("notes.txt", "these are somebody's notes");
    await expect(openNvram({ file: path })).rejects.toThrow("notes.txt is not an NVRAM file");
    await expect(openNvram({ file: folder })).rejects.toThrow(`cannot open ${folder} for writing`);
    expect(readFileSync(path, "utf8")).toBe("these are somebody's notes");
  });
});

describe("custom JSON", () => {
  const x509 = { type: "x509", value: [base64(own.der)] };
  const sha256 = { type: "sha256", value: [base64(new Uint8Array(32))] };
  const variable = { guid: base64(new Uint8Array(16)), attributes: "Bw==", value: base64("hello") };
  const appended = settings({ signatureMode: "Append", signatures: { db: [x509], dbx: [sha256] }, Größe: variable });
  const crlf = appended.replaceAll("\n", "\r\n");

  test.each([
    ["UTF-8", Buffer.from(appended)],
    ["UTF-8 with a mark", Buffer.from(`\ufeff${crlf}`)],
    ["UTF-16", Buffer.from(`\ufeff${crlf}`, "utf16le")],
    ["big-endian UTF-16", Buffer.from(`\ufeff${crlf}`, "utf16le").swap16()],
    [
      "lists of one, and other cases",
      Buffer.from(
        settings({
          SignatureMode: "append",
          Signatures: { DB: { Type: "X509", Value: x509.value[0] }, dbx: sha256, KEK: null },
          Größe: variable,
        }),
      ),
    ],
  ])("adds to the template, saved as %s", async (_, custom) => {
    expect(await summaries({ template: "microsoft", custom })).toMatchObject({
      KEK: expect.stringContaining("Microsoft Corporation KEK"),
      db: expect.stringMatching(/Microsoft Corporation UEFI CA 2011.*; Own$/),
      dbx: ONE_MORE_HASH,
      Größe: "hello",
    });
  });

  test("says how to save UTF-16 that has no byte-order mark", async () => {
    await expect(summaries({ template: "microsoft", custom: Buffer.from(crlf, "utf16le") })).rejects.toThrow("save it as UTF-8");
  });

  test("replaces the template's lists, but for the defaults that it asks for", async () => {
    const custom = Buffer.from(
      settings({ signatureMode: "Replace", signatures: { PK: x509, KEK: [{ type: "Default" }, x509], db: [sha256], MokList: [x509] } }),
    );
    expect(await summaries({ template: "microsoft", custom })).toEqual({
      PK: "Own",
      KEK: expect.stringMatching(/Microsoft.*; Own$/),
      db: "1 hash",
      MokList: "Own",
    });
  });

  test("of an Azure gallery names its own template", async () => {
    const uefiSettings = { signatureTemplateNames: ["MicrosoftUefiCertificateAuthorityTemplate"], additionalSignatures: { db: [x509] } };
    const custom = Buffer.from(JSON.stringify({ properties: { securityProfile: { uefiSettings } } }));
    expect((await summaries({ custom })).db).toMatch(/Microsoft.*; Own$/);
  });

  test.each([
    ["is not JSON", "{"],
    ["has no properties.uefiSettings", '{ "name": "disk" }'],
    ["signatureMode must be Append or Replace", settings({ signatures: {} })],
    ["signatures must be an object with only PK", settings({ signatureMode: "Append", signatures: { dbxx: [] } })],
    [
      "signatures.db[0].value[0] must be an X.509",
      settings({ signatureMode: "Append", signatures: { db: [{ ...sha256, type: "x509" }] } }),
    ],
    [
      "signatures.dbx[0].value[0] must be a hash",
      settings({ signatureMode: "Append", signatures: { dbx: [{ ...x509, type: "sha256" }] } }),
    ],
    ["must be base64", settings({ Name: { ...variable, value: "?" } })],
    ['PK is "Default", which needs a template', settings({ signatureMode: "Replace", signatures: { PK: { type: "Default" } } })],
    ["PK must be exactly one certificate", settings({ signatureMode: "Replace", signatures: { PK: sha256 } })],
    ["only non-volatile", settings({ Name: { ...variable, attributes: "Bg==" } })],
  ])("is refused if it %s", async (message, text) => {
    await expect(newNvramFile({ custom: Buffer.from(text) })).rejects.toMatchObject({
      name: "ConfigError",
      message: expect.stringContaining(message),
    });
  });

  test.each([
    ["MicrosoftUEFI_Template", { PK: "Microsoft Hyper-V Firmware PK", db: expect.stringContaining("Microsoft UEFI CA 2023") }],
    ["MicrosoftWindows_Template", { db: "Microsoft Windows Production PCA 2011; Windows UEFI CA 2023" }],
    ["append_sha256_dbx", { dbx: ONE_MORE_HASH }],
    ["replace_defaults_with_non_signature_var", { dbx: `${REVOKED} hashes`, PetriReplaceVar: "petri-uefi-replace" }],
  ])("%s is read", needsSamples("uefi-json"), async (name, expected) => {
    expect(await summaries({ template: "microsoft", custom: join(SAMPLES, `uefi-json/${name}.json`) })).toMatchObject(expected);
  });
});

test("a machine's owner changes its variables, also after the guest has ended", async () => {
  const path = join(folder, "machine.nvram");
  const vm = await Machine.start({
    memory: "128M",
    secureBoot: true,
    nvram: path,
    nvramFrom: await newNvramFile(),
    kernel: signImage(buildPe(Uint8Array.of(0xc3)), own),
  });
  onTestFinished(() => vm.stop());
  await vm.waitForHalt();
  expect(await vm.inspect("uefi/nvram")).toMatchObject({ secureBoot: false, setupMode: true });

  await vm.nvram.enrolTemplate();
  await vm.nvram.enrol("dbx", own.der);
  await vm.nvram.delete("KEK");
  expect([await vm.nvram.get("KEK"), await vm.nvram.get("SetupMode")]).toEqual([undefined, Uint8Array.of(0)]);
  // An export has the store's variables, but not the identity of its machine.
  expect(decodeStore(await vm.nvram.export(), "export")).toEqual({ ...decodeStore(new Uint8Array(readFileSync(path)), path), origin: {} });
  await expect(vm.nvram.enrol("db", Buffer.from("?"))).rejects.toMatchObject({ name: "ConfigError" });

  await vm.reset();
  expect((await vm.waitForHalt()).message).toContain('signed by "Own", which is in dbx');
  expect(await vm.inspect("uefi/nvram")).toMatchObject({ secureBoot: true, images: [{ allowed: false }] });
});

test("serve hands the page a file to start from, and leaves it alone", async () => {
  const bytes = await newNvramFile({ template: "microsoft" });
  const { get, stop } = await serve(["serve", "--port", "0", "--nvram", file("served.nvram", bytes)]);
  onTestFinished(stop);
  const { nvram, nvramFrom } = await (await get("machine.json")).json();
  expect(nvram).toMatch(/^served\.nvram [\da-f]{8}$/);
  expect(new Uint8Array(await (await get(nvramFrom)).arrayBuffer())).toEqual(bytes);
});

test("the commands make a store, update it, and judge an image by it", async () => {
  const path = join(folder, "vars.nvram");
  const nvram = (command, ...args) => tabvisor(["nvram", command, path, ...args]);
  const refused = (message) => ({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
  const db = keyVariable("db", [...certificates(own), ...hashes(7)]);
  const update = file("db.auth", signedUpdate(own, db));
  const image = file("loader.efi", signImage(unsignedImage(), own));

  expect(await nvram("set", "db", "--auth", update)).toMatchObject(refused("no such file"));
  expect(await nvram("init", "--template", "microsoft")).toMatchObject({ code: 0, stderr: "" });
  expect(await nvram("init")).toMatchObject(refused("--force"));
  expect(await nvram("set", "db", "--auth", update)).toMatchObject(refused('EFI_SECURITY_VIOLATION: the signer, "Own", does not lead'));
  expect(await nvram("verify", image)).toMatchObject({ code: 1, stdout: expect.stringContaining("refused: ") });
  expect(await nvram("enrol", "KEK", file("own.pem", own.pem))).toMatchObject({ code: 0 });
  expect(await nvram("set", "db", "--auth", update)).toMatchObject({ code: 0, stderr: "" });
  expect(await nvram("delete", "dbx")).toMatchObject({ code: 0 });

  const [list, data, missing, verdict] = await Promise.all([
    nvram("list", "--json"),
    nvram("get", `db-${db.vendor}`),
    nvram("get", "dbx"),
    nvram("verify", image),
  ]);
  expect(JSON.parse(list.stdout)).toMatchObject([
    { name: "PK" },
    { name: "KEK" },
    { name: "db", vendor: db.vendor, attributes: 0x27, size: db.data.length },
  ]);
  expect(new Uint8Array(data.bytes)).toEqual(db.data);
  expect(missing).toMatchObject(refused("has no variable dbx"));
  expect(verdict).toMatchObject({ code: 0, stdout: expect.stringContaining('allowed: it is signed by "Own", which is in db') });
});
