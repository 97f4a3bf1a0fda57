// Any of the firmware's services with any arguments, from inside a loader and from its callbacks.

import { GuestError } from "../../../src/base/errors.ts";
import { query } from "../../../src/base/inspect.ts";
import { decodeState } from "../../../src/base/saved-state.ts";
import { pressing, SCAN_CODES } from "../../../src/devices/keyboard/keys.ts";
import { screenRig } from "../../../src/devices/video/testing/rig.ts";
import { encodeDevicePath, fileNode } from "../../../src/firmware/uefi/device-path.ts";
import { EventGroup, Protocol } from "../../../src/firmware/uefi/guids.ts";
import { SERVICES } from "../../../src/firmware/uefi/service-numbers.ts";
import { UefiStateSchema } from "../../../src/firmware/uefi/state_pb.ts";
import { isError } from "../../../src/firmware/uefi/status.ts";
import { buildPe, fatImage, stringList } from "../../../src/firmware/uefi/testing/images.ts";
import { OutOfExits, TestLoader, type Word } from "../../../src/firmware/uefi/testing/test-loader.ts";
import type { Random } from "../../cpu/random.ts";
import { edgy, mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const CALLS_PER_ROUND = 250;
const APP = buildPe(new Uint8Array(16), { pointers: [8] });
const STRINGS = stringList({ "en-US": ["one", "two"] });
const FILE_INFO = ["09576e92-6d3f-11d2-8e39-00a0c969723b", "09576e93-6d3f-11d2-8e39-00a0c969723b"];
const GUIDS = [...Object.values(Protocol), ...Object.values(EventGroup), ...FILE_INFO];
const NAMES = ["", "\\", "..", "a.efi", "\\EFI\\BOOT", "new file", "EFI\\BOOT\\BOOTX64.EFI", "BootOrder"];
const CONSTANTS = [0, 0, 0, 1, 1, 2, 3, 4, 7, 8, 16, 31, 0x10, 0x100, 0x200, 512, 600, APP.length, 0x8000_0200, (1n << 63n) | 3n];

/** The handles, protocols, events and open files that there are now. */
function objectsIn(loader: TestLoader) {
  const { interfaces, events, files } = decodeState(UefiStateSchema, loader.uefi.save());
  return [
    interfaces.map(({ handle }) => handle),
    interfaces.map(({ address }) => address),
    events.map(({ id }) => id),
    files.map(({ address }) => address),
  ];
}

function argument(random: Random, loader: TestLoader, objects: number[][], callback: number): Word {
  switch (random.below(12)) {
    case 0:
      return edgy(random, 64);
    case 1:
      return random.pick(random.pick(objects)) ?? 0;
    case 2:
      return loader.guid(random.pick(GUIDS));
    case 3:
      return loader.put(random.pick(NAMES));
    case 4:
      return loader.put(
        random.pick([APP, mutate(random, STRINGS), mutate(random, encodeDevicePath([fileNode("a.efi")])), random.fill(new Uint8Array(64))]),
      );
    case 5:
      return random.oneIn(4) ? loader.thunk(random.pick([...SERVICES.keys()])) : callback;
    case 6:
    case 7:
    case 8:
      return loader.put(Array.from({ length: 12 }, () => (random.oneIn(6) ? callback : random.pick(CONSTANTS))));
    default:
      return random.pick(CONSTANTS);
  }
}

export default {
  cases: 60_000,
  reaches: ["succeeded", "failed", "called back"],
  prepare() {
    const volume = fatImage({ "EFI/BOOT/BOOTX64.EFI": APP, "a.efi": APP });
    const numbers = [...SERVICES.keys()];
    return async (random, tally) => {
      const rig = random.oneIn(2) ? screenRig() : undefined;
      const loader = new TestLoader({ disks: [new Uint8Array(volume)], memory: rig?.memory, screen: rig?.screen });
      let objects = objectsIn(loader);
      let left = CALLS_PER_ROUND;
      const callback = loader.function(async () => (tally("called back"), random.oneIn(2) ? callAny() : edgy(random, 64)));
      async function callAny(): Promise<bigint> {
        if (--left % 25 === 0) objects = objectsIn(loader);
        loader.time += random.below(20);
        loader.input = random.oneIn(10) ? [...random.fill(new Uint8Array(8))] : loader.input;
        if (random.oneIn(10)) void rig?.keyboard.strike(pressing([random.pick([...SCAN_CODES.values()])]));
        if (random.oneIn(10)) rig?.mouse.act([{ press: 1 }]);
        const args = Array.from({ length: 7 }, () => argument(random, loader, objects, callback));
        if (random.oneIn(2)) args[0] = random.pick(random.pick(objects)) ?? 0;
        const result = await loader.call(loader.thunk(random.pick(numbers)), ...args);
        tally(isError(result) ? "failed" : "succeeded");
        return result;
      }
      const survive = (error: unknown): void => {
        // The bus drops a `GuestError`, and only the test's own processor throws the others.
        if (error instanceof Error && !(error instanceof GuestError || error instanceof OutOfExits)) throw error;
      };
      loader.onEntry = async () => {
        loader.onEntry = () => 0;
        // Something to start from: an open volume, and a timer that calls back.
        const out = loader.put([0]);
        await loader.service("LocateProtocol", loader.guid(Protocol.fileSystem), 0, out);
        await loader.method(loader.word(out), 1, out);
        await loader.method(loader.word(out), 1, out, loader.put("a.efi"), 3, 0);
        await loader.service("CreateEvent", 0x8000_0200, 8, callback, 0, out);
        await loader.service("SetTimer", loader.word(out), 1, 2_000_000);
        while (left > 0) {
          loader.exitsLeft = 50;
          loader.restless = random.oneIn(100);
          await callAny().catch(survive);
        }
      };
      await loader.boot().catch(survive);
      query(loader.uefi, "");
    };
  },
} satisfies Target;
