// The user's connections and listeners, on the owner's thread.

import { ConfigError } from "../../base/errors.ts";
import { HaltError } from "../../base/halt.ts";
import type { Owner, OwnerPart } from "../module.ts";
import { Socket } from "../socket.ts";
import type { VsockDevice } from "./device.ts";
import { Backlog, type VsockConnection, type VsockListener } from "./listener.ts";
import { LAST_PORT, type Ports } from "./protocol.ts";

export interface MachineVsock {
  /** Connects to a port on which a program in the guest listens. It rejects if the guest has run for five seconds without accepting. */
  connect(port: number): Promise<VsockConnection>;
  /** Accepts the guest's connections to a port of the host, which is CID 2. */
  listen(port: number): Promise<VsockListener>;
}

interface Call {
  resolve(connection: VsockConnection): void;
  reject(reason: unknown): void;
}

function checkPort(port: number): void {
  if (Number.isInteger(port) && port >= 0 && port <= LAST_PORT) return;
  throw new ConfigError(`a vsock port is a whole number from 0 to ${LAST_PORT}, not ${typeof port === "string" ? `"${port}"` : port}`);
}

export class VsockPart implements OwnerPart {
  readonly #owner: Owner<VsockDevice>;
  readonly #sockets = new Map<string, Socket>();
  /** The calls of `connect` that the guest has yet to accept. */
  readonly #calls = new Map<string, Call>();
  readonly #backlogs = new Map<number, Backlog>();

  constructor(owner: Owner<VsockDevice>) {
    this.#owner = owner;
  }

  async connect(port: number): Promise<VsockConnection> {
    checkPort(port);
    if (this.#owner.halt) throw new HaltError(this.#owner.halt);
    this.#owner.noteInput();
    const id = crypto.randomUUID();
    return new Promise<VsockConnection>((resolve, reject) => {
      this.#calls.set(id, { resolve, reject });
      this.#owner.call((device) => device.connectUser(id, port)).catch(reject);
    }).finally(() => this.#calls.delete(id));
  }

  async listen(port: number): Promise<VsockListener> {
    checkPort(port);
    if (this.#backlogs.has(port)) throw new ConfigError(`vsock port ${port} is in use`);
    const backlog = new Backlog(port, async () => {
      this.#backlogs.delete(port);
      // The call fails only if the machine has stopped, and then nothing listens.
      await this.#owner.call((device) => device.stopListening(port)).catch(() => undefined);
    });
    backlog.setEnded(this.#owner.halt && new HaltError(this.#owner.halt));
    // The backlog comes first, because the guest may call at the moment that the port opens.
    this.#backlogs.set(port, backlog);
    try {
      await this.#owner.call((device) => device.listenForUser(port));
    } catch (error) {
      this.#backlogs.delete(port);
      throw error;
    }
    return backlog.listener;
  }

  // The device calls the next four.

  opened(id: string, ports: Ports): void {
    const socket = new Socket(this.#owner, id);
    const connection = { ...ports, ...socket.connection };
    this.#sockets.set(id, socket);
    const call = this.#calls.get(id);
    if (call) return call.resolve(connection);
    const backlog = this.#backlogs.get(ports.hostPort);
    if (backlog) backlog.add(connection);
    else connection.close();
  }

  async receive(id: string, bytes: Uint8Array): Promise<void> {
    await this.#sockets.get(id)?.inbox.push(bytes);
  }

  ended(id: string): void {
    this.#sockets.get(id)?.inbox.end();
  }

  closed(id: string, halt = this.#owner.ending): void {
    this.#sockets.get(id)?.fail(halt ? new HaltError(halt) : new Error("the guest has dropped the connection"));
    this.#sockets.delete(id);
  }

  changed(ended: HaltError | undefined): void {
    for (const backlog of this.#backlogs.values()) backlog.setEnded(ended);
    if (ended) this.#failAll(ended);
  }

  restarted(): void {
    this.#failAll(new Error("the machine was reset"));
  }

  #failAll(reason: Error): void {
    for (const socket of this.#sockets.values()) socket.fail(reason);
    for (const call of this.#calls.values()) call.reject(reason);
    this.#sockets.clear();
    this.#calls.clear();
  }
}
