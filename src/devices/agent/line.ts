// The host's end of the byte stream to a built guest's agent. It handles frames and credit, and recovers if the agent breaks the protocol.
// It runs in the VMM worker beside the serial port, so a snapshot needs nothing from the owner's thread.

import { concatBytes } from "../../base/wire.ts";
import {
  encodeFrame,
  type Frame,
  FrameReader,
  FrameType,
  LINE_WINDOW,
  MAX_DATA,
  MAX_RUNNING,
  ProtocolError,
  readWord,
  VERSION,
  words,
} from "./protocol.ts";

/** What the line tells the client. A session lasts from the agent's hello until the guest resets or breaks the protocol. */
export type Notice =
  /** `inherited` are the commands that were running in the machine of which this one is a copy. */
  { kind: "connected"; session: number; inherited: number[] } | { kind: "broken"; reason: string } | ({ kind: "frame" } & Frame);

export interface SavedLine {
  connected: boolean;
  received: Uint8Array;
  unsent: Uint8Array;
  credit: number;
  running: number[];
}

/** Carries bytes to the guest. A promise resolves when its port has taken them. */
type Write = (bytes: Uint8Array) => void | Promise<void>;

const SEED_SIZE = 64;
const HELLO = encodeFrame(FrameType.hello, VERSION);
/** A guest that provokes answers and never takes them off the line must not fill the host's memory. */
const MAX_UNSENT_FRAMES = 65_536;
/** Output to the guest is dropped past this limit, in case the guest keeps restarting its agent, or gives credit without reading. */
export const MAX_UNREAD_BYTES = 8 * LINE_WINDOW;

/** The line never sends more than `LINE_WINDOW` bytes ahead of what the agent says that it has read. */
export class AgentLine {
  readonly #port: Write;
  readonly #reader = new FrameReader(MAX_DATA);
  readonly #running = new Set<number>();
  #connected = false;
  #session = 0;
  #seedDue = false;
  #unsent: Uint8Array[] = [];
  #credit = 0;
  #consoleSize: Uint8Array | undefined;
  #protocolErrors = 0;
  #unreadBytes = 0;

  constructor(port: Write) {
    this.#port = port;
  }

  /** Takes bytes from the guest, cut anywhere. It keeps no reference to them, and never throws. */
  receive(bytes: Uint8Array): Notice[] {
    const notices: Notice[] = [];
    this.#reader.push(bytes);
    while (this.#connected || this.#reader.seek(HELLO)) {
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
    if (type === FrameType.start) this.#running.add(id);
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
    const running = [...this.#running];
    return { connected: this.#connected, received: this.#reader.pending, unsent: concatBytes(this.#unsent), credit: this.#credit, running };
  }

  restore({ connected, received, unsent, credit, running }: SavedLine): Notice[] {
    this.#reader.push(received);
    if (!connected) return [];
    this.#unsent = unsent.length > 0 ? [unsent] : [];
    for (const id of running.slice(0, MAX_RUNNING)) this.#running.add(id);
    return [this.#connect(Math.min(credit, LINE_WINDOW))];
  }

  inspect(): { connected: boolean; running: number; protocolErrors: number } {
    return { connected: this.#connected, running: this.#running.size, protocolErrors: this.#protocolErrors };
  }

  #handle(frame: Frame): Notice[] {
    if (this.#unsent.length > MAX_UNSENT_FRAMES) throw new ProtocolError("the agent does not read its input");
    if (frame.type === FrameType.hello) {
      this.#disconnect();
      return [this.#connect(LINE_WINDOW)];
    }
    if (frame.type === FrameType.taken) {
      // Bytes that were on the line before a hello are counted too, so the sum can pass the window.
      this.#credit = Math.min(this.#credit + readWord(frame), LINE_WINDOW);
      this.#flush();
      return [];
    }
    if (!this.#running.has(frame.id)) throw new ProtocolError(`a frame names command ${frame.id}, which is not running`);
    if (frame.type === FrameType.exit) this.#running.delete(frame.id);
    return [{ kind: "frame", ...frame }];
  }

  #connect(credit: number): Notice {
    this.#connected = true;
    this.#credit = credit;
    if (this.#consoleSize) this.#queue(FrameType.resize, 0, this.#consoleSize);
    if (this.#seedDue) this.reseed();
    this.#flush();
    return { kind: "connected", session: ++this.#session, inherited: [...this.#running] };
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
    if (this.#unreadBytes > MAX_UNREAD_BYTES) return;
    const { length } = bytes;
    const taken = this.#port(bytes);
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
