import { describe, expect, test } from "vitest";
import { query } from "../../../base/inspect.ts";
import { OverlayDisk } from "../../../disk/layers/overlay-disk.ts";
import { noise, readDisk, SlowDisk } from "../../../disk/testing/fakes.ts";
import { tick } from "../../../vmbus/testing/fake-guest.ts";
import { cdb, digits, FakeStorvsc, INQUIRY, read16, write16 } from "../storvsp/testing/fake-storvsc.ts";

const CAPACITY_10 = "25 00 00000000 0000 00 00";
const CAPACITY_16 = "9e 10 0000000000000000 00000020 00 00";
const vpd = (page: string) => `12 01 ${page} 00ff 00`;

function attach(disk = OverlayDisk.empty(512, 4096)) {
  const driver = new FakeStorvsc();
  driver.controller.attach(0, disk);
  return { driver, disk };
}

function unmap(...ranges: [number, number][]) {
  const list = ranges.map(([sector, count]) => digits(sector, 8) + digits(count, 4) + "00000000").join("");
  const write = cdb(digits(ranges.length * 16 + 6, 2) + digits(ranges.length * 16, 2) + "00000000" + list);
  return [`42 00 00000000 00 ${digits(write.length, 2)} 00`, { write }] as const;
}

describe("what a disk says of itself", () => {
  test("INQUIRY names a Hyper-V disk, and moves no more than was asked for or exists", async () => {
    const { driver } = attach();
    expect((await driver.data(INQUIRY)).toString("latin1", 8)).toBe("Msft    Virtual Disk    1.0 ");
    expect(await driver.data("12 00 00 0005 00")).toEqual(cdb("00 00 05 02 1f"));
    expect((await driver.execute("12 00 00 00ff 00", { read: 255 })).transferred).toBe(36);
    expect((await driver.execute("12 00 00 00ff 00", { read: 8 })).transferred).toBe(8);
  });

  test.each(["1a 00 08 00 ff 00", "5a 00 08 00 000000 00ff 00"])(
    "MODE SENSE, whose errors Linux hides, leaves a unit attention for the next command: %s",
    async (modeSense) => {
      const { driver } = attach();
      const modes = await driver.data(modeSense);
      driver.controller.resized(0);
      expect(await driver.data(modeSense)).toEqual(modes);
      expect(await driver.sense(CAPACITY_10, { read: 8 })).toBe("06/2a/09");
    },
  );

  test("every VPD page that is listed is there, and LUNs have different names", async () => {
    const { driver } = attach();
    driver.controller.attach(1, OverlayDisk.empty(512, 8));
    expect(await driver.data(vpd("00"))).toEqual(cdb("00 00 0006 00 80 83 b0 b1 b2"));
    for (const page of ["80", "83", "b0", "b1", "b2"]) {
      const data = await driver.data(vpd(page));
      expect([digits(data[1], 1), data.readUInt16BE(2)]).toEqual([page, data.length - 4]);
    }
    expect(await driver.data(vpd("83"))).not.toEqual(await driver.data(vpd("83"), { lun: 1 }));
    expect(await driver.sense(vpd("89"), { read: 255 })).toBe("05/24/00");
  });

  test("a disk over 2 TiB sends the driver to the long commands, which reach its end", async () => {
    const sectors = 2 ** 33 + 5;
    const { driver } = attach(OverlayDisk.empty(512, sectors));
    expect(await driver.data(CAPACITY_10)).toEqual(cdb("ffffffff 00000200"));
    expect((await driver.data(CAPACITY_16)).subarray(0, 16)).toEqual(cdb("0000000200000004 00000200 00 03 c0 00"));
    await driver.data(write16(sectors - 1, 1), { write: noise(512) });
    expect(await driver.data(read16(sectors - 1, 1))).toEqual(noise(512));
    expect(await driver.data(read16(4, 1))).toEqual(Buffer.alloc(512));
  });

  test("4096-byte sectors count as such", async () => {
    const { driver, disk } = attach(OverlayDisk.empty(4096, 16));
    expect(await driver.data(CAPACITY_10)).toEqual(cdb("0000000f 00001000"));
    await driver.data(write16(3, 1), { write: noise(4096) });
    expect(await readDisk(disk, 3 * 4096, 4096)).toEqual(noise(4096));
  });

  test("MODE SENSE reports a write cache only where a flush matters", async () => {
    const caching = "1a 08 08 00 ff 00";
    expect((await attach().driver.data(caching)).subarray(0, 7)).toEqual(cdb("17 00 10 00 08 12 00"));
    const { driver } = attach(new SlowDisk(noise(4096)));
    expect((await driver.data(caching))[6]).toBe(0x04);
    const all = await driver.data("5a 10 3f 00 000000 00ff 00");
    expect(all.subarray(0, 24)).toEqual(cdb("0042 00 10 01 00 0010 0000000000000008 00000000 00000200"));
    expect(await driver.sense("1a 00 c8 00 ff 00", { read: 255 })).toBe("05/39/00");
  });

  test("every command that is reported is known", async () => {
    const { driver } = attach();
    const list = await driver.data("a3 0c 00 00 0000 00001000 00 00");
    expect(list.readUInt32BE(0)).toBe(list.length - 4);
    for (let at = 4; at < list.length; at += 8) {
      expect(await driver.sense(digits(list[at], 1).padEnd(list[at + 7] * 2, "0"))).not.toBe("05/20/00");
    }
    expect((await driver.data("a3 0c 01 93 0000 00001000 00 00")).subarray(0, 5)).toEqual(cdb("00 03 0010 93"));
    expect(await driver.data("a3 0c 01 04 0000 00001000 00 00")).toEqual(cdb("00 01 0000"));
  });
});

