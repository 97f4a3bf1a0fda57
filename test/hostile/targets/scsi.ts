// Storage requests, their GPA-direct ranges and their SCSI commands, to disks and DVD drives.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import { cdbLength, Opcode, setField } from "../../../src/devices/scsi/protocol.ts";
import { StorageController } from "../../../src/devices/storvsp/controller.ts";
import { FakeStorvsc, INQUIRY } from "../../../src/devices/storvsp/testing/fake-storvsc.ts";
import { totalLength } from "../../../src/disk/buffers.ts";
import type { Disk } from "../../../src/disk/disk.ts";
import { OverlayDisk } from "../../../src/disk/layers/overlay-disk.ts";
import { FakeGuest, words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { edgyNumber, mutate, mutateInPlace, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const PAGE = 4096;
const PAGES = 64;
/** Requests name these pages, and the rings lie below them. */
const FIRST_BUFFER = 40;
const OPCODES = Object.values(Opcode);

/** A disk that fails the round if the controller breaks its contract. The controller would take a throw for a bad sector. */
function strict(disk: Disk, problems: string[], slow: boolean): Disk {
  const check = (name: string, sector: number, count: number) => {
    const valid = Number.isInteger(sector) && Number.isInteger(count) && sector >= 0 && sector + count <= disk.sectorCount;
    if (!valid || (name !== "read" && disk.readOnly)) problems.push(`${name} of ${count} sectors at ${sector}`);
    return slow ? Promise.resolve() : undefined;
  };
  return Object.assign(disk, {
    read: (sector: number, buffers: Uint8Array[]) => check("read", sector, totalLength(buffers) / disk.sectorSize),
    write: (sector: number, buffers: Uint8Array[]) => check("write", sector, totalLength(buffers) / disk.sectorSize),
    discard: (sector: number, count: number) => check("discard", sector, count),
  });
}

function commandBlock(random: Random): Uint8Array {
  const opcode = random.oneIn(30) ? random.below(256) : random.pick(OPCODES);
  const cdb = new Uint8Array(cdbLength(opcode) || 6);
  const [sector, count] = [nearly(random, random.below(60), 6), nearly(random, random.below(9), 12)];
  const [sectorField, countField] = { 6: [[3, 1], [4, 1]], 10: [[2, 4], [7, 2]], 12: [[2, 4], [6, 4]], 16: [[2, 8], [10, 4]] }[cdb.length]!;
  if (random.oneIn(2)) setField(cdb, sectorField[0], sectorField[1], sector);
  else cdb[2] = random.pick([0, 0, 1, 2, 3, 8, 0x0a, 0x2a, 0x3f, 0x48, 0x80, 0x83, 0xb0, 0xb1, 0xb2]);
  setField(cdb, countField[0], countField[1], random.oneIn(3) ? random.below(256) : count);
  cdb[1] = random.pick([0, 0, 0, 0, 1, 2, 8, 0x0c, 0x10, 0x12]);
  if (random.oneIn(4)) mutateInPlace(random, cdb);
  cdb[0] = opcode;
  return cdb;
}

/** The extension of a GPA-direct packet for `length` bytes. */
function ranges(random: Random, length: number): Uint8Array {
  const first = random.oneIn(3) ? random.below(length + 1) : length;
  const parts = (first < length ? [first, length - first] : [length]).map((part) => {
    const offset = random.oneIn(2) ? 0 : random.below(PAGE);
    // A bad page lies past the end of RAM, so that the rings stay whole.
    const page = () => (random.oneIn(300) ? [PAGES + random.below(3), nearly(random, 0, 2)] : [random.between(FIRST_BUFFER, PAGES - 1), 0]);
    return [nearly(random, part, 60), offset, ...Array.from({ length: Math.ceil((offset + part) / PAGE) }, page).flat()];
  });
  const extension = words(0, nearly(random, parts.length, 60), ...parts.flat());
  return random.oneIn(30) ? extension.subarray(0, 8 * random.below(extension.length / 8)) : extension;
}

function sendRequest(random: Random, driver: FakeStorvsc): number {
  if (random.oneIn(25)) return driver.send(nearly(random, random.below(15)), words(edgyNumber(random, 16), random.u32()));
  const cdb = commandBlock(random);
  const length = random.pick([0, 36, 512, 4096, 4096, 20_000]);
  const writes = [0x0a, 0x2a, 0xaa, 0x8a, 0x41, 0x93, 0x42, 0x2f, 0x8f, 0xaf].includes(cdb[0]!) !== random.oneIn(20);
  const request = { lun: nearly(random, random.below(6), 30, 8), target: nearly(random, 0, 30, 8), [writes ? "write" : "read"]: writes ? { length } : length };
  const srb = driver.srb(Buffer.from(cdb).toString("hex"), request);
  return driver.send(3, random.oneIn(15) ? mutate(random, srb) : srb, random.oneIn(30) ? undefined : ranges(random, length));
}

/** Pages that read as a list of ranges to unmap. */
function fillBuffers(random: Random, ram: Uint8Array): void {
  for (let at = FIRST_BUFFER * PAGE; at < ram.length; at += PAGE) {
    setField(ram, at + 2, 2, nearly(random, 16 * random.below(4), 5, 16));
    for (const descriptor of [8, 24, 40]) ram.set([random.below(40), 0, 0, 0, random.below(30)], at + descriptor + 7);
  }
}

export default {
  cases: 200_000,
  reaches: ["succeeded", "check condition", "invalid request", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(PAGES * PAGE);
    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(5);
      const problems: string[] = [];
      const disk = (size: 512 | 4096, count: number, readOnly = false) => strict(OverlayDisk.empty(size, count, readOnly), problems, random.oneIn(2));
      const attachAll = (controller: StorageController) => {
        for (const [lun, each] of [disk(512, 64), disk(4096, 2 ** 33), disk(512, 64, true)].entries()) controller.attach(lun, each);
        controller.attachDvd(3, disk(512, random.pick([250, 2 ** 21]), true));
        controller.attachDvd(4, undefined);
      };
      const driver = new FakeStorvsc({ guest: new FakeGuest(memory), initialize: !random.oneIn(20), pagesPerRing: 3 });
      attachAll(driver.controller);
      fillBuffers(random, memory.ram);
      const play = async (batches: number) => {
        for (let batch = 0; batch < batches; batch++) {
          const ids = Array.from({ length: random.between(1, 8) }, () => sendRequest(random, driver));
          while (driver.guest.server.settle()) await driver.guest.server.settle();
          for (const id of ids) {
            // Every request gets its answer, however wrong it is.
            const status = (await driver.reply(id))[14]! & 0x7f;
            tally({ 1: "succeeded", 4: "check condition", 6: "invalid request" }[status] ?? "other");
          }
        }
      };
      await play(40);
      query(driver.controller);

      const saved = driver.guest.replaceServer();
      driver.controller = new StorageController({ memory });
      attachAll(driver.controller);
      driver.guest.server.offer(driver.controller);
      if (random.oneIn(2)) {
        const outcome = await attempt(() => driver.guest.server.restore(mutateState(random, saved)));
        tally(`restore ${outcome}`);
        if (outcome === "accepted") driver.guest.server.proceed();
        if (outcome === "accepted") driver.start(INQUIRY);
      } else {
        driver.guest.server.restore(saved);
        driver.guest.server.proceed();
        await play(2);
      }
      await driver.guest.server.reset();
      assert.deepEqual(problems, []);
      assert(!memory.ram.subarray(0, 16 * PAGE).some(Boolean), "a page that no request named was written");
      memory.checkAndClear();
    };
  },
} satisfies Target;
