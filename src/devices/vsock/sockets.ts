// A machine's hv_sock connections and listening ports, in the VMM worker.

import { ConfigError } from "../../base/errors.ts";
import { type Guid, parseGuid } from "../../base/guid.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import type { Partition } from "../../hv/partition.ts";
import type { VmbusServer } from "../../vmbus/server.ts";
import { Connection, type ConnectionEvents, PATIENCE_MS, type Peer } from "./connection.ts";
import { type Address, portGuid, portOf, portsOf } from "./protocol.ts";
import { VsockStateSchema } from "./state_pb.ts";

const log = logger("vsock");

export const MAX_CONNECTIONS = 256;
/** The machine's own services have places of their own, so a user's connections cannot lock the agent out. */
const MAX_SERVICE_CONNECTIONS = 8;
/** Only root can bind a lower port than this in Linux. */
const FIRST_PUBLIC_PORT = 1024;
/** Linux looks for a listener once for each offer. Several offers, each for this long, reach a program that is just starting. */
const OFFER_PATIENCE_MS = [500, 500, 1000, 1000, 1000, 1000];
const TICK_MS = 100;
/** A busy guest that runs fewer instructions than this is short of the host's time, and gets longer to answer. */
const INSTRUCTIONS_PER_MS = 100_000;

export interface Listener {
  /** A service of the machine accepts only the guest's root. Its connections go on in a copy of the machine. */
  readonly isService?: boolean;
  accept(connection: Connection): Peer;
}

interface Call {
  readonly address: Address;
  readonly isService: boolean;
  readonly patienceMs: number;
  accept(connection: Connection): Peer | undefined;
  onGone?(): void;
}

type Activity = Pick<ReturnType<Partition["activity"]>, "halts" | "instructions">;

export class Sockets {
  readonly #bus: VmbusServer;
  readonly #activity: () => Activity;
  #lastActivity: Activity = { halts: 0n, instructions: 0 };
  readonly #listeners = new Map<Guid, Listener>();
  /** These are in the order of their offers. */
  readonly #connections = new Map<Connection, Call>();
  readonly #counts = { opened: 0, refusedByGuest: 0, refusedByHost: 0 };
  #running = false;
  #endings = 0;
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(bus: VmbusServer, activity = (): Activity => ({ halts: 0n, instructions: 0 })) {
    this.#activity = activity;
    this.#bus = bus;
    bus.onSocketRequest = (classId, instanceId) => this.#answer({ classId, instanceId, fromHost: false });
  }

