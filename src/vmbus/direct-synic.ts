import type { MessageHandler, Synic, SynicPort } from "../hv/synic.ts";
import { VmbusClient } from "./client.ts";
import type { DmaMemory } from "./dma-memory.ts";
import { SYNIC_MESSAGE_TYPE } from "./protocol.ts";

/** How the server reaches the client. Neither may call back into the server before it returns. */
export interface ClientEnd {
  message(payload: Uint8Array): void;
  event(channelId: number): void;
}

function addPort<Handler>(ports: Map<number, Handler>, connectionId: number, handler: Handler): SynicPort {
  if (ports.has(connectionId)) throw new Error(`connection ${connectionId} already has a port`);
  ports.set(connectionId, handler);
  return { close: () => void (ports.get(connectionId) === handler && ports.delete(connectionId)) };
}

/** Stands in for the hypervisor between a VMBus server and a client that is not guest code. */
export class DirectSynic implements Synic {
  /** While there is no client, whatever the server sends is dropped. */
  client: ClientEnd | undefined;
  readonly #messagePorts = new Map<number, MessageHandler>();
  readonly #eventPorts = new Map<number, () => void>();

  addMessagePort(connectionId: number, handler: MessageHandler): SynicPort {
    return addPort(this.#messagePorts, connectionId, handler);
  }

  addEventPort(connectionId: number, handler: () => void): SynicPort {
    return addPort(this.#eventPorts, connectionId, handler);
  }

  postMessage(_vp: number, _sint: number, _type: number, payload: Uint8Array): void {
    this.client?.message(payload.slice());
  }

  signalEvent(_vp: number, _sint: number, flag: number): void {
    this.client?.event(flag);
  }

  /** Creates a client on this thread, in place of any earlier one. */
  newClient(dma: DmaMemory): VmbusClient {
    const host = {
      post: (connectionId: number, message: Uint8Array) => queueMicrotask(() => this.post(connectionId, SYNIC_MESSAGE_TYPE, message)),
      signal: (connectionId: number) => queueMicrotask(() => this.signal(connectionId)),
    };
    const client = new VmbusClient(host, dma);
    this.client = {
      message: (message) => queueMicrotask(() => client.receiveMessage(message)),
      event: (channelId) => queueMicrotask(() => client.receiveEvent(channelId)),
    };
    return client;
  }

  /** The client's HvPostMessage. */
  post(connectionId: number, type: number, payload: Uint8Array): void {
    this.#messagePorts.get(connectionId)?.(payload, type);
  }

  /** The client's HvSignalEvent. Without a connection ID, every channel is polled. */
  signal(connectionId?: number): void {
    if (connectionId !== undefined) this.#eventPorts.get(connectionId)?.();
    else for (const handler of this.#eventPorts.values()) handler();
  }
}
