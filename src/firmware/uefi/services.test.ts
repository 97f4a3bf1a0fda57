// Each test runs twice: once as it is, and once with the firmware saved and restored before every exit.
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { crc32 } from "../../base/crc32.ts";
import { query } from "../../base/inspect.ts";
import { encodeDevicePath, fileNode, Node, vendorNode } from "./device-path.ts";
import { Protocol } from "./guids.ts";
import { MemoryDescriptor } from "./services/memory.ts";
import { LoadedImage } from "./loaded-image.ts";
import { Status } from "./status.ts";
import { buildPe, CODE_ADDRESS, LINKED_BASE } from "./testing/images.ts";
import { RAM_SIZE, TestLoader } from "./testing/test-loader.ts";
import { decodeUcs2 } from "./text.ts";
import { Time } from "./time.ts";

const { SUCCESS, INVALID_PARAMETER, NOT_FOUND, NOT_READY, UNSUPPORTED, BUFFER_TOO_SMALL, ACCESS_DENIED } = Status;
const [MINE, OTHER] = ["11111111-2222-3333-4444-555555555555", "66666666-2222-3333-4444-555555555555"];
const [LOADER_DATA, TIMER, NOTIFY_SIGNAL] = [2, 0x8000_0000, 0x200];

describe.each([false, true])("restored at every exit: %s", (restless) => {
  function start() {
    const loader = Object.assign(new TestLoader(), { restless });
    /** Calls a service that must succeed, with one more argument to receive a word. */
    async function get(name, ...args) {
      const out = loader.put([0]);
      expect(await loader.service(name, ...args, out), name).toBe(SUCCESS);
      return loader.word(out);
    }
    async function install(handle, guid, address) {
      const out = loader.put([handle]);
      expect(await loader.service("InstallProtocolInterface", out, loader.guid(guid), 0, address)).toBe(SUCCESS);
      return loader.word(out);
    }
    async function memoryMap() {
      const [size, buffer, key] = [loader.put([4096]), loader.put(new Uint8Array(4096)), loader.put([0])];
      expect(await loader.service("GetMemoryMap", size, buffer, key, 0, 0)).toBe(SUCCESS);
      const ranges = Array.from({ length: loader.word(size) / 48 }, (_, index) =>
        loader.memory.readPlain(buffer + index * 48, MemoryDescriptor),
      );
      return { ranges, buffer, key: loader.word(key) };
    }
    async function load(file, path = 0) {
      const parent = Number(Object.keys(query(loader.uefi, "handles"))[0]);
      const handle = await get("LoadImage", 0, parent, path, file ? loader.put(file) : 0, file?.length ?? 0);
      return { handle, ...loader.memory.readPlain(await get("HandleProtocol", handle, loader.guid(Protocol.loadedImage)), LoadedImage) };
    }
    return { loader, get, install, memoryMap, load };
  }

  test("the tables have their checksums", () => {
    const { loader } = start();
    for (const address of [loader.systemTable, loader.system.bootServices, loader.system.runtimeServices]) {
      const table = Buffer.from(loader.memory.readBytes(address, loader.memory.readU32(address + 12)));
      expect(table.readUInt32LE(16)).toBe(crc32(Buffer.from(table).fill(0, 16, 20)));
    }
    expect([loader.system.bootServices, loader.system.runtimeServices].map((table) => loader.memory.readU32(table + 12))).toEqual([
      376, 136,
    ]);
  });

  test("pages go where they are asked for, and the map covers memory before and after", async () => {
    const { loader, memoryMap } = start();
    const before = await memoryMap();
    expect(before.ranges.reduce((end, { start: at, pages }) => (at === end ? at + pages * 4096 : NaN), 0)).toBe(RAM_SIZE);
    const [at, below] = [loader.put([0x20_0000]), loader.put([0x20_0fff])];
    expect(await loader.service("AllocatePages", 2, LOADER_DATA, 4, at)).toBe(SUCCESS);
    expect(await loader.service("AllocatePages", 2, LOADER_DATA, 1, at)).toBe(NOT_FOUND);
    expect(await loader.service("AllocatePages", 1, LOADER_DATA, 2, below)).toBe(SUCCESS);
    expect(loader.word(below)).toBe(0x1f_e000);
    expect(await loader.service("AllocatePages", 0, 7, 1, at)).toBe(INVALID_PARAMETER);
    expect(await loader.service("AllocatePages", 0, LOADER_DATA, -1, at)).toBe(Status.OUT_OF_RESOURCES);
    expect((await memoryMap()).ranges).toContainEqual(expect.objectContaining({ type: LOADER_DATA, start: 0x1f_e000, pages: 6 }));
    expect(await loader.service("FreePages", loader.systemTable, 1)).toBe(NOT_FOUND);
    for (const [address, pages] of [
      [0x1f_f000, 3],
      [0x1f_e000, 1],
      [0x20_2000, 2],
    ])
      expect(await loader.service("FreePages", address, pages)).toBe(SUCCESS);
    expect((await memoryMap()).ranges).toEqual(before.ranges);
    expect(await loader.service("GetMemoryMap", loader.put([0]), 0, 0, 0, 0)).toBe(BUFFER_TOO_SMALL);
  });

  test("the pool's blocks do not overlap, and each is freed once", async () => {
    const { loader, get } = start();
    const blocks = [];
    for (const size of [0, 1, 64, 65, 64, 16_384, 16_385, 70_000]) blocks.push([await get("AllocatePool", LOADER_DATA, size), size]);
    blocks
      .sort(([a], [b]) => a - b)
      .forEach(([address, size], index) => expect(address + (size || 1)).toBeLessThanOrEqual(blocks[index + 1]?.[0] ?? RAM_SIZE));
    for (const [address] of blocks) {
      expect([
        await loader.service("FreePool", address + 8),
        await loader.service("FreePool", address),
        await loader.service("FreePool", address),
      ]).toEqual([INVALID_PARAMETER, SUCCESS, INVALID_PARAMETER]);
    }
  });

  test("notifications wait for the priority to fall, and then run from the highest down", async () => {
    const { loader, get } = start();
    const ran = [];
    const notify = loader.function((_, context) => void ran.push(context));
    const events = [
      await get("CreateEventEx", NOTIFY_SIGNAL, 8, notify, -1, loader.guid(MINE)),
      await get("CreateEventEx", NOTIFY_SIGNAL, 16, notify, 2, loader.guid(MINE)),
    ];
    expect(await loader.service("RaiseTPL", 16)).toBe(4n);
    await loader.service("SignalEvent", events[0]);
    expect(ran).toEqual([]);
    await loader.service("RestoreTPL", 4);
    expect(ran).toEqual([2n, 2n ** 64n - 1n]);
    expect(await loader.service("CheckEvent", events[0])).toBe(INVALID_PARAMETER);
  });

  test("a wait ends with the first of a timer and a key, and a periodic timer runs through a stall", async () => {
    const { loader, get } = start();
    const timer = await get("CreateEvent", TIMER, 0, 0, 0);
    const list = loader.put([loader.word(loader.system.input + 16), timer]);
    await loader.service("SetTimer", timer, 2, 250_000);
    expect(await loader.service("CheckEvent", timer)).toBe(NOT_READY);
    expect([await get("WaitForEvent", 2, list), loader.time]).toEqual([1, 25]);
    let ticks = 0;
    const ticker = await get(
      "CreateEvent",
      TIMER + NOTIFY_SIGNAL,
      8,
      loader.function(() => void (++ticks === 8 && loader.input.push(65))),
      0,
    );
    await loader.service("SetTimer", ticker, 1, 200_000);
    await loader.service("Stall", 100_000);
    expect(ticks).toBe(5);
    expect([await get("WaitForEvent", 2, list), ticks, loader.input]).toEqual([0, 8, [65]]);
  });

  test("keys are decoded, and a lone Escape only after a wait", async () => {
    const { loader } = start();
    const key = loader.put([0]);
    const read = async () =>
      (await loader.method(loader.system.input, 1, key)) === SUCCESS
        ? [loader.memory.readU16(key), loader.memory.readU16(key + 2)]
        : undefined;
    loader.input.push(...Buffer.from("a\x1b[B\x1bOP\x1b[21~\x1b[99~é\r\n\x7f\x1b"));
    for (const expected of [[0, 97], [2, 0], [11, 0], [20, 0], [0, 0xe9], [0, 13], [0, 8], undefined])
      expect(await read()).toEqual(expected);
    loader.time += 100;
    expect(await read()).toEqual([0x17, 0]);
  });

  test("a protocol is announced, found, held by a driver, and let go", async () => {
    const { loader, get, install } = start();
    let announced = 0;
    const key = await get(
      "RegisterProtocolNotify",
      loader.guid(MINE),
      await get(
        "CreateEvent",
        NOTIFY_SIGNAL,
        8,
        loader.function(() => void announced++),
        0,
      ),
    );
    const device = await install(0, MINE, 0x1234);
    expect([announced, await get("LocateProtocol", loader.guid(MINE), key)]).toEqual([1, 0x1234]);
    expect(await loader.service("LocateProtocol", loader.guid(MINE), key, loader.put([0]))).toBe(NOT_FOUND);
    expect(await loader.service("HandleProtocol", device, loader.guid(OTHER), loader.put([0]))).toBe(UNSUPPORTED);

    const open = (_, controller) =>
      loader.service("OpenProtocol", controller, loader.guid(MINE), loader.put([0]), driver, controller, 0x10);
    const stop = (_, controller) => loader.service("CloseProtocol", controller, loader.guid(MINE), driver, controller);
    const driver = await install(
      0,
      Protocol.driverBinding,
      loader.put([loader.function(() => 0), loader.function(open), loader.function(stop), 1]),
    );
    expect(await loader.service("ConnectController", device, 0, 0, 1)).toBe(SUCCESS);
    expect(await open(0, device)).toBe(Status.ALREADY_STARTED);
    expect(await loader.service("UninstallProtocolInterface", device, loader.guid(MINE), 0x1234)).toBe(ACCESS_DENIED);
    expect(await loader.service("DisconnectController", device, 0, 0)).toBe(SUCCESS);
    expect(await loader.service("UninstallMultipleProtocolInterfaces", device, loader.guid(MINE), 0x1234, 0)).toBe(SUCCESS);
    expect(await loader.service("HandleProtocol", device, loader.guid(MINE), loader.put([0]))).toBe(INVALID_PARAMETER);
  });

  test("an image is relocated, starts, leaves through Exit, and is freed", async () => {
    const { loader, load, memoryMap } = start();
    const before = (await memoryMap()).ranges;
    const image = await load(buildPe(new Uint8Array(BigUint64Array.of(0n, LINKED_BASE + 0x1234n).buffer), { pointers: [8] }));
    expect(loader.word(image.base + CODE_ADDRESS + 8)).toBe(image.base + 0x1234);
    loader.onEntry = async (handle) => (await loader.service("Exit", handle, Status.ABORTED, 0, 0), SUCCESS);
    expect(await loader.service("StartImage", image.handle, 0, 0)).toBe(Status.ABORTED);
    expect((await memoryMap()).ranges.filter(({ type }) => type === 1)).toEqual(before.filter(({ type }) => type === 1));
    expect(await loader.service("StartImage", image.handle, 0, 0)).toBe(INVALID_PARAMETER);
  });

  test("an image comes from a guest's own LoadFile2", async () => {
    const { loader, load, install } = start();
    const file = buildPe(Uint8Array.of(0xc3));
    const device = [vendorNode(Node.vendorMedia, MINE)];
    const loadFile = loader.function((_, __, ___, size, buffer) => {
      loader.memory.writeU64(Number(size), BigInt(file.length));
      return buffer ? loader.memory.write(Number(buffer), file) : BUFFER_TOO_SMALL;
    });
    const handle = await install(
      await install(0, Protocol.devicePath, loader.put(encodeDevicePath(device))),
      Protocol.loadFile2,
      loader.put([loadFile]),
    );
    const image = await load(undefined, loader.put(encodeDevicePath([...device, fileNode("x")])));
    expect([image.device, loader.memory.readU8(image.base + CODE_ADDRESS), decodeUcs2(loader.memory.readBytes(image.file + 4, 4))]).toEqual(
      [handle, 0xc3, "x"],
    );
  });

  test("after boot services, the run-time ones follow the kernel's addresses", async () => {
    const { loader, memoryMap, get } = start();
    const { bootServices, runtimeServices } = loader.system;
    const getTime = loader.word(runtimeServices + 24);
    let told = 0;
    await get(
      "CreateEvent",
      0x201,
      8,
      loader.function(() => void told++),
      0,
    );
    const { key, buffer, ranges } = await memoryMap();
    expect(await loader.service("ExitBootServices", 0, key + 1)).toBe(INVALID_PARAMETER);
    expect([await loader.service("ExitBootServices", 0, key), told, loader.system.bootServices]).toEqual([SUCCESS, 1, 0]);
    expect(await loader.call(loader.word(bootServices + 24), 16)).toBe(UNSUPPORTED);

    const HIGH = 0xffff_ff80_0000_0000n;
    ranges.forEach(({ start: at }, index) => loader.memory.writeU64(buffer + index * 48 + 16, HIGH + BigInt(at)));
    expect(await loader.service("SetVirtualAddressMap", ranges.length * 48, 48, 1, buffer)).toBe(SUCCESS);
    expect(loader.memory.readU64(runtimeServices + 24)).toBe(HIGH + BigInt(getTime));
    const time = loader.put(new Uint8Array(16));
    expect(await loader.call(getTime, HIGH + BigInt(time), 0)).toBe(INVALID_PARAMETER);
    loader.memory.writeU64(Number(loader.pageTables) + 511 * 8, loader.memory.readU64(Number(loader.pageTables)));
    expect(await loader.call(getTime, HIGH + BigInt(time), 0)).toBe(SUCCESS);
    expect(loader.memory.readPlain(time, Time)).toMatchObject({ year: 2030, month: 2, day: 3, hour: 4, minute: 5, second: 6 });
  });
});

test("the first version of the saved state, taken inside a loader, still opens", () => {
  const { uefi } = new TestLoader();
  uefi.restore(readFileSync(new URL("testing/state-v1.binpb", import.meta.url)));
  expect(query(uefi, "")).toMatchObject({
    phase: "boot",
    booting: "\\EFI\\BOOT\\BOOTX64.EFI on LUN 0",
    images: [{ started: true }],
    devices: [{ fat: true }],
  });
});
