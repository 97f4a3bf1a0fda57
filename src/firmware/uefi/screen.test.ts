import { expect, test } from "vitest";
import { parseChord, pressing } from "../../devices/keyboard/keys.ts";
import { screenRig } from "../../devices/video/testing/rig.ts";
import { GLOBAL_VARIABLE } from "../nvram/protocol.ts";
import { Protocol } from "./guids.ts";
import { SERVICES } from "./service-numbers.ts";
import { Status } from "./status.ts";
import { buildPe, fatImage, stringList } from "./testing/images.ts";
import { TestLoader } from "./testing/test-loader.ts";
import { decodeUcs2 } from "./text.ts";

const DISK = fatImage({ "EFI/BOOT/BOOTX64.EFI": buildPe(new Uint8Array(16)) });

function start() {
  const rig = screenRig();
  const loader = new TestLoader({ memory: rig.memory, screen: rig.screen, disks: [DISK, DISK] });
  const locate = async (guid: string) => {
    const out = loader.put([0]);
    await loader.service("LocateProtocol", loader.guid(guid), 0, out);
    return loader.word(out);
  };
  const press = (...chords: string[]) => chords.forEach((chord) => void rig.keyboard.strike(pressing(parseChord(chord))));
  loader.restless = true;
  return { ...rig, loader, locate, press };
}

test("the services that released snapshots call keep their numbers", () => {
  expect([64, 67, 128, 385, 1024].map((number) => SERVICES.get(number).name)).toEqual([
    "notify",
    "readImageFile",
    "RaiseTPL",
    "OutputString",
    "FileAuthenticationState",
  ]);
});

test("a loader sets a mode, and fills, copies and reads pixels", async () => {
  const { loader, locate, adapter, colourAt } = start();
  const graphics = await locate(Protocol.graphics);
  const blt = (...args: number[]) => loader.method(graphics, 2, ...args, 0);
  await loader.method(graphics, 1, 1);
  expect(adapter.display.size).toEqual({ width: 800, height: 600 });
  expect(loader.word(loader.word(graphics + 24) + 24)).toBe(0xf800_0000);
  await blt(loader.put([0x123456]), 0, 0, 0, 790, 590, 10, 10);
  await blt(0, 3, 789, 589, 0, 0, 2, 2);
  expect([colourAt(799, 599), colourAt(0, 0), colourAt(1, 1)]).toEqual([0x123456, 0, 0x123456]);
  const buffer = loader.put([0, 0]);
  await blt(buffer, 1, 0, 0, 0, 0, 2, 2);
  expect(loader.memory.readU32(buffer + 12)).toBe(0x123456);
  await blt(buffer, 2, 0, 0, 50, 50, 2, 2);
  expect(colourAt(51, 51)).toBe(0x123456);
  expect(await blt(buffer, 0, 0, 0, 791, 0, 10, 1)).toBe(Status.INVALID_PARAMETER);
});

test("text goes to the screen and to the serial line, and scrolls", async () => {
  const { loader, colourAt } = start();
  const { output } = loader.system;
  await loader.method(output, 5, 0x0c);
  await loader.method(output, 1, loader.put("\n█"));
  // The cells are 8 by 16 pixels, and start 40 pixels down.
  expect([colourAt(4, 44), colourAt(4, 60)]).toEqual([0, 0xff5555]);
  await loader.method(output, 1, loader.put("\n".repeat(24)));
  expect([colourAt(4, 44), colourAt(4, 60), colourAt(12, 54)]).toEqual([0xff5555, 0, 0]);
  expect(loader.output).toContain("█");
});

test("a loader reads the keyboard and the mouse", async () => {
  const { loader, locate, press, mouse } = start();
  const [input, pointer, out] = [await locate(Protocol.textInputEx), await locate(Protocol.absolutePointer), loader.put([0, 0, 0, 0])];
  press("A", "NumLock", "Control+x", "Shift+F10", "Enter", "CapsLock", "b");
  const keys = [];
  while ((await loader.method(input, 1, out)) === Status.SUCCESS) keys.push([0, 2, 4].map((at) => loader.memory.readU16(out + at)));
  expect(keys).toEqual([
    [0, 65, 0],
    [0, 120, 8],
    [20, 0, 2],
    [0, 13, 0],
    [0, 66, 0],
  ]);
  const isReady = async () => (await loader.service("CheckEvent", loader.word(pointer + 16))) === Status.SUCCESS;
  expect(await isReady()).toBe(false);
  mouse.act([{ x: 320, y: 0 }]);
  expect([await isReady(), await loader.method(pointer, 1, out), loader.word(out)]).toEqual([true, Status.SUCCESS, 16409]);
});

test("Esc or OsIndications opens the boot menu, and another key is left for the loader", async () => {
  const firstTried = async (keys: string[], indications = 0) => {
    const { loader, press, keyboard } = start();
    await loader.nvram.inject({
      name: "OsIndications",
      vendor: GLOBAL_VARIABLE,
      attributes: 7,
      data: Uint8Array.of(indications, 0, 0, 0, 0, 0, 0, 0),
    });
    press(...keys);
    await loader.boot();
    return [/LUN (\d)/.exec(loader.crashed)[1], keyboard.peekKey()?.name, loader.nvram.find("OsIndications").data[0]];
  };
  expect(await firstTried([])).toEqual(["0", undefined, 0]);
  expect(await firstTried(["ArrowDown"])).toEqual(["0", "ArrowDown", 0]);
  expect(await firstTried(["Escape", "Escape", "ArrowDown", "Enter"])).toEqual(["1", undefined, 0]);
  expect(await firstTried(["ArrowUp", "Enter"], 1)).toEqual(["1", undefined, 0]);
});

test("a program gets its own strings back from the HII database", async () => {
  const { loader, locate } = start();
  const [database, strings, out] = [await locate(Protocol.hiiDatabase), await locate(Protocol.hiiString), loader.put([0])];
  await loader.method(database, 0, loader.put(stringList({ "en-US": ["one", 2, "four"], fr: ["un"] })), 0, out);
  const get = async (language: string, id: number) => {
    const text = loader.put(new Uint8Array(64));
    const status = await loader.method(
      strings,
      1,
      loader.put(Buffer.from(`${language}\0`)),
      loader.word(out),
      id,
      text,
      loader.put([64]),
      0,
    );
    return status || decodeUcs2(loader.memory.readBytes(text, 64));
  };
  expect([await get("en-US", 4), await get("fr", 1), await get("fr", 4), await get("en-US", 2)]).toEqual([
    "four",
    "un",
    Status.INVALID_LANGUAGE,
    Status.NOT_FOUND,
  ]);
  await loader.method(database, 1, loader.word(out));
  expect(await get("fr", 1)).toBe(Status.NOT_FOUND);
});
