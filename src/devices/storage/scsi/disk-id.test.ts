import { expect, test, vi } from "vitest";
import { OverlayDisk } from "../../../disk/layers/overlay-disk.ts";
import { StorageController } from "../storvsp/controller.ts";
import { cdb, FakeStorvsc } from "../storvsp/testing/fake-storvsc.ts";

const PAGE_83 = "12 01 83 00ff 00";
const image = Object.assign(OverlayDisk.empty(512, 8), { diskId: "03020100-0504-0706-0809-0a0b0c0d0e0f" });
const HYPER_V_PAGE = cdb(
  "00 83 0030 01010018 4d53465420202020 000102030405060708090a0b0c0d0e0f 01030010 60022480 000102030405 0a0b0c0d0e0f",
);

function saveAndRestore(driver: FakeStorvsc) {
  const saved = driver.guest.replaceServer();
  driver.controller = new StorageController({ memory: driver.guest.memory });
  driver.guest.server.offer(driver.controller);
  driver.controller.attach(0, image);
  driver.guest.server.restore(saved);
  driver.guest.server.proceed();
}

test("an image's ID is in VPD page 83 as on Hyper-V, under a layer and after a restore too", async () => {
  const driver = new FakeStorvsc();
  driver.controller.attach(0, OverlayDisk.inMemory(image));
  expect(await driver.data(PAGE_83)).toEqual(HYPER_V_PAGE);
  saveAndRestore(driver);
  expect(await driver.data(PAGE_83)).toEqual(HYPER_V_PAGE);
});

test("a guest that was saved when it knew the disk by its LUN keeps that name", async () => {
  const driver = new FakeStorvsc();
  const { unit } = driver.controller.attach(0, OverlayDisk.empty(512, 8));
  const known = await driver.data(PAGE_83);
  vi.spyOn(unit, "save").mockReturnValue({ attentions: [] });
  saveAndRestore(driver);
  saveAndRestore(driver);
  expect(await driver.data(PAGE_83)).toEqual(known);
});