describe("reads and writes", () => {
  test.each([
    ["0a 000123 03 00", "08 000123 03 00"],
    ["2a 00 00000123 00 0003 00", "28 00 00000123 00 0003 00"],
    ["aa 00 00000123 00000003 00 00", "a8 00 00000123 00000003 00 00"],
    [write16(0x123, 3), read16(0x123, 3)],
  ])("%s writes what %s reads", async (write, read) => {
    const { driver, disk } = attach();
    expect((await driver.execute(write, { write: noise(1536) })).transferred).toBe(1536);
    expect(await readDisk(disk, 0x123 * 512, 1536)).toEqual(noise(1536));
    expect(await driver.data(read)).toEqual(noise(1536));
  });

  test("a count of 0 is 256 sectors in six bytes, and none in more", async () => {
    const { driver } = attach();
    expect(await driver.data("08 000000 00 00", { read: 256 * 512 })).toHaveLength(256 * 512);
    expect(await driver.data(read16(0, 0))).toHaveLength(0);
  });

  test.each([
    ["past the end", read16(4095, 2), "05/21/00"],
    ["whose end overflows", "88 00 ffffffffffffffff 00000002 0000", "05/21/00"],
    ["larger than its buffer", read16(0, 9), "05/24/00"],
    ["with protection information", "28 20 00000000 00 0001 00", "05/24/00"],
    ["cut short", "88 00 0000", "05/24/00"],
    ["that is unknown", "04 00 00 00 00 00", "05/20/00"],
  ])("a command %s fails, and moves nothing", async (_, command, sense) => {
    expect(await attach().driver.execute(command, { read: 4096 })).toMatchObject({ sense, transferred: 0 });
  });

  test("FUA and SYNCHRONIZE CACHE make writes survive a power cut", async () => {
    const disk = new SlowDisk(new Uint8Array(4096));
    const { driver } = attach(disk);
    const survivor = () => disk.file.afterPowerCut(() => false).bytes.subarray(0, 512);
    await driver.data("2a 08 00000000 00 0001 00", { write: noise(512, 1) });
    await driver.data(write16(0, 1), { write: noise(512, 2) });
    expect(survivor()).toEqual(noise(512, 1));
    await driver.data("35 00 00000000 00 0000 00");
    expect(survivor()).toEqual(noise(512, 2));
  });

  test("once a flush has failed, no later one succeeds", async () => {
    const disk = new SlowDisk(new Uint8Array(4096));
    const { driver } = attach(disk);
    for (const error of [new Error("the cable is out"), undefined]) {
      disk.file.flushError = error;
      expect(await driver.sense("35 00 00000000 00 0000 00")).toBe("0b/00/06");
    }
    expect(query(driver.controller, "luns/0/lastError")).toMatch(/the cable is out/);
  });

  test("a read-only disk says so, and refuses every change", async () => {
    const { driver } = attach(OverlayDisk.empty(512, 8, true));
    expect((await driver.data("1a 00 3f 00 04 00"))[2]).toBe(0x90);
    const write = noise(512);
    expect(await driver.sense(write16(0, 1), { write })).toBe("07/27/00");
    expect(await driver.sense("41 00 00000000 00 0001 00", { write })).toBe("07/27/00");
    expect(await driver.sense(...unmap([0, 1]))).toBe("07/27/00");
  });

  test("VERIFY compares, and gives the offset of the first difference", async () => {
    const { driver } = attach();
    const write = Buffer.alloc(1024);
    await driver.data("2f 02 00000000 00 0002 00", { write });
    write[700] = 1;
    expect(await driver.execute("2f 02 00000000 00 0002 00", { write })).toMatchObject({ sense: "0e/1d/00", information: 700 });
  });
});

