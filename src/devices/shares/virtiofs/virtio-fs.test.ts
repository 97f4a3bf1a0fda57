// Acts as the guest's driver. test/shares.test.ts has Linux do so.
import { expect, test } from "vitest";
import { concatBytes } from "../../../base/wire.ts";
import { GuestMemory } from "../../../memory/guest-memory.ts";
import { constants, openVolume, VolumeError } from "../../../volume.ts";
import { DeferredStore } from "../../../volume/deferred-store.ts";
import { MemoryStore } from "../../../volume/memory-store.ts";
import { LocalVolume } from "../../../volume/volume.ts";
import { VirtioMmio } from "../../../virtio/mmio.ts";
import { Descriptor, DescriptorFlags, DeviceStatus, Register, Ring, UsedElement } from "../../../virtio/protocol.ts";
import { CreateIn, EntryOut, InHeader, Opcode, OpenOut, OutHeader, ROOT_ID, TransferIn, WRITE_CACHE } from "./protocol.ts";
import { MAX_LISTED_NAMES, Session } from "./session.ts";
import { VirtioFs } from "./virtio-fs.ts";

const [DESCRIPTORS, AVAILABLE, USED, REQUEST, REPLY] = [0x1000, 0x2000, 0x3000, 0x4000, 0x8000];
const [SIZE, ROOM] = [8, 4096];
const text = (value) => new TextEncoder().encode(value);

class Driver {
  interrupt = false;

  constructor(volume, memory = GuestMemory.allocate(0x10000)) {
    this.memory = memory;
    this.device = new VirtioFs("share", volume);
    this.transport = new VirtioMmio(this.device, memory, { set: (level) => (this.interrupt = level) });
  }

  async start() {
    this.memory.fill(0, 0, REQUEST);
    const { STATUS, DRIVER_FEATURES_SELECT, DRIVER_FEATURES, QUEUE_SELECT, QUEUE_SIZE, QUEUE_READY } = Register;
    const rings = [
      [Register.DESCRIPTORS_LOW, DESCRIPTORS],
      [Register.AVAILABLE_LOW, AVAILABLE],
      [Register.USED_LOW, USED],
    ];
    const features = [
      [STATUS, 0],
      [DRIVER_FEATURES_SELECT, 1],
      [DRIVER_FEATURES, 1],
    ];
    for (const [register, value] of [...features, [QUEUE_SELECT, 1], [QUEUE_SIZE, SIZE], ...rings, [QUEUE_READY, 1], [STATUS, 0xf]]) {
      await this.transport.write(register, BigInt(value));
    }
    return this;
  }

  async submit(descriptors) {
    descriptors.forEach((descriptor, index) => this.memory.writePlain(DESCRIPTORS + index * Descriptor.size, Descriptor, descriptor));
    const index = this.memory.readU16(AVAILABLE + Ring.INDEX);
    this.memory.writeU16(AVAILABLE + Ring.INDEX, index + 1);
    this.transport.write(Register.QUEUE_NOTIFY, 1n);
    await this.transport.settle();
    return this.memory.readPlain(USED + Ring.ENTRIES + (index % SIZE) * UsedElement.size, UsedElement).length;
  }

  /** The reply's body, or its error number. */
  async call(opcode, node, ...parts) {
    const request = concatBytes([InHeader.encode({ opcode, node }), ...parts]);
    this.memory.write(REQUEST, request);
    const length = await this.submit([
      { address: REQUEST, length: request.length, flags: DescriptorFlags.NEXT, next: 1 },
      { address: REPLY, length: ROOM, flags: DescriptorFlags.WRITE },
    ]);
    const { error } = this.memory.readPlain(REPLY, OutHeader);
    return error ? -(error | 0) : this.memory.readBytes(REPLY + OutHeader.size, length - OutHeader.size);
  }

  async create(name, content) {
    const reply = await this.call(Opcode.CREATE, ROOT_ID, CreateIn.encode({ flags: constants.O_RDWR, mode: 0o644 }), text(`${name}\0`));
    const { handle } = OpenOut.read(reply, EntryOut.size);
    await this.call(Opcode.WRITE, 0, TransferIn.encode({ handle, size: content.length }), text(content));
    return handle;
  }

  read(handle) {
    return this.call(Opcode.READ, 0, TransferIn.encode({ handle, size: 2 ** 31 }));
  }
}

test("a request is answered with an interrupt, which an acknowledgement clears", async () => {
  const driver = await new Driver(await openVolume("mem:")).start();
  expect(await driver.read(await driver.create("file", "text"))).toEqual(text("text"));
  expect(driver.interrupt).toBe(true);
  driver.transport.write(Register.INTERRUPT_ACK, 1n);
  expect(driver.interrupt).toBe(false);
});

