import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { concatBytes } from "../../base/wire.ts";
import { field, getField, Opcode, Sense, VpdPage } from "../../devices/storage/scsi/protocol.ts";
import { FakeStorvsp, StorvscDisk, StorvscError } from "../../storvsc.ts";

const TiB = 2 ** 40;

async function open(disk = { size: "64M" }, intercept, options) {
  const host = new FakeStorvsp({ disks: { 0: disk }, ...options });
  host.intercept = intercept;
  const manager = await host.connect();
  return { host, manager, disk: await manager.disk(0) };
}

const answering =
  (opcode, answer) =>
  ({ cdb }) =>
    cdb?.[0] === opcode ? answer : undefined;
const withPage =
  (page, answer) =>
  ({ cdb }) =>
    cdb?.[0] === Opcode.INQUIRY && cdb[1] === 1 && cdb[2] === page ? answer : undefined;
const filled = (length, value) => new Uint8Array(length).fill(value);

async function read(disk, sector, count = 1) {
  const buffer = filled(count * disk.sectorSize, 0xee);
  await disk.read(sector, [buffer]);
  return buffer;
}

describe("a disk", () => {
  test.for([512, 4096])("with sectors of %i bytes splits a transfer that is too long for the host", async (sectorSize) => {
    const { host, disk } = await open({ size: "1M", sectorSize }, undefined, { maxTransfer: 16_384 });
    expect(disk).toMatchObject({ sectorSize, sectorCount: 2 ** 20 / sectorSize, optical: false, readOnly: false, canDiscard: true });
    const data = Uint8Array.from({ length: 40_960 }, (_, i) => i + (i >> 9));
    await disk.write(3, [data.subarray(0, 100), data.subarray(100)]);
    expect(host.requests.slice(-3).map(({ transferLength }) => transferLength)).toEqual([16_384, 16_384, 8192]);
    expect([...(await read(disk, 3, data.length / sectorSize))]).toEqual([...data]);
    await expect(disk.read(0, [new Uint8Array(100)])).rejects.toThrow(RangeError);
  });

  test("makes a write durable with FUA, or with a flush where the host lacks that", async () => {
    const modes = (flags) => answering(Opcode.MODE_SENSE_6, { data: Uint8Array.of(3, 0, flags, 0) });
    const commands = async (flags) => {
      const { host, disk } = await open(undefined, modes(flags));
      host.requests.length = 0;
      await disk.write(0, [filled(512, 1)], { durable: true });
      return host.requests.map(({ cdb }) => [cdb[0], cdb[1]]);
    };
    expect(await commands(0x10)).toEqual([[Opcode.WRITE_10, 0x08]]);
    expect(await commands(0)).toEqual([
      [Opcode.WRITE_10, 0],
      [Opcode.SYNCHRONIZE_CACHE_10, 0],
    ]);
  });

  test("sends UNMAP with the length of its list, in the command and as the transfer", async () => {
    const { host, disk } = await open();
    await disk.write(0, [filled(2048, 5)]);
    await disk.discard(1, 2);
    const { cdb, transferLength } = host.requests.at(-1);
    expect([cdb[0], getField(cdb, 7, 2), transferLength]).toEqual([Opcode.UNMAP, 24, 24]);
    expect((await read(disk, 0, 4)).filter((_, i) => i % 512 === 0)).toEqual(Uint8Array.of(5, 0, 0, 5));
  });

  test("reaches sectors past 2 TiB", async () => {
    const { disk } = await open({ size: 5 * TiB });
    expect(disk.sectorCount).toBe((5 * TiB) / 512);
    await disk.write(2 ** 32 + 7, [filled(512, 9)]);
    expect([(await read(disk, 7))[0], (await read(disk, 2 ** 32 + 7))[0]]).toEqual([0, 9]);
  });

  test("falls back to READ CAPACITY 10", async () => {
    const { disk } = await open({ size: "1G" }, answering(Opcode.SERVICE_ACTION_IN_16, { sense: Sense.INVALID_OPCODE }));
    expect(disk.sectorCount).toBe(2 ** 21);
  });

  test("is at any LUN up to 255, and no larger number wraps around", async () => {
    const manager = await new FakeStorvsp({ disks: { 0: { size: "1M" }, 255: { size: "2M" } } }).connect();
    expect((await manager.disk(255)).sectorCount).toBe(4096);
    await expect(manager.disk(256)).rejects.toThrow("0 to 255");
    await expect(manager.disk(7)).rejects.toMatchObject({ code: "no-device" });
  });

  test.for([
    [Sense.TRAY_OPEN, "no-medium"],
    [0x02_04_01, "not-ready"],
    [Sense.UNRECOVERED_READ_ERROR, "medium-error"],
    [Sense.LBA_OUT_OF_RANGE, "out-of-range"],
    [Sense.INVALID_OPCODE, "unsupported"],
    [Sense.LUN_NOT_SUPPORTED, "no-device"],
    [Sense.WRITE_PROTECTED, "read-only"],
    [Sense.ABORTED, "failed"],
  ])("maps sense %i to %s", async ([sense, code]) => {
    const { disk } = await open(undefined, answering(Opcode.READ_10, { sense }));
    await expect(read(disk, 0)).rejects.toMatchObject({ code });
  });

  test("knows that it is read-only, and takes a short read for an error", async () => {
    const { disk } = await open({ size: "1M", readOnly: true }, answering(Opcode.READ_10, { data: filled(100, 1) }));
    expect(disk.readOnly).toBe(true);
    await expect(disk.write(0, [filled(512, 1)])).rejects.toMatchObject({ code: "read-only" });
    await expect(read(disk, 0)).rejects.toMatchObject({ code: "protocol" });
  });
});

