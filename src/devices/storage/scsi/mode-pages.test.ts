import { expect, test, vi } from "vitest";
import { OverlayDisk } from "../../../disk/layers/overlay-disk.ts";
import { noise, readDisk } from "../../../disk/testing/fakes.ts";
import { cdb, digits, FakeStorvsc, TEST_UNIT_READY, write16 } from "../storvsp/testing/fake-storvsc.ts";

const caching = (bits: string) => `08 12 ${bits} ${"00".repeat(17)}`;

/** The disk has a write cache, unless it is said to be in memory. */
function attach({ needsFlush = true } = {}) {
  const [driver, disk] = [new FakeStorvsc(), Object.assign(OverlayDisk.empty(512, 64), { needsFlush })];
  driver.controller.attach(0, disk);
  const flush = vi.spyOn(disk, "flush");
  const select = (list: string) => driver.sense(`15 10 0000 ${digits(cdb(list).length, 1)} 00`, { write: cdb(list) });
  /** Byte 2 of the caching page: its present value, its changeable bits and its default. */
  async function bits() {
    const values = [];
    for (const control of ["08", "48", "88"]) values.push((await driver.data(`1a 08 ${control} 00 ff 00`))[6]);
    return values;
  }
  async function writeFlushes() {
    flush.mockClear();
    await driver.data(write16(0, 1), { write: noise(512) });
    return flush.mock.calls.length > 0;
  }
  return { driver, disk, flush, select, bits, writeFlushes };
}

test("with the write cache turned off, every write is flushed, also after a reset and a restore", async () => {
  const { driver, disk, flush, select, bits, writeFlushes } = attach();
  expect([await bits(), await writeFlushes()]).toEqual([[4, 5, 4], false]);
  expect(await select(`00000008 00000040 00000200 ${caching("00")}`)).toBeUndefined();
  expect(flush).toHaveBeenCalled();
  await driver.reply(driver.send(6));
  await driver.sense(TEST_UNIT_READY);
  driver.restore((controller) => controller.attach(0, disk));
  expect([await bits(), await writeFlushes()]).toEqual([[0, 5, 4], true]);
  await driver.data("55 10 0000000000 001c 00", { write: cdb(`0000000000000000 ${caching("04")}`) });
  expect(await writeFlushes()).toBe(false);
});

test("a guest that was saved with its disk in memory, and so never flushes, has its writes flushed for it", async () => {
  const { driver, disk, writeFlushes } = attach({ needsFlush: false });
  driver.restore((controller) => (controller.attach(0, Object.assign(disk, { needsFlush: true })).unit.wasInMemory = true));
  expect(await writeFlushes()).toBe(true);
});

test.each([
  ["a bit that cannot change", `00000000 ${caching("02")}`, "05/26/00"],
  ["another sector size", `00000008 00000000 00001000 ${caching("00")}`, "05/26/00"],
  ["an unknown page after a good one", `00000000 ${caching("00")} 1c 02 0000`, "05/26/00"],
  ["a page that is cut short", "00000000 08 12 00", "05/1a/00"],
])("MODE SELECT with %s changes nothing", async (_, list, sense) => {
  const { select, bits } = attach();
  expect([await select(list), await bits()]).toEqual([sense, [4, 5, 4]]);
});

test.each(["2e 02 00000003 00 0002 00", "ae 00 00000003 00000002 0000", "8e 02 0000000000000003 00000002 0000"])(
  "WRITE AND VERIFY writes through to the medium: %s",
  async (command) => {
    const { driver, disk, flush } = attach();
    const write = noise(1024);
    expect(await driver.execute(command, { write })).toMatchObject({ srbStatus: 1, transferred: 1024 });
    expect(
      Buffer.from(await readDisk(disk))
        .subarray(1536, 2560)
        .equals(write),
    ).toBe(true);
    expect(flush).toHaveBeenCalledOnce();
  },
);

test("WRITE AND VERIFY notices a disk that has not kept the data", async () => {
  const { driver, disk } = attach();
  vi.spyOn(disk, "write").mockReturnValue();
  expect(await driver.sense("2e 02 00000003 00 0001 00", { write: Buffer.alloc(512, 1) })).toBe("0e/1d/00");
});
