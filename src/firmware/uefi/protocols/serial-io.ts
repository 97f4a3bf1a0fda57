// EFI_SERIAL_IO_PROTOCOL for COM1: UEFI specification, section 12.8. The line's settings change nothing on a virtual one.

import { KiB } from "../../../base/size.ts";
import { struct, u32, u64Number } from "../../../base/wire.ts";
import { succeed } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { Status } from "../status.ts";

export const BAUD_RATE = 115_200;
const REVISION = 0x1_0000;
const Mode = struct("serial mode", {
  controlMask: u32,
  timeout: u32,
  baud: u64Number,
  fifoDepth: u32,
  dataBits: u32,
  parity: u32,
  stopBits: u32,
});
const Control = { clearToSend: 0x10, dataSetReady: 0x20, carrier: 0x80, inputEmpty: 0x100, outputEmpty: 0x200 };
const CONTROL_MASK = Object.values(Control).reduce((mask, bit) => mask | bit);
/** Bytes that are sent in one exit. */
const WRITE_SIZE = 16 * KiB;

const write: Service = async (fw, call) => {
  const done = call.step === 0 ? 0 : call.local(0);
  const count = Math.min(fw.space.size(call.required(1)) - done, WRITE_SIZE);
  await fw.host.serial.transmit(fw.space.read(call.pointer(2) + done, count));
  call.setLocal(0, done + count);
  return count === WRITE_SIZE ? fw.afterNotifications(1) : Status.SUCCESS;
};

/** Read returns the bytes that have already arrived, and does not wait for the rest. */
const read: Service = async (fw, call) => {
  const wanted = fw.space.size(call.required(1));
  const bytes = fw.host.serial.peek(wanted);
  fw.space.write(call.pointer(2), bytes);
  fw.host.serial.consume(bytes.length);
  call.output(1, bytes.length);
  if (bytes.length === 0) await fw.idleIfPolling();
  return bytes.length < wanted ? Status.TIMEOUT : Status.SUCCESS;
};

export const SERIAL_IO: ServiceTable = {
  Reset: succeed,
  SetAttributes: succeed,
  SetControl: succeed,
  GetControl: ({ space, host }, call) =>
    space.set(call.required(1), u32, CONTROL_MASK & ~(host.serial.peek(1).length > 0 ? Control.inputEmpty : 0)),
  SerialWrite: write,
  SerialRead: read,
};

export function storeSerialIo(fw: Firmware): number {
  const mode = Mode.encode({ controlMask: CONTROL_MASK, baud: BAUD_RATE, fifoDepth: 1, dataBits: 8, parity: 1, stopBits: 1 });
  return fw.storeInterface(REVISION, SERIAL_IO, fw.store(mode));
}
