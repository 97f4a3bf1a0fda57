// The conversation between the two ends of a migration. Only the source's `commit` lets the target run, and the
// source never runs after it has sent that. So whatever fails, and whenever, two copies never run.
//
//   source: offer, record ... record (the last is the state),       commit
//   target:    ready, taken ... taken,                  restored,        running

import { errorMessage } from "../base/errors.ts";

const PROTOCOL = "tabvisor migration 1";
/** A browser does not say when the other end of a port has gone, so each end shows that it is there. */
const HEARTBEAT_MS = 1000;
const SILENCE_LIMIT = 10;
/** The other end may be a tab that is still loading. */
const FIRST_SILENCE_LIMIT = 60;

export type Attachment = Blob | Uint8Array | FileSystemDirectoryHandle;

export type LinkMessage =
  | { type: "offer"; header: Uint8Array; attachments: Attachment[] }
  | { type: "record"; record: Uint8Array }
  | { type: "ready" | "taken" | "restored" | "commit" | "running" };

type WireMessage = (LinkMessage | { type: "alive" } | { type: "abort"; reason: string }) & { protocol: string };

export class MigrationLink {
  readonly #port: MessagePort;
  readonly #peer: "source" | "target";
  readonly #inbox: LinkMessage[] = [];
  readonly #heartbeat: ReturnType<typeof setInterval>;
  /** The number of heartbeats left before the other end counts as gone. Counting time instead would fail if the computer slept. */
  #patience = FIRST_SILENCE_LIMIT;
  #failure: Error | undefined;
  #wake: (() => void) | undefined;

  /** `peer` is the role of the other end. */
  constructor(port: MessagePort, peer: "source" | "target") {
    this.#port = port;
    this.#peer = peer;
    port.onmessage = ({ data }: MessageEvent<Partial<WireMessage> | null>) => this.#arrived(data);
    port.onmessageerror = () => this.fail(new Error(`a message from the ${peer} could not be read`));
    port.addEventListener("close", () => this.fail(new Error(`the ${peer} closed the connection`)));
    this.#heartbeat = setInterval(() => {
      if (--this.#patience < 0) this.fail(new Error(`the ${peer} does not answer`));
      else port.postMessage({ protocol: PROTOCOL, type: "alive" });
    }, HEARTBEAT_MS);
  }

  /** Throws if the link is known to have failed. A record's buffer is given away. */
  send(message: LinkMessage): void {
    if (this.#failure) throw this.#failure;
    this.#port.postMessage({ protocol: PROTOCOL, ...message }, message.type === "record" ? [message.record.buffer] : []);
  }

  /** Messages that came before a failure are still received. */
  async receive<Type extends LinkMessage["type"]>(type: Type): Promise<LinkMessage & { type: Type }> {
    while (this.#inbox.length === 0) {
      if (this.#failure) throw this.#failure;
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    const message = this.#inbox.shift()!;
    if (message.type !== type) throw new Error(`the ${this.#peer} sent "${message.type}" where "${type}" was due`);
    return message as LinkMessage & { type: Type };
  }

  /** Makes this end's calls throw. */
  fail(error: Error): void {
    this.#failure ??= error;
    this.#wake?.();
  }

  /** Closes the link. Given an error, it tells the other end why. Otherwise it sends `last`, even if the link has failed. */
  close(error?: unknown, last?: LinkMessage): void {
    clearInterval(this.#heartbeat);
    const farewell = error === undefined ? last : { type: "abort", reason: errorMessage(error) };
    if (farewell) this.#port.postMessage({ protocol: PROTOCOL, ...farewell });
    this.#port.close();
    this.fail(error instanceof Error ? error : new Error("the migration has ended"));
  }

  #arrived(data: Partial<WireMessage> | null): void {
    if (data?.protocol !== PROTOCOL) return this.fail(new Error(`the ${this.#peer} does not speak this version's migration protocol`));
    const message = data as WireMessage;
    this.#patience = SILENCE_LIMIT;
    if (message.type === "abort") return this.fail(new Error(`the ${this.#peer} gave up: ${message.reason}`));
    if (message.type === "alive" || this.#failure) return;
    this.#inbox.push(message);
    this.#wake?.();
  }
}
