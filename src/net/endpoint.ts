import { Inbox } from "../base/inbox.ts";
import { KiB } from "../base/size.ts";

/**
 * One end of a stream of bytes. A connection is two of these that call each other, such as a TCP connection of the stack and a socket of
 * the host. No method throws, and all of them do nothing once the connection is over.
 */
export interface Endpoint {
  /** Takes bytes to pass on, and may keep them. After it has returned false, the caller writes no more until its own `resume` is called. */
  write(bytes: Uint8Array): boolean;
  /** The other end has room again. */
  resume(): void;
  /** The other end will write no more. It may still read. */
  end(): void;
  /** The other end has broken off. */
  abort(reason: Error): void;
}

export interface Reader {
  /** Resolves when the bytes have been taken. */
  push(bytes: Uint8Array): Promise<unknown>;
  /** Called without a reason at the end of the data, and with one if the connection breaks, which it may do after that end. */
  end(reason?: Error): void;
}

const MAX_UNREAD_BYTES = 512 * KiB;
/** What a piece counts for beside its bytes, so that tiny pieces are bounded too. */
const PIECE_OVERHEAD = 1024;

/** An endpoint for code that uses promises. */
export class AsyncEnd<Input extends Reader = Reader> implements Endpoint {
  readonly input: Input;
  /** Whoever makes the connection sets this. */
  other: Endpoint | undefined;
  #unread = 0;
  #isBlocking = false;
  #failure: Error | undefined;
  #onRoom: (() => void) | undefined;

  constructor(input: Input, other?: Endpoint) {
    this.input = input;
    this.other = other;
  }

  /** Resolves when more may be sent, and gives false if the connection has broken. Only one call may be under way. */
  async send(bytes: Uint8Array): Promise<boolean> {
    if (!this.#failure && !this.other!.write(bytes) && !this.#failure) await new Promise<void>((resolve) => (this.#onRoom = resolve));
    return !this.#failure;
  }

  /** Ends this direction, and returns false if the connection has broken. */
  finish(): boolean {
    this.other!.end();
    return !this.#failure;
  }

  /** Breaks the connection off from this end. */
  hangUp(reason: Error): void {
    this.other?.abort(reason);
    this.abort(reason);
  }

  write(bytes: Uint8Array): boolean {
    const cost = bytes.length + PIECE_OVERHEAD;
    this.#unread += cost;
    const taken = (): void => {
      this.#unread -= cost;
      if (!this.#isBlocking || this.#unread > MAX_UNREAD_BYTES / 2) return;
      this.#isBlocking = false;
      this.other?.resume();
    };
    this.input.push(bytes).then(taken, taken);
    return !(this.#isBlocking ||= this.#unread >= MAX_UNREAD_BYTES);
  }

  resume(): void {
    this.#onRoom?.();
  }

  end(): void {
    this.input.end();
  }

  abort(reason: Error): void {
    if (this.#failure) return;
    this.#failure = reason;
    this.input.end(reason);
    this.#onRoom?.();
  }
}

/** Serves a connection with `serve`, which reads from a stream. The connection ends when that resolves, and breaks if it rejects. */
export function serveStream(other: Endpoint, serve: (input: ReadableStream<Uint8Array>, end: AsyncEnd) => Promise<void>): Endpoint {
  const end = new AsyncEnd(new Inbox(), other);
  serve(end.input.stream, end).then(
    () => end.finish(),
    (error: Error) => end.hangUp(error),
  );
  return end;
}
