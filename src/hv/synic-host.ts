import * as abi from "../abi/hv-shared.ts";
import type { InspectNode } from "../base/inspect.ts";
import type { Select } from "../base/select.ts";
import type { HvMemory } from "./hv-memory.ts";
import { checkIndex, type SynicQueues } from "./synic-queues.ts";
import type { MessageHandler, Synic, SynicPort } from "./synic.ts";
import type { Vp } from "./vp.ts";

/** The VMM's side of the SynIC. Ports belong to the partition, and what is sent to the guest goes to one processor's queues. */
export class SynicHost implements Synic {
  readonly #hv: HvMemory;
  readonly #select: Select;
  readonly #vps: readonly Vp[];
  readonly #messagePorts = new Map<number, { handler: MessageHandler }>();
  /** The connection ID of each entry of `EVENT_PORTS`. */
  readonly #eventPorts = Array.from<number | undefined>({ length: abi.MAX_EVENT_PORTS });

  constructor(hv: HvMemory, select: Select, vps: readonly Vp[]) {
    this.#hv = hv;
    this.#select = select;
    this.#vps = vps;
    select.register(abi.DOORBELL_MESSAGE_ROOM, () => vps.forEach(({ synic }) => synic.refill()));
  }

  get vpCount(): number {
    return this.#vps.length;
  }

  addMessagePort(connectionId: number, handler: MessageHandler): SynicPort {
    if (this.#messagePorts.has(connectionId)) throw new Error(`connection ${connectionId} already has a message port`);
    const port = { handler };
    this.#messagePorts.set(connectionId, port);
    return {
      close: () => {
        if (this.#messagePorts.get(connectionId) === port) this.#messagePorts.delete(connectionId);
      },
    };
  }

  addEventPort(connectionId: number, handler: () => void): SynicPort {
    if (this.#eventPorts.includes(connectionId)) throw new Error(`connection ${connectionId} already has an event port`);
    const index = this.#eventPorts.indexOf(undefined);
    if (index < 0) throw new Error(`a partition has at most ${abi.MAX_EVENT_PORTS} event ports`);
    this.#eventPorts[index] = connectionId;
    this.#select.register(abi.DOORBELL_EVENT_PORT + index, handler);
    this.#hv.setU32(abi.EVENT_PORTS + index * 4, connectionId + 1);
    let open = true;
    return {
      close: () => {
        if (!open) return;
        open = false;
        this.#hv.setU32(abi.EVENT_PORTS + index * 4, 0);
        this.#select.unregister(abi.DOORBELL_EVENT_PORT + index);
        this.#eventPorts[index] = undefined;
      },
    };
  }

  postMessage(vp: number, sint: number, type: number, payload: Uint8Array): void {
    this.#queuesOf(vp).postMessage(sint, type, payload);
  }

  /** How many messages have not reached the SINT's slot yet. */
  queuedMessages(vp: number, sint: number): number {
    return this.#queuesOf(vp).queuedMessages(sint);
  }

  signalEvent(vp: number, sint: number, flag: number): void {
    this.#queuesOf(vp).signalEvent(sint, flag);
  }

  /** Takes a message that the guest posted. Returns whether its connection exists. */
  receiveMessage(connectionId: number, type: number, payload: Uint8Array): boolean {
    const port = this.#messagePorts.get(connectionId);
    port?.handler(payload, type);
    return port !== undefined;
  }

  /** The ports, and the SynIC of the first processor. */
  inspect() {
    const { synic, registers } = this.#vps[0]!;
    return {
      ...synic.inspect(registers),
      messagePorts: [...this.#messagePorts.keys()],
      eventPorts: this.#eventPorts.filter((connectionId) => connectionId !== undefined),
    } satisfies InspectNode;
  }

  #queuesOf(vp: number): SynicQueues {
    checkIndex("processor", vp, this.vpCount);
    return this.#vps[vp]!.synic;
  }
}
