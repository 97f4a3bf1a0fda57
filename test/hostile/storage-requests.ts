// What a storage driver sends, with now and then a wrong value.

import { cdbLength, Opcode, ScsiStatus, setField } from "../../src/devices/storage/scsi/protocol.ts";
import type { FakeStorvsc } from "../../src/devices/storage/storvsp/testing/fake-storvsc.ts";
import { words } from "../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../cpu/random.ts";
import { edgyNumber, mutate, mutateInPlace, nearly } from "./mutate.ts";
import type { Tally } from "./target.ts";

const PAGE = 4096;
const PAGES = 64;
export const RAM_SIZE = PAGES * PAGE;
/** Requests name these pages, and the rings lie below them. */
const FIRST_BUFFER = 44;
const OPCODES = Object.values(Opcode);
const SENDING: number[] = Object.entries(Opcode).flatMap(([name, opcode]) =>
  /^(WRITE|VERIFY|UNMAP|MODE_SELECT)|_OUT$/.test(name) ? opcode : [],
);
const OUTCOMES: Record<number, string> = { 1: "succeeded", 4: "check condition", 6: "invalid request" };

function commandBlock(random: Random): Uint8Array {
  const opcode = random.oneIn(30) ? random.below(256) : random.pick(OPCODES);
  const cdb = new Uint8Array(cdbLength(opcode) || 6);
  const [sector, count] = [nearly(random, random.below(60), 6), nearly(random, random.below(9), 12)];
  const [sectorField, countField] = {
    6: [
      [3, 1],
      [4, 1],
    ],
    10: [
      [2, 4],
      [7, 2],
    ],
    12: [
      [2, 4],
      [6, 4],
    ],
    16: [
      [2, 8],
      [10, 4],
    ],
  }[cdb.length]!;
  if (random.oneIn(2)) setField(cdb, sectorField[0], sectorField[1], sector);
  else cdb[2] = random.pick([0, 0, 1, 2, 3, 8, 0x0a, 0x2a, 0x3f, 0x48, 0x80, 0x83, 0xb0, 0xb1, 0xb2]);
  setField(cdb, countField[0], countField[1], random.oneIn(3) ? random.below(256) : count);
  cdb[1] = random.pick([0, 0, 0, 0, 1, 2, 8, 0x0c, 0x10, 0x12]);
  if (opcode === Opcode.MAINTENANCE_IN) cdb.set([0x0c, random.below(4), random.pick(OPCODES), 0, random.pick([0, 0x10])], 1);
  if (opcode === Opcode.PERSISTENT_RESERVE_IN) cdb[1] = random.below(5);
  if (opcode === Opcode.PERSISTENT_RESERVE_OUT) cdb.set([random.below(8), random.below(9), 0, 0, 0, 0, 0, 24], 1);
  if (opcode === Opcode.MODE_SELECT_6) cdb.set([0x10, 0, 0, random.pick([4, 24, 24, 40])], 1);
  if (random.oneIn(4)) mutateInPlace(random, cdb);
  cdb[0] = opcode;
  return cdb;
}

/** The extension of a GPA-direct packet for `length` bytes. */
function ranges(random: Random, length: number): Uint8Array {
  const first = random.oneIn(3) ? random.below(length + 1) : length;
  const parts = (first < length ? [first, length - first] : [length]).map((part) => {
    const offset = random.oneIn(4) ? random.below(PAGE) : 0;
    // A bad page lies past the end of RAM, so that the rings stay whole.
    const page = () => (random.oneIn(300) ? [PAGES + random.below(3), nearly(random, 0, 2)] : [random.between(FIRST_BUFFER, PAGES - 1), 0]);
    return [nearly(random, part, 60), offset, ...Array.from({ length: Math.ceil((offset + part) / PAGE) }, page).flat()];
  });
  const extension = words(0, nearly(random, parts.length, 60), ...parts.flat());
  return random.oneIn(30) ? extension.subarray(0, 8 * random.below(extension.length / 8)) : extension;
}

function sendRequest(random: Random, driver: FakeStorvsc): number {
  const channel = random.pick(driver.channels);
  if (random.oneIn(40))
    return driver.send(nearly(random, random.below(15)), words(edgyNumber(random, 16), random.u32()), undefined, channel);
  const cdb = commandBlock(random);
  const length = random.pick([0, 36, 512, 4096, 4096, 20_000]);
  const writes = SENDING.includes(cdb[0]!) !== random.oneIn(20);
  const request = {
    lun: nearly(random, random.pick([0, 0, 1, 1, 2, 3, 3, 3, 4, 5]), 30, 8),
    target: nearly(random, 0, 30, 8),
    [writes ? "write" : "read"]: writes ? { length } : length,
  };
  const srb = driver.srb(Buffer.from(cdb).toString("hex"), request);
  return driver.send(3, random.oneIn(15) ? mutate(random, srb) : srb, random.oneIn(30) ? undefined : ranges(random, length), channel);
}

/** Pages that read as a list of ranges to unmap, as a caching mode page, or as the keys of a reservation. */
export function fillBuffers(random: Random, ram: Uint8Array): void {
  for (let at = FIRST_BUFFER * PAGE; at < RAM_SIZE; at += PAGE) {
    ram.fill(0, at, at + 64);
    if (random.oneIn(4)) ram.set([0x08, nearly(random, 0x12, 8, 8), random.below(8)], at + 4);
    else if (random.oneIn(3)) ram.set([random.below(2), 0, 0, 0, 0, 0, 0, 0, random.below(2)], at + 7);
    if (ram.subarray(at, at + 64).some(Boolean)) continue;
    setField(ram, at + 2, 2, nearly(random, 16 * random.below(4), 5, 16));
    for (const descriptor of [8, 24, 40]) ram.set([random.below(40), 0, 0, 0, random.below(30)], at + descriptor + 7);
  }
}

/** Sends a few requests. Each must get its answer, however wrong it is. `settle` waits until some can have come. */
export async function playBatch(random: Random, tally: Tally, driver: FakeStorvsc, settle: () => unknown): Promise<void> {
  const ids = Array.from({ length: random.between(1, 8) }, () => sendRequest(random, driver));
  for (const id of ids) {
    while (!driver.collect().has(id)) await settle();
    const [srbStatus, scsiStatus] = driver.replies.get(id)!.subarray(14);
    tally(scsiStatus === ScsiStatus.RESERVATION_CONFLICT ? "reservation conflict" : (OUTCOMES[srbStatus! & 0x7f] ?? "other"));
  }
}
