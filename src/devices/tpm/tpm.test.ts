// What tpm2-tools cannot show: the interface's registers, resets, time, a failing store and stored formats. test/tpm has the commands.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { decodeStore } from "../../firmware/nvram/file-format.ts";
import { COMMANDS } from "./commands/all.ts";
import { Crb, Registers } from "./crb.ts";
import { finishHash, isRunningHash, startHash, updateHash } from "./crypto/running-hash.ts";
import { decodePersistent } from "./engine/tpm.ts";
import { EMPTY } from "./protocol/codec.ts";
import { Alg, Handle, Limit, NvFlag } from "./protocol/constants.ts";
import { Rc } from "./protocol/errors.ts";
import { creating, decodeResponse, ECC_PARENT, encodeCommand, RSA_PARENT, SEALED, TestTpm } from "./testing/driver.ts";

const INDEX = 0x100_0001;
const bytes = (text: string) => new Uint8Array(Buffer.from(text));
const hexOf = (value: Uint8Array) => Buffer.from(value).toString("hex");
const byOwner = { authHandle: Handle.OWNER, nvIndex: INDEX, offset: 0 };

async function started() {
  const rig = new TestTpm();
  await rig.tpm.start();
  return rig;
}

function define(rig: TestTpm, attributes = 0, index = INDEX, size = 4) {
  const publicInfo = { index, nameAlg: Alg.SHA256, attributes: NvFlag.OWNERREAD | NvFlag.OWNERWRITE | attributes, authPolicy: EMPTY, size };
  return rig.attempt("NV_DefineSpace", { authHandle: Handle.OWNER, auth: EMPTY, publicInfo });
}

const primary = (rig: TestTpm, template = ECC_PARENT, primaryHandle = Handle.OWNER) =>
  rig.send("CreatePrimary", { primaryHandle, ...creating(template) });

test("every command that the TPM lists can run, and the count agrees with the list", async () => {
  const rig = await started();
  expect([...COMMANDS.values()].filter(({ run }) => !run)).toEqual([]);
  const ask = async (capability, property) =>
    Buffer.from((await rig.send("GetCapability", { capability, property, propertyCount: 256 })).data);
  expect((await ask(2, 0)).readUInt32BE(0)).toBe((await ask(6, 0x129)).readUInt32BE(8));
});

test("a command goes through the registers, and the buffer is the TPM's while it runs", async () => {
  const { tpm } = await started();
  const crb = new Crb((request) => tpm.execute(request), expect.unreachable);
  const at = Registers.offsets;
  crb.write(at.localityControl, 1n, 4);
  expect(crb.read(at.localityState, 4) & 0x82n).toBe(0x82n);
  crb.write(at.request, 1n, 4);
  expect([crb.read(at.request, 4), crb.read(at.status, 4), crb.read(at.responseAddress, 8)]).toEqual([0n, 0n, 0xfed4_0080n]);
  const send = async (request: Uint8Array) => {
    request.forEach((byte, index) => crb.write(Registers.size + index, BigInt(byte), 1));
    crb.write(at.start, 1n, 4);
    crb.write(Registers.size + 100, 0xffn, 1);
    expect([crb.read(at.start, 4), crb.read(Registers.size + 100, 1)]).toEqual([1n, 0n]);
    await crb.running;
    expect(crb.read(at.start, 4)).toBe(0n);
    return decodeResponse("GetRandom", crb.state.buffer);
  };
  const request = encodeCommand("GetRandom", { bytesRequested: 20 });
  expect((await send(request)).randomBytes).toHaveLength(20);
  for (const size of [0, 0xff]) expect(await send(request.slice().fill(size, 2, 6))).toEqual({ code: Rc.COMMAND_SIZE });
});

test("a reset ends the PCRs, the contexts, the null hierarchy and the short locks, and nothing else", async () => {
  const rig = await started();
  const [owned, fleeting] = [await primary(rig), await primary(rig, ECC_PARENT, Handle.NULL)];
  const { context } = await rig.send("ContextSave", { saveHandle: owned.handle });
  await define(rig, NvFlag.WRITE_STCLEAR);
  await rig.send("NV_Write", { ...byOwner, data: bytes("once") });
  await rig.send("NV_WriteLock", byOwner);
  await rig.send("PCR_Event", { pcrHandle: 7, eventData: bytes("boot") });

  await rig.tpm.start();
  expect((await rig.send("PCR_Read", { pcrSelectionIn: [{ hash: Alg.SHA256, pcrs: [7] }] })).pcrValues).toEqual([new Uint8Array(32)]);
  await expect(rig.send("ContextLoad", { context })).rejects.toThrow("TPM_RC_INTEGRITY for context");
  expect((await primary(rig)).name).toEqual(owned.name);
  expect((await primary(rig, ECC_PARENT, Handle.NULL)).name).not.toEqual(fleeting.name);
  expect((await rig.send("NV_Read", { ...byOwner, size: 4 })).data).toEqual(bytes("once"));
  await rig.send("NV_Write", { ...byOwner, data: bytes("more") });
  expect((await primary(await started())).name).not.toEqual(owned.name);
});