  listen(port: number, listener: Listener): void {
    if (this.#listeners.has(portGuid(port))) throw new ConfigError(`vsock port ${port} is in use`);
    this.#listeners.set(portGuid(port), listener);
  }

  stopListening(port: number): void {
    this.#listeners.delete(portGuid(port));
  }

  /** Resolves once the guest has accepted, and `accept` has been called. */
  async connect(port: number, accept: Listener["accept"]): Promise<void> {
    const endings = this.#endings;
    for (const patienceMs of OFFER_PATIENCE_MS) {
      if (!this.#hasRoom(false)) throw new Error(`a machine can have ${MAX_CONNECTIONS} vsock connections at once`);
      const address = { classId: portGuid(port), instanceId: crypto.randomUUID(), fromHost: true };
      const accepted = await new Promise<boolean>((resolve) => {
        const open = (connection: Connection): Peer => (resolve(true), accept(connection));
        this.#offer({ address, isService: false, patienceMs, accept: open, onGone: () => resolve(false) });
      });
      if (accepted) return;
      if (endings !== this.#endings) throw new Error("the guest ended before it accepted the connection");
    }
    this.#counts.refusedByGuest++;
    throw new Error(`nothing in the guest accepts connections on vsock port ${port}`);
  }

  /** A paused guest keeps nobody waiting, so only its running time counts. */
  setRunning(running: boolean): void {
    this.#running = running;
  }

  /** Ends every connection. The listeners stay for the next boot. */
  reset(): void {
    this.endUsersConnections();
    for (const connection of this.#connections.keys()) connection.drop();
  }

  /** Fails the calls of `connect` too. */
  endUsersConnections(): void {
    this.#endings++;
    for (const [connection, { isService }] of this.#connections) if (!isService) connection.drop();
  }

  save(): Uint8Array {
    return encodeState(VsockStateSchema, { connections: Array.from(this.#connections.keys(), ({ address }) => address) });
  }

  /** Only services listen this early. Every other connection finds no peer, and so ends when the guest goes on. */
  restore(state: Uint8Array): void {
    const { connections } = decodeState(VsockStateSchema, state);
    checkState(connections.length <= MAX_CONNECTIONS + MAX_SERVICE_CONNECTIONS, "the number of vsock connections");
    for (const { classId, instanceId, fromHost } of connections) {
      this.#offerToListener({ classId: parseGuid(classId), instanceId: parseGuid(instanceId), fromHost });
    }
  }

  inspect() {
    const named = (connection: Connection): [string, Connection] => {
      const { guestPort, hostPort } = portsOf(connection.address);
      return [`${guestPort}-${hostPort}`, connection];
    };
    return {
      listening: Array.from(this.#listeners.keys(), portOf),
      ...this.#counts,
      connections: Object.fromEntries(Array.from(this.#connections.keys(), named)),
    };
  }

  #listenerFor({ classId, instanceId, fromHost }: Address): Listener | undefined {
    const listener = fromHost ? undefined : this.#listeners.get(classId);
    return listener?.isService && portOf(instanceId) >= FIRST_PUBLIC_PORT ? undefined : listener;
  }

  #hasRoom(isService: boolean): boolean {
    const { length } = [...this.#connections.values()].filter((call) => call.isService === isService);
    return length < (isService ? MAX_SERVICE_CONNECTIONS : MAX_CONNECTIONS);
  }

  /** Returns whether the guest's call gets an offer. */
  #answer(address: Address): boolean {
    const listener = this.#listenerFor(address);
    try {
      if (!listener) throw new ConfigError("nothing listens there");
      if (!this.#hasRoom(listener.isService ?? false)) throw new ConfigError("there are too many connections");
      this.#offerToListener(address);
      return true;
    } catch (error) {
      // The bus refuses in the same way if it is full, or if the guest has named an instance that it has.
      if (!(error instanceof ConfigError)) throw error;
      this.#counts.refusedByHost++;
      log.info(`the guest's call to port ${portOf(address.classId)} was refused: ${error.message}`);
      return false;
    }
  }

  #offerToListener(address: Address): void {
    const isService = this.#listenerFor(address)?.isService ?? false;
    this.#offer({ address, isService, patienceMs: PATIENCE_MS, accept: (connection) => this.#listenerFor(address)?.accept(connection) });
  }

  #offer(call: Call): void {
    const events: ConnectionEvents = {
      opened: () => {
        this.#counts.opened++;
        // The guest takes its offers in order, so those behind this one have only been waiting for their turn.
        const all = [...this.#connections.keys()];
        for (const later of all.slice(all.indexOf(connection))) later.waitedMs = 0;
        return call.accept(connection);
      },
      waits: () => this.#watch(),
      gone: () => {
        this.#connections.delete(connection);
        void this.#bus.rescind(connection);
        this.#watch();
        call.onGone?.();
      },
    };
    const connection = new Connection(call.address, events, call.patienceMs);
    this.#bus.offer(connection);
    this.#connections.set(connection, call);
    this.#watch();
  }

  /** The timer runs only while a connection waits for the guest, so an idle machine does not wake for it. */
  #watch(): void {
    if ([...this.#connections.keys()].some(({ patienceMs }) => patienceMs !== undefined)) {
      this.#timer ??= setInterval(() => this.#tick(), TICK_MS);
    } else {
      clearInterval(this.#timer);
      this.#timer = undefined;
    }
  }

  #tick(): void {
    const [before, now] = [this.#lastActivity, this.#activity()];
    this.#lastActivity = now;
    const ran = now.instructions - before.instructions;
    const isBusy = ran > 0 && now.halts === before.halts;
    const elapsedMs = isBusy ? Math.min(TICK_MS, ran / INSTRUCTIONS_PER_MS) : TICK_MS;
    if (this.#running) for (const connection of this.#connections.keys()) connection.elapse(elapsedMs);
    this.#watch();
  }
}
