// The host's end of the byte stream to the guest's agent. It handles frames and credit, and recovers if the agent breaks the protocol.
// It runs in the VMM worker beside the socket and the serial port, so a snapshot needs nothing from the owner's thread.

import { checkState } from "../../base/saved-state.ts";
import { concatBytes } from "../../base/wire.ts";
import {
  type Dialect,
  DIALECTS,
  encodeFrame,
  type Frame,
  FrameReader,
  FrameType,
  MAX_DATA,
  MAX_RUNNING,
  ProtocolError,
  readWord,
  words,
} from "./protocol.ts";

/** What the line tells the client. A session lasts from the agent's hello until the guest resets or breaks the protocol. */
export type Notice =
  /** `inherited` are the commands that were running in the machine of which this one is a copy. */
  | { kind: "connected"; session: number; dialect: Dialect; inherited: number[] }
  | { kind: "broken"; reason: string }
  /** The agent's socket has closed. */
  | { kind: "lost" }
  /** The guest has booted without an agent. */
  | { kind: "absent"; reason: string }
  | ({ kind: "frame" } & Frame);

export interface SavedLine {
  connected: boolean;
  received: Uint8Array;
  unsent: Uint8Array;
  credit: number;
  running: number[];
  version: number;
}

/** What carries the line's bytes. */
export interface Transport {
  /** A promise resolves when the guest has room for the bytes. */
  write(bytes: Uint8Array): void | Promise<unknown>;
  /** The line never sends more bytes than this ahead of what the agent says that it has read. */
  readonly window: number;
}

const SEED_SIZE = 64;
const HELLOS = Array.from(DIALECTS.keys(), (version) => encodeFrame(FrameType.hello, version));
/** A guest that provokes answers and never takes them off the line must not fill the host's memory. */
const MAX_UNSENT_FRAMES = 65_536;
/** Output to the guest is dropped past this many windows, in case it keeps restarting its agent, or gives credit without reading. */
export const MAX_UNREAD_WINDOWS = 8;

