// The console is COM1, with a terminal that speaks UTF-8 and VT100 at its other end. On a machine with a screen, it is that
// screen and its keyboard too.

import { AcpiNode, type DevicePath, encodeDevicePath, Node, UartNode, vendorNode } from "../device-path.ts";
import { EventType, Tpl } from "../events.ts";
import type { Firmware } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { updateSystemTable } from "../tables.ts";
import { storeGraphics } from "./graphics.ts";
import { storeAbsolutePointer, storeSimplePointer } from "./pointer.ts";
import { BAUD_RATE, storeSerialIo } from "./serial-io.ts";
import { TEXT_INPUT, TEXT_INPUT_EX, TEXT_INPUT_EX_STATE } from "./text-input.ts";
import { storeTextOutput } from "./text-output.ts";

const PNP0501 = 0x0501_41d0;
const VT_UTF8 = "ad15a0d6-8bec-4acf-a073-d01de77e2d88";
const SERIAL_PATH: DevicePath = [
  { kind: Node.acpi, data: AcpiNode.encode({ hid: PNP0501 }) },
  { kind: Node.uart, data: UartNode.encode({ baud: BAUD_RATE, dataBits: 8, parity: 1, stopBits: 1 }) },
];
export const CONSOLE_PATH: DevicePath = [...SERIAL_PATH, vendorNode(Node.vendorMessaging, VT_UTF8)];

export function installConsole(fw: Firmware): void {
  const keyEvent = (): number => fw.events.create(fw.nextId(), { type: EventType.notifyWait, tpl: Tpl.notify, key: true });
  fw.handles.install(0, [
    [Protocol.devicePath, fw.store(encodeDevicePath(SERIAL_PATH))],
    [Protocol.serialIo, storeSerialIo(fw)],
  ]);
  const [input, output] = [fw.storeInterface(TEXT_INPUT, keyEvent()), storeTextOutput(fw)];
  const handle = fw.handles.install(0, [
    [Protocol.devicePath, fw.store(encodeDevicePath(CONSOLE_PATH))],
    [Protocol.textInput, input],
    [Protocol.textInputEx, fw.storeInterface(TEXT_INPUT_EX, keyEvent(), TEXT_INPUT_EX_STATE)],
    [Protocol.textOutput, output],
  ]);
  if (fw.host.screen) {
    fw.handles.install(handle, [
      [Protocol.graphics, storeGraphics(fw)],
      [Protocol.simplePointer, storeSimplePointer(fw)],
      [Protocol.absolutePointer, storeAbsolutePointer(fw)],
    ]);
  }
  updateSystemTable(fw.memory, fw.globals.data, {
    inputHandle: handle,
    input,
    outputHandle: handle,
    output,
    errorHandle: handle,
    error: output,
  });
}