test("only a change writes the store, and one that cannot be kept is refused and undone", async () => {
  const rig = await started();
  await define(rig);
  await rig.send("NV_Write", { ...byOwner, data: bytes("kept") });
  const { writes } = rig;
  rig.time += 5000n;
  await primary(rig);
  expect(rig.writes).toBe(writes);
  rig.isBroken = true;
  expect(await rig.attempt("NV_Write", { ...byOwner, data: bytes("lost") })).toEqual({ code: Rc.NV_UNAVAILABLE });
  expect((await rig.send("NV_Read", { ...byOwner, size: 4 })).data).toEqual(bytes("kept"));
});

test("wrong passwords lock the TPM across a reset, until guest time forgives one", async () => {
  const rig = await started();
  const unseal = async (password: string, times = 1) => {
    const { handle } = await rig.send("CreatePrimary", {
      primaryHandle: Handle.OWNER,
      ...creating(SEALED, bytes("secret"), bytes("right")),
    });
    for (let left = times; left > 1; left--) await rig.attempt("Unseal", { itemHandle: handle, password: bytes(password) });
    return rig.send("Unseal", { itemHandle: handle, password: bytes(password) });
  };
  await expect(unseal("wrong", 32)).rejects.toThrow("TPM_RC_AUTH_FAIL for session 1");
  rig.tpm.state.persistent = decodePersistent(rig.kept);
  await rig.tpm.start();
  rig.time += 599_000n;
  await expect(unseal("right")).rejects.toThrow("TPM_RC_LOCKOUT");
  rig.time += 1000n;
  expect((await unseal("right")).outData).toEqual(bytes("secret"));
});

test("the clock is safe after an orderly shutdown, and not after a power cut", async () => {
  const rig = await started();
  const clock = async () => (await rig.send("ReadClock")).currentTime.clockInfo;
  rig.time += 1234n;
  await rig.send("Shutdown", { shutdownType: 0 });
  await rig.tpm.start();
  expect(await clock()).toMatchObject({ clock: 1234n, resetCount: 2, safe: true });
  await rig.tpm.start();
  expect(await clock()).toMatchObject({ resetCount: 3, safe: false });
});

test("a full TPM refuses more, and its state still fits in a store", async () => {
  const rig = await started();
  for (let count = 0; count < Limit.nvTotalSize / Limit.nvIndexSize; count++) await define(rig, 0, INDEX + count, Limit.nvIndexSize);
  expect(await define(rig, 0, INDEX - 1)).toEqual({ code: Rc.NV_SPACE });
  const { handle } = await primary(rig);
  const persist = (slot: number) =>
    rig.attempt("EvictControl", { auth: Handle.OWNER, objectHandle: handle, persistentHandle: 0x8100_0000 + slot });
  for (let slot = 0; slot < Limit.persistentObjects; slot++) await persist(slot);
  expect(await persist(Limit.persistentObjects)).toEqual({ code: Rc.NV_SPACE });
  expect(decodePersistent(rig.kept).contents.objects).toHaveLength(Limit.persistentObjects);
  expect(rig.kept.length).toBeLessThan(128 * 1024);
});

test.each(["SHA1", "SHA256", "SHA384", "SHA512"])("a running %s can be suspended after any number of bytes", (name) => {
  const data = crypto.getRandomValues(new Uint8Array(300));
  for (let cut = 0; cut <= data.length; cut++) {
    const running = updateHash(startHash(Alg[name]), data.subarray(0, cut));
    expect(isRunningHash(running)).toBe(true);
    expect(hexOf(finishHash(running, data.subarray(cut)))).toBe(createHash(name).update(data).digest("hex"));
  }
});

test("a store of version 1 gives the primary keys that it always has, and they unseal what they sealed", async () => {
  const fixture = (name: string) => new Uint8Array(readFileSync(new URL(`testing/${name}`, import.meta.url)));
  const rig = new TestTpm();
  rig.tpm.state.persistent = decodePersistent(decodeStore(fixture("version-1.nvram"), "the fixture").tpm);
  await rig.tpm.start();
  // The indices hold the names that the keys had, and a command that loads a sealed object under the persistent one.
  const read = async (nvIndex, size) => (await rig.send("NV_Read", { ...byOwner, nvIndex, size })).data;
  const names = [await primary(rig), await primary(rig, RSA_PARENT, Handle.ENDORSEMENT)].map(({ name }) => hexOf(name));
  expect(names.join("")).toBe(hexOf(await read(INDEX, 68)));
  const { size } = (await rig.send("NV_ReadPublic", { nvIndex: INDEX + 1 })).nvPublic;
  const { handle } = decodeResponse("Load", await rig.tpm.execute(await read(INDEX + 1, size)));
  expect((await rig.send("Unseal", { itemHandle: handle })).outData).toEqual(bytes("precious"));
});