describe("VPD pages", () => {
  const name = [0x60, ...Array.from({ length: 15 }, (_, i) => i + 1)];
  const identity = async (length, ...designators) => {
    const data = concatBytes([[0, VpdPage.DEVICE_IDENTIFICATION], field(2, length), ...designators]);
    return (await open(undefined, withPage(VpdPage.DEVICE_IDENTIFICATION, { data }))).disk.id;
  };

  test("give the NAA name from the start of its designator, behind others", async () => {
    expect([...(await identity(26, [2, 1, 0, 2, 65, 66], [1, 3, 0, 16, ...name]))]).toEqual(name);
  });

  test("are not read past their end, whatever lengths they claim", async () => {
    expect(await identity(0xffff, [1, 3, 0, 255, ...name])).toBeUndefined();
    expect(await identity(10, [1, 3, 0, 16, ...name])).toBeUndefined();
    const { host, manager } = await open();
    const driver = await manager.driver();
    const pages = fc.constantFrom(VpdPage.DEVICE_IDENTIFICATION, VpdPage.BLOCK_LIMITS, VpdPage.PROVISIONING);
    await fc.assert(
      fc.asyncProperty(pages, fc.uint8Array({ maxLength: 260, size: "max" }), async (page, rest) => {
        host.intercept = withPage(page, { data: Uint8Array.of(0, page, ...rest) });
        const outcome = await StorvscDisk.open(driver, 0).catch((error) => error);
        expect(outcome instanceof StorvscError || outcome.sectorCount === 131_072).toBe(true);
      }),
    );
  });

  test("may be missing, but a failure to read one is not taken for that", async () => {
    const limits = (sense) => open(undefined, withPage(VpdPage.BLOCK_LIMITS, { sense }));
    const { disk } = await limits(Sense.INVALID_FIELD_IN_CDB);
    await expect(disk.discard(0, 1)).rejects.toMatchObject({ code: "unsupported" });
    await expect(limits(Sense.UNRECOVERED_READ_ERROR)).rejects.toMatchObject({ code: "medium-error" });
  });
});

describe("a resize", () => {
  test("reaches the cached capacity and then the listeners, also past 2 TiB, and fails no request", async () => {
    const { host, disk } = await open({ size: 3 * TiB });
    const heard = new Promise((resolve) => disk.onResize((count) => resolve([count, disk.sectorCount])));
    await host.resize(0, 4 * TiB);
    expect((await read(disk, 0))[0]).toBe(0);
    expect(await heard).toEqual([2 ** 33, 2 ** 33]);
  });

  test("whose new size cannot be read is asked for once, and again at the next attention", async () => {
    const { host, disk } = await open();
    const listener = vi.fn();
    disk.onResize(listener);
    host.intercept = answering(Opcode.SERVICE_ACTION_IN_16, { sense: Sense.ABORTED });
    host.requests.length = 0;
    await host.resize(0, "128M");
    await read(disk, 0);
    await new Promise((resolve) => setTimeout(resolve, 50));
    expect(host.requests.filter(({ cdb }) => cdb[0] === Opcode.SERVICE_ACTION_IN_16)).toHaveLength(1);
    host.intercept = undefined;
    await host.resize(0, "256M");
    await read(disk, 0);
    await expect.poll(() => listener.mock.calls).toEqual([[2 ** 19]]);
  });
});

test("an optical drive is asked nothing that only disks know, and can be ejected", async () => {
  const { host, disk } = await open({ size: "4M", optical: true });
  expect(host.requests.flatMap(({ cdb }) => (cdb ? [cdb[0]] : []))).toEqual([Opcode.INQUIRY, Opcode.READ_CAPACITY_10]);
  expect(disk).toMatchObject({ optical: true, readOnly: true, sectorSize: 2048, sectorCount: 2048, canDiscard: false, id: undefined });
  expect(await read(disk, 2047)).toEqual(filled(2048, 0));
  await disk.eject();
  expect(disk.sectorCount).toBe(0);
  await expect(read(disk, 0)).rejects.toMatchObject({ code: "no-medium" });
});
