// One connection between `tabvisor ctl` and a running machine. Both ends use this class.
//
// A connection carries messages, each on a named topic. A message is a JSON value or some bytes. Byte streams are built on topics, and
// each has its own flow control, so that a signal can overtake input that the command does not read.
import type { Socket } from "node:net";
import { MiB } from "../../base/size.ts";

/** The lengths of a message's JSON and of its bytes. */
const HEADER_SIZE = 8;
const MAX_MESSAGE_SIZE = 256 * MiB;
/** A stream's writer may be this many chunks ahead of its reader. */
const WINDOW = 32;

export class LinkClosedError extends Error {
  constructor() {
    super("the machine's process has ended");
  }
}

interface Topic {
  readonly messages: unknown[];
  readonly waiters: { resolve(message: unknown): void; reject(error: Error): void }[];
}

export class Link {
  /** Resolves when the other end has gone. Messages that came before that can still be taken. */
  readonly closed: Promise<void>;
  readonly #socket: Socket;
  readonly #topics = new Map<string, Topic>();
  #isClosed = false;
  /** The header of the message that is arriving. */
  #header: Buffer | null = null;

  constructor(socket: Socket) {
    this.#socket = socket;
    // An error closes the socket, and that is all that either end needs to know.
    socket.on("error", () => undefined).on("readable", () => this.#read());
    this.closed = new Promise((resolve) => socket.once("close", () => resolve(this.#close())));
  }

  send(topic: string, message?: unknown): void {
    if (!this.#socket.writable) return;
    const isBytes = message instanceof Uint8Array;
    const json = Buffer.from(JSON.stringify(isBytes ? { topic, isBytes } : { topic, message }));
    const bytes = isBytes ? message : new Uint8Array();
    const header = Buffer.alloc(HEADER_SIZE);
    header.writeUInt32LE(json.length, 0);
    header.writeUInt32LE(bytes.length, 4);
    this.#socket.write(Buffer.concat([header, json, bytes]));
  }

  /** Takes the topic's next message. It rejects with a `LinkClosedError` if none will come. */
  async next<Message>(name: string): Promise<Message> {
    const { messages, waiters } = this.#topic(name);
    if (messages.length > 0) return messages.shift() as Message;
    if (this.#isClosed) throw new LinkClosedError();
    return new Promise((resolve, reject) => waiters.push({ resolve, reject }));
  }

  /** Hands each of the topic's messages to `listener`. If that throws, the link is broken off. */
  on<Message>(topic: string, listener: (message: Message) => void): void {
    const listen = async (): Promise<void> => {
      for (;;) listener(await this.next(topic));
    };
    listen().catch(() => this.destroy());
  }

  /**
   * The other end reads this stream from `input` of the same name. Writes fail once it has cancelled that. An empty write resolves
   * only when the reader has finished with everything so far.
   */
  output(name: string): WritableStream<Uint8Array> {
    let unread = 0;
    const end = (): void => this.send(name);
    return new WritableStream({
      write: async (chunk) => {
        this.send(name, chunk);
        for (unread++; unread > (chunk.length === 0 ? 0 : WINDOW); unread--) {
          if (!(await this.next(`${name} taken`))) throw new Error("the reader has gone");
        }
      },
      close: end,
      abort: end,
    });
  }

  input(name: string): ReadableStream<Uint8Array> {
    const answer = (wantsMore: boolean): void => this.send(`${name} taken`, wantsMore);
    let holdsChunk = false;
    return new ReadableStream(
      {
        pull: async (controller) => {
          if (holdsChunk) answer(true);
          holdsChunk = true;
          const chunk = await this.next<Uint8Array | undefined>(name);
          if (chunk) controller.enqueue(chunk);
          else controller.close();
        },
        cancel: () => answer(false),
      },
      { highWaterMark: 0 },
    );
  }

  /** Closes the link once the other end has read all that was sent. */
  end(): void {
    this.#socket.end();
  }

  destroy(): void {
    this.#socket.destroy();
  }

  #topic(name: string): Topic {
    if (!this.#topics.has(name)) this.#topics.set(name, { messages: [], waiters: [] });
    return this.#topics.get(name)!;
  }

  #read(): void {
    const take = (size: number): Buffer | null => this.#socket.read(size) as Buffer | null;
    try {
      while ((this.#header ??= take(HEADER_SIZE))) {
        const jsonSize = this.#header.readUInt32LE(0);
        const size = jsonSize + this.#header.readUInt32LE(4);
        if (jsonSize === 0 || size > MAX_MESSAGE_SIZE) throw new Error("this is no message");
        const body = take(size);
        if (!body) return;
        if (body.length < size) throw new Error("the message was cut short");
        this.#header = null;
        const { topic, message, isBytes } = JSON.parse(body.toString("utf8", 0, jsonSize)) as Record<string, unknown>;
        this.#deliver(this.#topic(String(topic)), isBytes ? body.subarray(jsonSize) : message);
      }
    } catch {
      this.destroy();
    }
  }

  #deliver({ messages, waiters }: Topic, message: unknown): void {
    if (waiters.length > 0) waiters.shift()!.resolve(message);
    else messages.push(message);
  }

  #close(): void {
    this.#isClosed = true;
    for (const { waiters } of this.#topics.values()) for (const { reject } of waiters.splice(0)) reject(new LinkClosedError());
  }
}
