// The requests of the file copy service. Their framing is that of every integration service.
import { nameIn } from "../../base/trace.ts";
import { bytes, reserved, struct, u32, u64Number } from "../../base/wire.ts";
import { utf16 } from "../integration/protocol.ts";

export const Operation = { START: 0, WRITE: 1, FINISH: 2, CANCEL: 3 } as const;
export const StartFlags = { OVERWRITE: 1, MAKE_FOLDERS: 2 } as const;
/** A name and a folder each have a field of this many UTF-16 units, which includes their NUL. */
export const PATH_UNITS = 260;
export const PIECE_SIZE = 6144;

const header = { operation: u32, reserved: reserved(32) };
export const Request = struct("file copy request", header);
export const Start = struct("start of a file", {
  ...header,
  name: utf16(2 * PATH_UNITS),
  folder: utf16(2 * PATH_UNITS),
  flags: u32,
  size: u64Number,
});
export const Write = struct("piece of a file", {
  ...header,
  padding: reserved(4),
  offset: u64Number,
  length: u32,
  data: bytes(PIECE_SIZE),
});

export function describeRequest(body: Uint8Array): [name: string, detail: string] {
  const { operation } = Request.read(body);
  const name = `FILE COPY ${nameIn(Operation, operation) ?? operation}`;
  if (operation === Operation.START) {
    const start = Start.read(body);
    return [name, `${JSON.stringify(start.folder + start.name)}, ${start.size} bytes`];
  }
  if (operation !== Operation.WRITE) return [name, ""];
  const { length, offset } = Write.read(body);
  return [name, `${length} bytes at ${offset}`];
}
