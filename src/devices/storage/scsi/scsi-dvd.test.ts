import { expect, test } from "vitest";
import { OverlayDisk } from "../../../disk/layers/overlay-disk.ts";
import { noise, SlowDisk } from "../../../disk/testing/fakes.ts";
import { cdb, FakeStorvsc, INQUIRY, TEST_UNIT_READY, write16 } from "../storvsp/testing/fake-storvsc.ts";

const EJECT = "1b 00 00 00 02 00";
const LOAD = "1b 00 00 00 03 00";
const MEDIA_EVENT = "4a 01 0000 10 0000 0008 00";
const CONFIGURATION = "46 00 0000 000000 1000 00";
/** It ends within its last sector. */
const DISC = noise(9 * 2048 + 512);

function attach() {
  const driver = new FakeStorvsc();
  return { driver, drive: driver.controller.attachDvd(0, new SlowDisk(DISC)).unit };
}

test("a disc has 2048-byte sectors, and cannot be written", async () => {
  const { driver } = attach();
  expect((await driver.data(INQUIRY)).subarray(0, 2)).toEqual(cdb("05 80"));
  expect(await driver.data("25 00 00000000 0000 00 00")).toEqual(cdb("00000009 00000800"));
  expect(await driver.data("28 00 00000008 00 0002 00")).toEqual(Buffer.concat([DISC.subarray(8 * 2048)], 4096));
  expect(await driver.sense("28 00 00000009 00 0002 00", { read: 4096 })).toBe("05/21/00");
  expect(await driver.sense(write16(0, 1), { write: noise(2048) })).toBe("05/20/00");
});

test("it has one data track in one session", async () => {
  const { driver } = attach();
  expect(await driver.data("43 00 00 000000 00 00ff 00")).toEqual(cdb("0012 0101 00140100 00000000 0014aa00 0000000a"));
  expect(await driver.data("43 02 00 000000 aa 00ff 00")).toEqual(cdb("000a 0101 0014aa00 0000020a"));
  expect(await driver.data("43 00 00 000000 00 000c 40")).toEqual(cdb("000a 0101 00140100 00000000"));
  expect((await driver.data("51 00 0000000000 00ff 00")).subarray(0, 7)).toEqual(cdb("0020 0e 01 01 01 01"));
  expect((await driver.data("52 01 00000001 00 00ff 00")).readUInt32BE(24)).toBe(10);
});

test("the profile follows the disc's size", async () => {
  const { driver, drive } = attach();
  const profile = async () => (await driver.data(CONFIGURATION)).readUInt16BE(6);
  expect(await profile()).toBe(0x08);
  drive.change(OverlayDisk.empty(512, 8_000_000));
  expect(await profile()).toBe(0x10);
  drive.change(undefined);
  expect(await profile()).toBe(0);
});

test("the guest ejects and loads the disc, unless it has locked the tray", async () => {
  const { driver } = attach();
  await driver.data("1e 00 00 00 01 00");
  expect(await driver.sense(EJECT)).toBe("05/53/02");
  await driver.data("1e 00 00 00 00 00");
  await driver.data(EJECT);
  expect(await driver.sense(TEST_UNIT_READY)).toBe("02/3a/02");
  expect(await driver.data(MEDIA_EVENT)).toEqual(cdb("0006 04 10 03 01 0000"));
  await driver.data(LOAD);
  expect([await driver.sense(TEST_UNIT_READY), await driver.sense(TEST_UNIT_READY)]).toEqual(["06/28/00", undefined]);
});

test("a new disc is announced once, by an event and by a unit attention", async () => {
  const { driver, drive } = attach();
  drive.change(undefined);
  expect(await driver.sense(TEST_UNIT_READY)).toBe("02/3a/01");
  drive.change(new SlowDisk(noise(2048, 7)));
  expect(await driver.data(MEDIA_EVENT)).toEqual(cdb("0006 04 10 02 02 0000"));
  expect(await driver.data(MEDIA_EVENT)).toEqual(cdb("0006 04 10 00 02 0000"));
  expect(await driver.sense("28 00 00000000 00 0001 00", { read: 2048 })).toBe("06/28/00");
  expect(await driver.data("28 00 00000000 00 0001 00")).toEqual(noise(2048, 7));
});