test.each([
  ["the parent of the root", [Opcode.LOOKUP, ROOT_ID, text("..\0")], 22],
  ["a name with a slash", [Opcode.LOOKUP, ROOT_ID, text("../x\0")], 22],
  ["a name with no end", [Opcode.LOOKUP, ROOT_ID, text("x")], 22],
  ["an unknown file", [Opcode.LOOKUP, 99, text("x\0")], 116],
  ["an unknown handle", [Opcode.READ, ROOT_ID, TransferIn.encode({ handle: 99 })], 9],
  ["a write that lacks its data", [Opcode.WRITE, ROOT_ID, TransferIn.encode({ handle: 1, size: 100 })], 22],
  ["a short request", [Opcode.SETATTR, ROOT_ID], 22],
  ["an unknown request", [9999, ROOT_ID], 38],
])("%s gets an error, and the next request works", async (_, request, errno) => {
  const driver = await new Driver(await openVolume("mem:")).start();
  const handle = await driver.create("file", "text");
  expect(await driver.call(...request)).toBe(errno);
  expect(await driver.read(handle)).toEqual(text("text"));
});

test.each([
  ["a loop", [{ address: REQUEST, length: 1, flags: DescriptorFlags.NEXT, next: 0 }]],
  ["a buffer outside memory", [{ address: 2 ** 40, length: 64 }]],
  ["a huge request", [{ address: 0, length: 2 ** 31 }]],
  ["a nested table", [{ address: DESCRIPTORS, length: 16, flags: DescriptorFlags.INDIRECT }]],
])("after %s the device asks for a reset, and works after one", async (_, descriptors) => {
  const driver = await new Driver(await openVolume("mem:")).start();
  await driver.submit(descriptors);
  expect(Number(driver.transport.read(Register.STATUS, 4)) & DeviceStatus.NEEDS_RESET).not.toBe(0);
  await driver.start();
  expect(await driver.read(await driver.create("file", "text"))).toEqual(text("text"));
});

test("a restored device has the open files: named, deleted, and gone since", async () => {
  const volume = await openVolume("mem:");
  const driver = await new Driver(volume).start();
  const [named, deleted, gone] = [await driver.create("a", "named"), await driver.create("b", "deleted"), await driver.create("c", "")];
  await driver.call(Opcode.UNLINK, ROOT_ID, text("b\0"));
  await driver.device.prepareToSave();
  const saved = [driver.transport.save(), driver.device.save()];
  await volume.unlink("c");

  const copy = new Driver(volume, driver.memory);
  copy.transport.restore(saved[0]);
  await copy.device.restore(saved[1]);
  expect([await copy.read(named), await copy.read(deleted), await copy.read(gone)]).toEqual([text("named"), text("deleted"), 116]);
});

test("a mapped page that cannot be stored fails every later flush, and a refused write does not", async () => {
  const volume = await openVolume("mem:16K");
  const driver = await new Driver(volume).start();
  const handle = await driver.create("file", "text");
  await volume.truncate("file", 2 ** 20);
  const write = (flags) =>
    driver.call(Opcode.WRITE, 0, TransferIn.encode({ handle, offset: 2 ** 20 - 4096, size: 4096, flags }), new Uint8Array(4096));
  expect(await write(0)).toBe(28);
  await driver.device.flush();
  expect(await write(WRITE_CACHE)).toBe(28);
  await driver.device.reset();
  await expect(driver.device.flush()).rejects.toThrow(/share "share" did not reach its file: ENOSPC/);
});

test("handles that a guest opens and reads without end hold a bounded number of names", async () => {
  const names = Array.from({ length: MAX_LISTED_NAMES / 4 }, () => ({ name: "name" }));
  const session = new Session(await openVolume("mem:"), {});
  for (let id = 0; id < 10; id++) {
    session.handles.set(id, { node: session.nodes.root, flags: 0, file: { readdir: async () => names } });
    await session.list(id);
  }
  expect([...session.handles].flatMap(([id, { listing }]) => (listing ? [id] : []))).toEqual([6, 7, 8, 9]);
});

test("a mount that is restored while its store has another user keeps its open files until that has gone", async () => {
  const store = new MemoryStore(2 ** 20, { uid: 0, gid: 0, fileMask: 0, directoryMask: 0 });
  const driver = await new Driver(new LocalVolume(store)).start();
  const handle = await driver.create("file", "text");
  let busy = true;
  const deferred = new DeferredStore(async () => (busy ? Promise.reject(new VolumeError("EBUSY")) : store));
  const copy = new Driver(new LocalVolume(deferred), driver.memory);
  copy.transport.restore(driver.transport.save());
  copy.device.restoreWhenUsed(driver.device.save());
  expect(await copy.read(handle)).toBe(16);
  expect(copy.device.save()).toEqual(driver.device.save());
  busy = false;
  expect(await copy.read(handle)).toEqual(text("text"));
});
