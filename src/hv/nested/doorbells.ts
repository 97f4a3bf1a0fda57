// The parent's ports. Each is a doorbell, which a child rings by writing to an address. asm/hv/nested/io.ts matches the writes.
import { SINT_COUNT } from "../../abi/hv-vp.ts";
import * as abi from "../../abi/nested.ts";
import { AtomicWords } from "../atomic-words.ts";
import { HypercallError } from "../hypercalls/call.ts";
import type { Child } from "./child.ts";
import { COST, type Pool } from "./pool.ts";

const MAX_ID = 0xff_ffff;
const LARGEST_SIZE_CODE = 4;

export interface PortSpec {
  readonly port: number;
  readonly sint: number;
  /** The parent's processor that hears of it, or `ANY_VP`. */
  readonly vp: number;
}

export interface Trigger {
  readonly connection: number;
  readonly address: bigint;
  readonly value: bigint;
  readonly flags: number;
}

export class Doorbell extends AtomicWords {
  get port(): number {
    return this.u32(abi.DOORBELL_PORT);
  }

  get spec(): PortSpec {
    return { port: this.port, sint: this.u32(abi.DOORBELL_SINT), vp: this.u32(abi.DOORBELL_TARGET_VP) };
  }

  /** Undefined while it is not connected. */
  get trigger(): Trigger | undefined {
    if (!this.u32(abi.DOORBELL_RINGER)) return undefined;
    return {
      connection: this.u32(abi.DOORBELL_CONNECTION),
      address: this.u64(abi.DOORBELL_ADDRESS),
      value: this.u64(abi.DOORBELL_VALUE),
      flags: this.u32(abi.DOORBELL_FLAGS),
    };
  }

  isFor(child: Child): boolean {
    return this.u32(abi.DOORBELL_OWNER) === child.address;
  }
}

export class Doorbells {
  readonly #area: AtomicWords;
  readonly #pool: Pool;
  readonly #records: Doorbell[] = [];
  readonly #make: (index: number) => Doorbell;

  /** `pool` is the parent's own. */
  constructor(shared: SharedArrayBuffer, address: number, area: AtomicWords, pool: Pool) {
    this.#area = area;
    this.#pool = pool;
    this.#make = (index) => new Doorbell(shared, address + abi.AREA_DOORBELLS + index * abi.DOORBELL_SIZE, 0, abi.DOORBELL_SIZE);
  }

  all(): Doorbell[] {
    return Array.from({ length: this.#area.u32(abi.AREA_DOORBELL_END) }, (_, index) => this.#at(index)).filter(({ port }) => port !== 0);
  }

  get(port: number): Doorbell {
    const found = this.all().find((doorbell) => doorbell.port === port);
    if (!found) throw new HypercallError("invalidPortId", `there is no port ${port}`);
    return found;
  }

  connectionOf(child: Child, connection: number): Doorbell | undefined {
    return this.all().find((doorbell) => doorbell.isFor(child) && doorbell.trigger?.connection === connection);
  }

  /** Only `owner` can be connected to the port. */
  create({ port, sint, vp }: PortSpec, owner: Child | undefined): Doorbell {
    if (port === 0 || port > MAX_ID || this.all().some((doorbell) => doorbell.port === port)) {
      throw new HypercallError("invalidPortId", `a new port cannot have the ID ${port}`);
    }
    if (sint === 0 || sint >= SINT_COUNT) throw new HypercallError("invalidParameter", `a port cannot have the SINT ${sint}`);
    const end = this.#area.u32(abi.AREA_DOORBELL_END);
    let index = 0;
    while (index < end && this.#at(index).port !== 0) index++;
    if (index === abi.MAX_DOORBELLS) throw new HypercallError("noResources", `there are ${index} ports already`);
    this.#pool.charge(COST.port);
    const doorbell = this.#at(index);
    doorbell.bytes(0, abi.DOORBELL_SIZE).fill(0);
    doorbell.setU32(abi.DOORBELL_SINT, sint);
    doorbell.setU32(abi.DOORBELL_TARGET_VP, vp);
    doorbell.setU32(abi.DOORBELL_OWNER, owner?.address ?? 0);
    doorbell.setU32(abi.DOORBELL_PORT, port);
    this.#area.setU32(abi.AREA_DOORBELL_END, Math.max(end, index + 1));
    return doorbell;
  }

  connect(doorbell: Doorbell, child: Child, { connection, address, value, flags }: Trigger): void {
    if (!doorbell.isFor(child) || doorbell.trigger) throw new HypercallError("invalidPortId", "the port is not free for this child");
    if (connection > MAX_ID || this.connectionOf(child, connection)) {
      throw new HypercallError("invalidConnectionId", `a new connection cannot have the ID ${connection}`);
    }
    if (flags % abi.DOORBELL_ANY_VALUE > LARGEST_SIZE_CODE || flags >= 2 ** 32) {
      throw new HypercallError("invalidParameter", "the doorbell has unknown flags");
    }
    child.pool.charge(COST.connection);
    doorbell.setU32(abi.DOORBELL_CONNECTION, connection);
    doorbell.setU64(abi.DOORBELL_ADDRESS, address);
    doorbell.setU64(abi.DOORBELL_VALUE, value);
    doorbell.setU32(abi.DOORBELL_FLAGS, flags);
    doorbell.setU32(abi.DOORBELL_RINGER, child.address);
  }

  disconnect(doorbell: Doorbell, child: Child): void {
    if (doorbell.take(abi.DOORBELL_RINGER)) child.pool.refund(COST.connection);
  }

  /** The child's ports stay, for the parent to delete. */
  forget(child: Child): void {
    for (const doorbell of this.all().filter((each) => each.isFor(child))) {
      this.disconnect(doorbell, child);
      doorbell.setU32(abi.DOORBELL_OWNER, 0);
    }
  }

  /** It must not be connected. */
  delete(doorbell: Doorbell): void {
    doorbell.setU32(abi.DOORBELL_PORT, 0);
    this.#pool.refund(COST.port);
  }

  #at(index: number): Doorbell {
    return (this.#records[index] ??= this.#make(index));
  }
}
