import { expect, test } from "vitest";
import { OverlayDisk } from "../../../disk/layers/overlay-disk.ts";
import { cdb, digits, FakeStorvsc, TEST_UNIT_READY } from "../storvsp/testing/fake-storvsc.ts";

const [REGISTER, RESERVE, RELEASE, CLEAR, PREEMPT, , REGISTER_IGNORING_KEY] = [0, 1, 2, 3, 4, 5, 6];
const [KEY, OTHER, NONE] = ["fedcba9876543211", "0000000000000abc", "0000000000000000"];

function attach() {
  const [driver, disk] = [new FakeStorvsc(), OverlayDisk.empty(512, 64)];
  driver.controller.attach(0, disk);
  async function outcome(command: string, write?: Buffer) {
    const { scsiStatus, sense } = await driver.execute(command, { write });
    return sense ?? { 0: "good", 0x18: "conflict" }[scsiStatus];
  }
  const out = (action: number, key: string, actionKey = NONE, type = 0) =>
    outcome(`5f ${digits(action, 1)} ${digits(type, 1)} 0000 00000018 00`, cdb(`${key} ${actionKey} 00000000 01 000000`));
  const read = async (action: number) => (await driver.data(`5e ${digits(action, 1)} 0000000000 0100 00`)).toString("hex");
  return { driver, disk, outcome, out, read };
}

test("a key is registered, reserves the disk, and keeps it through a reset and a restore", async () => {
  const { driver, disk, outcome, out, read } = attach();
  expect([await out(RESERVE, NONE, NONE, 1), await out(REGISTER, OTHER, KEY)]).toEqual(["conflict", "conflict"]);
  expect([await out(REGISTER, NONE, KEY), await out(RESERVE, KEY, NONE, 5)]).toEqual(["good", "good"]);
  await driver.reply(driver.send(6));
  expect(await outcome(TEST_UNIT_READY)).toBe("06/29/00");
  driver.restore((controller) => controller.attach(0, disk));
  expect([await read(0), await read(1), await read(2)]).toEqual([
    `0000000100000008${KEY}`,
    `0000000100000010${KEY}0000000000050000`,
    "00080581ea010000",
  ]);
  expect((await read(3)).slice(8, 64)).toBe(`00000030${KEY}00000000010500000000000100000018`);
});

test("a wrong key or type changes nothing", async () => {
  const { out, read } = attach();
  await out(REGISTER_IGNORING_KEY, OTHER, KEY);
  expect(await out(RESERVE, KEY, NONE, 2)).toBe("05/24/00");
  await out(RESERVE, KEY, NONE, 1);
  const before = await read(1);
  expect([await out(RESERVE, KEY, NONE, 3), await out(RELEASE, OTHER, NONE, 1), await out(PREEMPT, KEY, OTHER, 1)]).toEqual(
    Array(3).fill("conflict"),
  );
  expect([await out(RELEASE, KEY, NONE, 3), await out(PREEMPT, KEY, NONE, 1)]).toEqual(["05/26/04", "05/26/00"]);
  expect(await read(1)).toBe(before);
});

test("preempting changes the type, and releasing, unregistering and clearing end the reservation", async () => {
  const { out, read } = attach();
  for (const end of [() => out(RELEASE, KEY, NONE, 8), () => out(REGISTER, KEY, NONE), () => out(CLEAR, KEY)]) {
    await out(REGISTER_IGNORING_KEY, NONE, KEY);
    await out(RESERVE, KEY, NONE, 1);
    await out(PREEMPT, KEY, KEY, 8);
    expect((await read(1)).slice(16)).toBe(`${NONE}0000000000080000`);
    expect([await end(), (await read(1)).slice(8)]).toEqual(["good", "00000000"]);
  }
  expect(await read(0)).toBe("0000000800000000");
});

test("RESERVE and persistent reservations exclude each other, and a reset ends only the first", async () => {
  const { driver, outcome, out } = attach();
  expect([await outcome("16 00 000000 00"), await out(REGISTER, NONE, KEY)]).toEqual(["good", "conflict"]);
  await driver.reply(driver.send(6));
  await outcome(TEST_UNIT_READY);
  expect([await out(REGISTER, NONE, KEY), await outcome("56 00 00000000000000 00")]).toEqual(["good", "conflict"]);
});
