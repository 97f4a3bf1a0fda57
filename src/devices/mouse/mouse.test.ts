import { expect, test } from "vitest";
import { FakeGuest, words } from "../../vmbus/testing/fake-guest.ts";
import { Mouse } from "./mouse.ts";
import { message, MessageType, Report, VERSION } from "./protocol.ts";

const newMouse = () => new Mouse({ size: { width: 1024, height: 512 }, expectChange() {} });

function connect(mouse = newMouse()) {
  const guest = new FakeGuest();
  guest.server.offer(mouse);
  const channel = guest.open(guest.connect()[0]);
  channel.send(message(MessageType.VERSION_REQUEST, words(VERSION)));
  const replies = channel.receiveAll().map(({ payload }) => payload);
  channel.send(message(MessageType.DEVICE_INFO_ACK, Uint8Array.of(0)));
  return { mouse, replies, reports: () => channel.receiveAll().map(({ payload }) => Object.values(Report.read(payload, 16))) };
}

test("the handshake is as Linux needs it", () => {
  const [response, info] = connect().replies;
  expect([response.readUInt32LE(4), response[20]]).toEqual([13, 1]);
  expect(info.readUInt32LE(12)).toBe(32 + 9 + info.readUInt16LE(55));
  // Linux would rewrite this byte of the report descriptor.
  expect(info[57 + 14]).not.toBe(0x25);
});

test("moves that wait are joined, clicks are kept, and what came before the driver is dropped", () => {
  const early = newMouse();
  early.act([{ press: 1 }, { release: 1 }]);
  const { mouse, reports } = connect(early);
  mouse.act([{ x: 5, y: 5 }, { x: 0, y: 9999 }, { press: 2 }, { release: 2 }, { notches: 1 }]);
  mouse.setRunning(true);
  expect(reports()).toEqual([
    [0, 16, 32736, 0],
    [2, 16, 32736, 0],
    [0, 16, 32736, 0],
    [0, 16, 32736, 0xffff],
  ]);
  expect(() => mouse.act([{ x: NaN, y: 0 }])).toThrow("the mouse's position must be two numbers");
});

test("a restore releases the buttons", () => {
  const { mouse, reports } = connect();
  mouse.setRunning(true);
  mouse.act([{ press: 1 }]);
  mouse.restore(mouse.save());
  mouse.setRunning(true);
  expect(reports().map(([buttons]) => buttons)).toEqual([1, 0]);
});