export class AgentLine {
  #transport: Transport;
  readonly #reader = new FrameReader(MAX_DATA);
  readonly #running = new Set<number>();
  #connected = false;
  #version = 0;
  #session = 0;
  #seedDue = false;
  #unsent: Uint8Array[] = [];
  #credit = 0;
  #consoleSize: Uint8Array | undefined;
  #protocolErrors = 0;
  #unreadBytes = 0;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  get connected(): boolean {
    return this.#connected;
  }

  /** Ends the session, and waits for a hello on another transport. */
  moveTo(transport: Transport): Notice[] {
    const notices: Notice[] = this.#connected ? [{ kind: "lost" }] : [];
    this.reset();
    this.#session++;
    this.#transport = transport;
    return notices;
  }

  /** Takes bytes from the guest, cut anywhere. It keeps no reference to them, and never throws. */
  receive(bytes: Uint8Array): Notice[] {
    const notices: Notice[] = [];
    this.#reader.push(bytes);
    while (this.#connected || this.#reader.seek(HELLOS)) {
      try {
        const frame = this.#reader.next();
        if (!frame) break;
        notices.push(...this.#handle(frame));
      } catch (error) {
        if (!(error instanceof ProtocolError)) throw error;
        this.restartAgent(this.#session);
        notices.push({ kind: "broken", reason: error.message });
      }
    }
    return notices;
  }

  /** A frame of a session that has ended is dropped, since the client may not have heard of its end yet. */
  send(session: number, { type, id, payload }: Frame): void {
    if (!this.#connected || session !== this.#session) return;
    if (type === FrameType.start || type === FrameType.startOnTerminal) this.#running.add(id);
    this.#queue(type, id, payload);
  }

  /** The agent has broken the protocol in this session, so it is told to begin again. */
  restartAgent(session: number): void {
    if (session !== this.#session) return;
    this.#protocolErrors++;
    this.#disconnect();
    this.#write(encodeFrame(FrameType.restart, 0));
  }

  /** Sets the size of the guest's console, now and after every boot. */
  resize(columns: number, rows: number): void {
    this.#consoleSize = words(columns, rows);
    if (this.#connected) this.#queue(FrameType.resize, 0, this.#consoleSize);
  }

  /** Gives the guest's kernel fresh randomness, before any later command starts. */
  reseed(): void {
    this.#seedDue = !this.#connected;
    if (this.#connected) this.#queue(FrameType.reseed, 0, crypto.getRandomValues(new Uint8Array(SEED_SIZE)));
  }

  reset(): void {
    this.#disconnect();
    this.#reader.clear();
  }

  save(): SavedLine {
    return {
      connected: this.#connected,
      received: this.#reader.pending,
      unsent: concatBytes(this.#unsent),
      credit: this.#credit,
      running: [...this.#running],
      version: this.#version,
    };
  }

  restore({ connected, received, unsent, credit, running, version }: SavedLine): Notice[] {
    this.#reader.push(received);
    if (!connected) return [];
    // The state of version 1 does not name its version.
    checkState(DIALECTS.has(version || 1), "the agent's version");
    this.#unsent = unsent.length > 0 ? [unsent] : [];
    for (const id of running.slice(0, MAX_RUNNING)) this.#running.add(id);
    return [this.#connect(version || 1, Math.min(credit, this.#transport.window))];
  }

  inspect() {
    const version = this.#connected ? this.#version : undefined;
    return { connected: this.#connected, version, running: this.#running.size, protocolErrors: this.#protocolErrors };
  }

  #handle(frame: Frame): Notice[] {
    if (this.#unsent.length > MAX_UNSENT_FRAMES) throw new ProtocolError("the agent does not read its input");
    if (frame.type === FrameType.hello) {
      if (!DIALECTS.has(frame.id)) throw new ProtocolError(`the agent has the unknown version ${frame.id}`);
      this.#disconnect();
      return [this.#connect(frame.id, this.#transport.window)];
    }
    if (frame.type === FrameType.taken) {
      // Bytes that were on the line before a hello are counted too, so the sum can pass the window.
      this.#credit = Math.min(this.#credit + readWord(frame), this.#transport.window);
      this.#flush();
      return [];
    }
    if (!this.#running.has(frame.id)) throw new ProtocolError(`a frame names command ${frame.id}, which is not running`);
    if (frame.type === FrameType.exit) this.#running.delete(frame.id);
    return [{ kind: "frame", ...frame }];
  }

  #connect(version: number, credit: number): Notice {
    this.#version = version;
    this.#connected = true;
    this.#credit = credit;
    if (this.#consoleSize) this.#queue(FrameType.resize, 0, this.#consoleSize);
    if (this.#seedDue) this.reseed();
    this.#flush();
    return { kind: "connected", session: ++this.#session, dialect: DIALECTS.get(version)!, inherited: [...this.#running] };
  }

  #disconnect(): void {
    this.#connected = false;
    this.#unsent = [];
    this.#running.clear();
  }

  #queue(type: number, id: number, payload: Uint8Array): void {
    this.#unsent.push(encodeFrame(type, id, payload));
    this.#flush();
  }

  #write(bytes: Uint8Array): void {
    if (this.#unreadBytes > MAX_UNREAD_WINDOWS * this.#transport.window) return;
    const { length } = bytes;
    const taken = this.#transport.write(bytes);
    if (!taken) return;
    this.#unreadBytes += length;
    void taken.finally(() => (this.#unreadBytes -= length));
  }

  #flush(): void {
    for (let frame = this.#unsent[0]; frame && this.#credit > 0; frame = this.#unsent[0]) {
      const part = frame.subarray(0, this.#credit);
      if (part.length < frame.length) this.#unsent[0] = frame.subarray(part.length);
      else this.#unsent.shift();
      this.#credit -= part.length;
      this.#write(part);
    }
  }
}
