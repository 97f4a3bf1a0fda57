// The messages of Hyper-V's synthetic mouse, which is a HID device.

import { concatBytes, reserved, struct, u8, u16, u32 } from "../../base/wire.ts";

export const MOUSE_CLASS = "cfa8b69e-5b4a-4cc0-b98b-8ba1a1f3f95a";
export const VERSION = 0x2_0000;
export const MessageType = { VERSION_REQUEST: 0, VERSION_RESPONSE: 1, DEVICE_INFO: 2, DEVICE_INFO_ACK: 3, REPORT: 4 } as const;

/** A pipe's header, and then the message's own. Each size counts the bytes that follow its header. */
export const Header = struct("mouse header", { pipeType: u32, pipeSize: u32, type: u32, size: u32 });
const PIPE_DATA = 1;

export const VersionRequest = struct("mouse version", { version: u32 });
export const VersionResponse = struct("mouse version response", { version: u32, approved: u8 });
export const Report = struct("mouse report", { buttons: u8, x: u16, y: u16, wheel: u16 });
/** Positions count from 0 to one less than this, whatever the size of the screen. */
export const POSITIONS = 0x8000;
export const MAX_NOTCHES = 0x7fff;

// oxfmt-ignore
const REPORT_DESCRIPTOR = [
  0x05, 0x01, 0x09, 0x02, 0xa1, 0x01, 0x09, 0x01, 0xa1, 0x00, // a mouse, with a pointer
  0x05, 0x09, 0x19, 0x01, 0x29, 0x05, 0x15, 0x00, 0x25, 0x01, 0x95, 0x05, 0x75, 0x01, 0x81, 0x02, // five buttons of a bit each
  0x95, 0x01, 0x75, 0x03, 0x81, 0x01, // three bits of padding
  0x05, 0x01, 0x09, 0x30, 0x09, 0x31, 0x15, 0x00, 0x26, 0xff, 0x7f, 0x95, 0x02, 0x75, 0x10, 0x81, 0x02, // absolute x and y
  0x09, 0x38, 0x16, 0x01, 0x80, 0x26, 0xff, 0x7f, 0x95, 0x01, 0x75, 0x10, 0x81, 0x06, // a relative wheel
  0xc0, 0xc0,
];

const Attributes = struct("HID attributes", { size: u32, vendor: u16, product: u16, version: u16, padding: reserved(22) });
const HidDescriptor = struct("HID descriptor", {
  size: u8,
  type: u8,
  version: u16,
  country: u8,
  count: u8,
  reportType: u8,
  reportSize: u16,
});

export function message(type: number, body: Uint8Array): Uint8Array {
  const pipeSize = Header.size - Header.offsets.type + body.length;
  return concatBytes([Header.encode({ pipeType: PIPE_DATA, pipeSize, type, size: body.length }), body]);
}

export function deviceInfo(): Uint8Array {
  const attributes = Attributes.encode({ size: Attributes.size, vendor: 0x045e, product: 0x0621, version: 1 });
  const reportSize = REPORT_DESCRIPTOR.length;
  const descriptor = HidDescriptor.encode({ size: HidDescriptor.size, type: 0x21, version: 0x101, count: 1, reportType: 0x22, reportSize });
  return message(MessageType.DEVICE_INFO, concatBytes([attributes, descriptor, REPORT_DESCRIPTOR]));
}
