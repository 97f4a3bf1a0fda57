// The protocol between the host and the guest's agent. guest/programs/agent.c holds the other side.
//
// The agent calls a port of the host by hv_sock. It uses COM2 instead if the kernel has no hv_sock, and version 1 always does.
// A frame is a header of little-endian words (mark and type, command id, payload length) and a payload.

import { concatBytes } from "../../base/wire.ts";

export const HEADER_SIZE = 12;
/** The upper three bytes of a header's first word. They make stray bytes on the line easy to notice. */
const MARK = 0xa5_76_74;

export const FrameType = {
  /** Agent: it has started afresh, and runs no command. The id is the protocol's version. */
  hello: 1,
  /** Agent: it has taken this many more bytes off the line (u32). */
  taken: 2,
  stdout: 3,
  stderr: 4,
  /** Agent: the command has room for this many more bytes of input (u32). */
  stdinCredit: 5,
  /** Agent: the exit code (u32), after all of the command's output. */
  exit: 6,
  /** Host: the argument count (u32), then the directory, arguments and environment, each ended by NUL. */
  start: 16,
  /** Host: input. An empty payload closes it. */
  stdin: 17,
  /** Host: there is room for this many more bytes (u32). */
  stdoutCredit: 18,
  stderrCredit: 19,
  /** Host: a signal for the command's process group (u32). */
  kill: 20,
  /** Host: the columns and rows (two u32) of the command's terminal, or of the console if the id is 0. */
  resize: 21,
  /** Host: kill every command and say hello again. */
  restart: 22,
  /** Host: 64 random bytes, from which the kernel reseeds its generator at once. */
  reseed: 23,
  /** Host: a terminal's columns and rows (two u32), and then what `start` has. All the command's output comes as `stdout`. */
  startOnTerminal: 24,
} as const;

/** What differs between the protocol's versions. An agent stays in its snapshots and kept roots, so the host speaks every version. */
export interface Dialect {
  /** The credit with which each stream of a command starts. */
  readonly streamWindow: number;
  /** The most input or output in one frame. */
  readonly maxData: number;
  readonly hasTerminals: boolean;
  /** Whether the agent's program takes `--flush-console`. */
  readonly flushesConsole: boolean;
}

export const VERSION = 2;
export const MAX_DATA = 128 * 1024;
export const DIALECTS: ReadonlyMap<number, Dialect> = new Map([
  [1, { streamWindow: 64 * 1024, maxData: 16 * 1024, hasTerminals: false, flushesConsole: false }],
  [VERSION, { streamWindow: 512 * 1024, maxData: MAX_DATA, hasTerminals: true, flushesConsole: true }],
]);

/** The host's port for the agent. Its bytes spell "tabv". */
export const AGENT_PORT = 0x7461_6276;
/** How far the host may be ahead of `taken` on a serial line. Linux drops serial input once its tty buffers are full. */
export const SERIAL_WINDOW = 32 * 1024;
/** How far the host may be ahead of `taken` on a socket. */
export const SOCKET_WINDOW = 1024 * 1024;
export const MAX_START = 256 * 1024;
export const MAX_RUNNING = 64;

export interface Frame {
  type: number;
  id: number;
  payload: Uint8Array;
}

/** The agent, or something else in the guest, sent what the protocol does not allow. */
export class ProtocolError extends Error {}

export function words(...values: number[]): Uint8Array {
  const view = new DataView(new ArrayBuffer(4 * values.length));
  values.forEach((value, index) => view.setUint32(4 * index, value, true));
  return new Uint8Array(view.buffer);
}

export function readWord({ type, payload }: Frame): number {
  if (payload.length !== 4) throw new ProtocolError(`a frame of type ${type} has ${payload.length} bytes`);
  return new DataView(payload.buffer, payload.byteOffset).getUint32(0, true);
}

export function encodeFrame(type: number, id: number, payload: Uint8Array = new Uint8Array()): Uint8Array {
  return concatBytes([words(MARK * 256 + type, id, payload.length), payload]);
}

/** Cuts a byte stream into frames. It holds at most one frame that is not yet complete. */
export class FrameReader {
  /** The pending bytes are a view of this. A large frame comes in many pieces, and each is appended without copying the others. */
  #buffer = new Uint8Array();
  #pending: Uint8Array = this.#buffer;

  constructor(readonly maxPayload: number) {}

  /** The bytes that are not yet a whole frame. */
  get pending(): Uint8Array {
    return this.#pending.slice();
  }

  push(bytes: Uint8Array): void {
    const pending = this.#pending;
    const length = pending.length + bytes.length;
    let start = pending.byteOffset;
    if (start + length > this.#buffer.length) {
      if (2 * length > this.#buffer.length) this.#buffer = new Uint8Array(2 * length);
      this.#buffer.set(pending);
      start = 0;
    }
    this.#buffer.set(bytes, start + pending.length);
    this.#pending = this.#buffer.subarray(start, start + length);
  }

  /** The next complete frame, if there is one. Throws at bytes that are no frame, and leaves them there. */
  next(): Frame | undefined {
    if (this.#pending.length < HEADER_SIZE) return undefined;
    const header = new DataView(this.#pending.buffer, this.#pending.byteOffset, HEADER_SIZE);
    if (header.getUint32(0, true) >>> 8 !== MARK) throw new ProtocolError("stray bytes on the line");
    const length = header.getUint32(8, true);
    if (length > this.maxPayload) throw new ProtocolError(`a frame claims ${length} bytes`);
    const end = HEADER_SIZE + length;
    if (this.#pending.length < end) return undefined;
    const payload = this.#pending.slice(HEADER_SIZE, end);
    this.#pending = this.#pending.subarray(end);
    return { type: header.getUint8(0), id: header.getUint32(4, true), payload };
  }

  /** Drops bytes up to the next place where one of these headers stands, and tells whether one was found. */
  seek(headers: readonly Uint8Array[]): boolean {
    const pending = this.#pending;
    let at = 0;
    const matches = (header: Uint8Array): boolean => header.every((byte, index) => pending[at + index] === byte);
    while (at + HEADER_SIZE <= pending.length && !headers.some(matches)) at++;
    this.#pending = pending.subarray(at);
    return this.#pending.length >= HEADER_SIZE;
  }

  clear(): void {
    this.#pending = this.#buffer.subarray(0, 0);
  }
}
