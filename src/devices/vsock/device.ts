import { transfer } from "comlink";
import type { Device, DeviceContext } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";
import type { Connection, Peer } from "./connection.ts";
import type { VsockPart } from "./part.ts";
import { portsOf } from "./protocol.ts";
import { Sockets } from "./sockets.ts";

/** Adds to the sockets the calls of the owner's thread, which knows each of the user's connections by an ID. */
export class VsockDevice extends Sockets implements Device {
  readonly #context: DeviceContext<unknown, VsockPart>;
  readonly #ofUser = new Map<string, Connection>();

  constructor(context: DeviceContext<unknown, VsockPart>) {
    super(context.need(vmbus), () => context.partition.activity());
    this.#context = context;
  }

  /** A crash resets no device, but a write must not wait for a guest that will never read it. */
  override setRunning(running: boolean): void {
    super.setRunning(running);
    if (this.#context.machine.halt) this.endUsersConnections();
  }

  async connectUser(id: string, port: number): Promise<void> {
    this.#context.machine.checkAlive("connect to");
    await this.connect(port, (connection) => this.#handToUser(id, connection));
  }

  listenForUser(port: number): void {
    this.listen(port, { accept: (connection) => this.#handToUser(crypto.randomUUID(), connection) });
  }

  async write(id: string, bytes: Uint8Array): Promise<boolean> {
    return (await this.#ofUser.get(id)?.write(bytes)) ?? false;
  }

  async end(id: string): Promise<boolean> {
    return (await this.#ofUser.get(id)?.end()) ?? false;
  }

  hangUp(id: string): void {
    this.#ofUser.get(id)?.close();
  }

  #handToUser(id: string, connection: Connection): Peer {
    const { owner, machine } = this.#context;
    this.#ofUser.set(id, connection);
    void owner.opened(id, portsOf(connection.address));
    return {
      receive: (bytes) => owner.receive(id, transfer(bytes, [bytes.buffer])),
      ended: () => void owner.ended(id),
      closed: () => {
        this.#ofUser.delete(id);
        void owner.closed(id, machine.halt);
      },
    };
  }
}

export function create(context: DeviceContext<unknown, VsockPart>): VsockDevice {
  return new VsockDevice(context);
}
