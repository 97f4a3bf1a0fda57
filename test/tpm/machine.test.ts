// The TPM in a machine: Linux's driver, the measured boot, snapshots, migration, and the store.
import { statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { EMPTY } from "../../src/devices/tpm/protocol/codec.ts";
import { Alg, Handle, NvFlag } from "../../src/devices/tpm/protocol/constants.ts";
import { creating, decodeResponse, encodeCommand, SEALED } from "../../src/devices/tpm/testing/driver.ts";
import { decodeStore } from "../../src/firmware/nvram/file-format.ts";
import { Machine, secureBootDemo } from "../../src/index.ts";
import { run, scratch } from "../support/command.ts";
import { output } from "../support/linux-checks.ts";
import { SPIN, tinyGuest } from "../support/tiny-guests.ts";
import { EVENT_LOG, expectReplay } from "./event-log.ts";

const { folder, file } = scratch(afterAll);
const PATIENT = { timeout: 100_000 };
const SECRET = new Uint8Array(Buffer.from("precious"));

async function kept(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop({ sync: false }));
  return vm;
}

async function send(vm: Machine, name: string, values) {
  const script = "cat > /tmp/command && exec 3<> /dev/tpm0 && dd if=/tmp/command bs=4096 >&3 && dd bs=4096 count=1 <&3 | base64";
  const { stdout } = await vm.exec(script, { stdin: encodeCommand(name, values) });
  return decodeResponse(name, Buffer.from(stdout, "base64"));
}

test("Linux gets a log that replays to the PCRs, and the TPM goes through a migration and a snapshot", async () => {
  const nvram = join(folder, "measured.nvram");
  const original = await kept(Machine.start({ ...(await secureBootDemo()), nvram, tpm: true, cpus: 2 }));
  await original.console.write("\r");
  await original.console.waitFor("tabvisor:~#");
  const log = await output(original, `mount -t securityfs none /sys/kernel/security; base64 ${EVENT_LOG}`);
  const { stdout, stderr } = await run("tpm2", ["eventlog", file("log", Buffer.from(log, "base64"))]);
  expect(await expectReplay(original, stdout), stderr).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 14]);
  const [{ hash }] = await original.inspect("uefi/nvram/images", PATIENT);
  expect(stdout).toMatch(new RegExp(`EV_EFI_VARIABLE_AUTHORITY[^]*EV_EFI_GPT_EVENT[^]*${hash}[^]*Exit Boot Services Returned`));
  expect(await output(original, "dmesg | grep -i tpm")).not.toMatch(/error|fail|bug/i);
  const { handle } = await send(original, "CreatePrimary", { primaryHandle: Handle.OWNER, ...creating(SEALED, SECRET) });

  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([original.migrate(port1), kept(Machine.receive(port2, { trace: true }))]);
  const snapshot = await moved.save();
  const publicInfo = {
    index: 0x100_0001,
    nameAlg: Alg.SHA256,
    attributes: NvFlag.OWNERREAD | NvFlag.OWNERWRITE,
    authPolicy: EMPTY,
    size: 8,
  };
  await send(moved, "NV_DefineSpace", { authHandle: Handle.OWNER, auth: EMPTY, publicInfo });
  expect(await moved.inspect("tpm", PATIENT)).toMatchObject({ storage: nvram, indices: [{ handle: "0x01000001", size: 8 }] });
  expect(await moved.trace.events({ categories: ["tpm"], search: "NV_DefineSpace" })).toMatchObject([{ result: "TPM_RC_SUCCESS" }]);
  await moved.stop({ sync: false });

  await expect(Machine.restore(snapshot)).rejects.toThrow("which keeps the TPM's state, has changed since the machine was saved");
  const vm = await kept(Machine.restore(snapshot, { revert: true }));
  expect((await send(vm, "Unseal", { itemHandle: handle })).outData).toEqual(SECRET);
  await expectReplay(vm, stdout);
  expect(await vm.inspect("tpm/indices", PATIENT)).toEqual([]);
  expect(decodeStore(await vm.nvram.export(), "the export").tpm).toBeUndefined();
});

test("without UEFI, the TPM is kept privately with a disk that persists, and can be cleared while the machine is off", async () => {
  const layer = join(folder, "layer");
  const options = { kernel: tinyGuest(SPIN), memory: "128M", paused: true, tpm: true, disks: [`diff:${layer}:mem:1M`] };
  await (await Machine.start(options)).stop({ sync: false });
  expect(statSync(`${layer}.nvram`).mode & 0o777).toBe(0o600);
  const vm = await kept(Machine.start(options));
  expect(await vm.inspect("tpm/resetCount")).toBe(2);
  await vm.powerOff();
  await vm.tpm.clear();
  await vm.stop();
  expect(await (await kept(Machine.start(options))).inspect("tpm/resetCount")).toBe(1);
});
