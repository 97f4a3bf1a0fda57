import { GuestError } from "../../../base/errors.ts";
import type { Struct } from "../../../base/wire.ts";
import { PATH_MAX, VolumeError } from "../../../volume/linux.ts";
import { decodeName } from "../../../volume/names.ts";
import type { Place } from "./nodes.ts";
import { InHeader, type Opcode } from "./protocol.ts";
import type { Session } from "./session.ts";

/** Returns the body of the reply, if it has one. */
export type Operation = (request: Request, session: Session) => Promise<Uint8Array | void>;
export type Operations = Partial<Record<keyof typeof Opcode, Operation>>;

/** A request, whose arguments are taken in order. */
export class Request {
  readonly opcode: number;
  readonly unique: bigint;
  readonly node: number;
  /** The user and group of the process that made the request. */
  readonly owner: { uid: number; gid: number };
  /** Space for the reply's body, as large as the guest has room for. */
  readonly space: Uint8Array;
  readonly #bytes: Uint8Array;
  #at = InHeader.size;

  constructor(bytes: Uint8Array, space: Uint8Array) {
    const { opcode, unique, node, uid, gid } = InHeader.read(bytes);
    [this.opcode, this.unique, this.node, this.owner] = [opcode, unique, node, { uid, gid }];
    this.space = space;
    this.#bytes = bytes;
  }

  take<Value>(type: Struct<Value, never>): Value {
    return type.read(this.#bytes, (this.#at += type.size) - type.size);
  }

  bytes(length: number): Uint8Array {
    if (length > this.#bytes.length - this.#at) throw new GuestError("a FUSE request is shorter than its data");
    return this.#bytes.subarray(this.#at, (this.#at += length));
  }

  text(): string {
    const end = this.#bytes.indexOf(0, this.#at);
    if (end < 0) throw new GuestError("a name in a FUSE request has no end");
    if (end - this.#at >= PATH_MAX) throw new VolumeError("ENAMETOOLONG");
    return decodeName(this.bytes(end + 1 - this.#at).subarray(0, -1));
  }

  /** The next name, in the request's directory or another. The volume checks it. */
  place({ nodes }: Session, parent = this.node): Place {
    return { parent: nodes.get(parent), name: this.text() };
  }
}