describe("provisioning", () => {
  test("UNMAP leaves zeros, which GET LBA STATUS reports, and checks every range first", async () => {
    const { driver, disk } = attach();
    disk.write(0, [noise(4096)]);
    expect(await driver.sense(...unmap([0, 1], [4096, 1]))).toBe("05/21/00");
    await driver.data(...unmap([1, 2], [7, 100]));
    expect(await readDisk(disk, 0, 4096)).toEqual(noise(4096).fill(0, 512, 1536).fill(0, 3584));
    const status = await driver.data("9e 12 0000000000000001 00000028 00 00");
    expect(status.subarray(8)).toEqual(cdb("0000000000000001 00000002 01000000 0000000000000003 00000004 00000000"));
  });

  test("a raw file takes UNMAP as a hint, and does not promise zeros", async () => {
    const { driver } = attach(new SlowDisk(noise(4096)));
    expect((await driver.data(CAPACITY_16))[14]).toBe(0x80);
    await driver.data(...unmap([0, 8]));
    await driver.data("93 09 0000000000000000 00000001 00 00");
    expect(await driver.data(read16(0, 8))).toEqual(noise(4096).fill(0, 0, 512));
  });

  test("WRITE SAME repeats its sector, and zeros take no room", async () => {
    const { driver, disk } = attach();
    expect((await driver.execute("41 00 00000001 00 0c00 00", { write: noise(512) })).transferred).toBe(512);
    const expected = Buffer.alloc(4096 * 512).fill(noise(512), 512, 512 + 0xc00 * 512);
    expect((await readDisk(disk)).equals(expected)).toBe(true);
    await driver.data("93 08 0000000000000000 00001000 00 00", { write: Buffer.alloc(512) });
    expect(disk.level.storedBytes).toBe(0);
    expect(await driver.sense("41 00 00000000 00 0000 00", { write: noise(512) })).toBe("05/24/00");
  });
});

test("commands that need a buffer of the host's take turns, however many a guest sends", async () => {
  const disk = new SlowDisk(Buffer.alloc(8192));
  const { driver } = attach(disk);
  disk.paused = true;
  const commands = [1, 2, 3].map((byte) => driver.start("41 00 00000000 00 0010 00", { write: Buffer.alloc(512, byte) }));
  await driver.execute(INQUIRY);
  while (disk.waiting.length === 0) await tick();
  expect(disk.waiting).toHaveLength(1);
  disk.resume();
  await Promise.all(commands.map(({ result }) => result()));
  expect(await readDisk(disk)).toEqual(Buffer.alloc(8192, 3));
});
