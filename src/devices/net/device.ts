import { workerHost } from "#worker-host";
import { ConfigError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { Capture, type CapturedFrame } from "../../net/capture.ts";
import type { NetFaults } from "../../net/faults.ts";
import { MAX_NICS, parseNic, spellNic } from "../../net/spec.ts";
import { Clock } from "../../net/stack/clock.ts";
import type { Device, DeviceContext } from "../device.ts";
import { smbios } from "../smbios/module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { NetPart, NicStatus } from "./api.ts";
import { MAX_PUBLISHED, type NetOptions } from "./module.ts";
import type { Nic, Surroundings } from "./nic.ts";
import { PublishedPorts } from "./published.ts";
import { NetworkStateSchema, type NicState } from "./state_pb.ts";
import { UserConnections } from "./user-connections.ts";

const log = logger("net");

/** A guest can provoke any number of refusals, so the user is told of the first few. The log has the rest. */
const MAX_WARNINGS = 5;
const ISOLATED = "isolated";

/** The code behind a NIC is loaded only for a machine that has one. */
interface Loaded {
  readonly code: typeof import("./nic.ts");
  readonly around: Surroundings;
}

/** A machine's NICs, and its published ports. */
export class Network extends UserConnections implements Device {
  readonly capture = new Capture();
  readonly #context: DeviceContext<NetOptions, NetPart>;
  readonly #nics = new Map<number, Nic>();
  readonly #clock = new Clock();
  readonly #warnings = new Set<string>();
  /** What the options ask for. */
  readonly #wanted: readonly string[];
  #loaded: Loaded | undefined;
  #published: PublishedPorts | undefined;
  #markStarted!: () => void;
  readonly #started = new Promise<void>((resolve) => (this.#markStarted = resolve));
  #phase: "restoring" | "present" | "released" | "closed" = "restoring";
  /** The NICs of a restored machine whose guest had taken an address. */
  #addressed: Nic[] = [];
  /** Resolves when the guest has let go of every NIC that has been removed. */
  #removals: Promise<void> = Promise.resolve();

  constructor(context: DeviceContext<NetOptions, NetPart>) {
    super(context.owner, () => context.machine.halt);
    const { net, publish } = context.options;
    this.#context = context;
    this.#wanted = net.length === 0 && publish.length > 0 ? [ISOLATED] : net;
  }

  async openFiles(): Promise<void> {
    if (this.#wanted.length > 0) {
      const { code, around } = await this.#load();
      // A restored machine gets its further NICs only when it runs, and by then it is too late to refuse them.
      for (const text of this.#wanted) code.uplinkFor(parseNic(text), around.host, around.warn);
    }
    await this.#publish(this.#context.options.publish);
    if (this.#context.origin === "start") this.proceed();
  }

  /** A copy would lose a departing NIC at once, and its guest could then hang. */
  async beforePause(): Promise<void> {
    await this.#removals;
  }

  setRunning(running: boolean): void {
    this.#clock.setRunning(running);
    const { halt } = this.#context.machine;
    if (halt) for (const nic of this.#nics.values()) nic.endConnections(new Error(halt.message));
  }

  reset(): void {
    const reason = new Error("the machine was reset");
    for (const nic of this.#nics.values()) {
      nic.endConnections(reason);
      nic.stack.forgetGuest(reason);
    }
  }

  async close(): Promise<void> {
    this.#phase = "closed";
    for (const nic of this.#nics.values()) nic.close(new Error("the machine has been stopped"));
    await this.#published?.close();
  }

  /** The machine that takes over needs the ports, and the addresses on the switches. */
  async release(): Promise<void> {
    this.#phase = "released";
    for (const nic of this.#nics.values()) nic.leave();
    await this.#published?.close();
  }

  async reclaim(): Promise<void> {
    if (this.#phase === "closed") return;
    this.#phase = "present";
    for (const nic of this.#nics.values()) nic.join();
    await this.#published?.open();
  }

  save(): Uint8Array {
    return encodeState(NetworkStateSchema, { nics: this.#inOrder.map((nic) => nic.save()), published: this.#published?.texts });
  }

  /** Each saved NIC gets what the options have in its place. */
  async restore(state: Uint8Array): Promise<void> {
    const { nics, published } = decodeState(NetworkStateSchema, state);
    const isSound = nics.every(({ number }, index) => number < MAX_NICS && number > (nics[index - 1]?.number ?? -1));
    checkState(isSound && published.length <= MAX_PUBLISHED, "the machine's NICs");
    if (nics.length > 0) await this.#load();
    for (const [index, saved] of nics.entries()) this.#plug(saved.number, this.#wanted[index] ?? ISOLATED, saved);
    this.#addressed = this.#inOrder.filter((nic) => nic.stack.whereabouts.leased !== undefined);
    if (this.#context.origin === "migration" && !this.#published) await this.#publish(published);
  }

  proceed(): void {
    if (this.#phase !== "restoring") return;
    this.#phase = "present";
    for (const { number } of this.#inOrder.slice(this.#wanted.length)) void this.#takeOut(number);
    for (const text of this.#wanted.slice(this.#nics.size)) {
      const nic = this.#plug(this.#freeNumber(), text);
      if (this.#context.machine.hasBuiltGuest) this.#addressed.push(nic);
    }
    for (const nic of this.#nics.values()) nic.join(this.#context.origin === "migration");
    this.#markStarted();
  }

  /** A NIC may have been plugged in anew, and the first command should find it working. */
  async copyRuns(): Promise<void> {
    await Promise.all(this.#addressed.filter((nic) => this.#nics.get(nic.number) === nic).map((nic) => nic.whenAddressed()));
  }

  /** What is behind each NIC, as the option spells it. */
  get nics(): string[] {
    return this.#inOrder.map(({ config }) => spellNic(config));
  }

  presentOptions(): Partial<NetOptions> {
    return { net: this.nics, publish: this.#published?.texts ?? [] };
  }

  inspect() {
    return { nics: byKey(this.#nics), published: this.#published?.texts } satisfies InspectNode;
  }

  // The owner's thread calls the rest.

  list(): NicStatus[] {
    return this.#inOrder.map((nic) => nic.status());
  }

  async add(text: string): Promise<number> {
    const { machine } = this.#context;
    await this.#load();
    if (this.#phase !== "present") throw new ConfigError("cannot add a NIC: the machine is being moved or stopped");
    const nic = this.#plug(this.#freeNumber(), text);
    nic.join();
    machine.reconfigured();
    if (machine.hasBuiltGuest) await nic.whenAddressed();
    return nic.number;
  }

  async remove(number: number): Promise<void> {
    if (this.#phase !== "present") throw new ConfigError("cannot remove a NIC: the machine is being moved or stopped");
    const unplugged = this.#takeOut(number);
    this.#context.machine.reconfigured();
    await unplugged;
  }

  setLink(number: number, isUp: boolean): void {
    this.#nic(number).setLink(isUp);
  }

  setFaults(number: number, faults: NetFaults): void {
    this.#nic(number).setFaults(faults);
  }

  async connect(id: string, port: number, number?: number, address?: number): Promise<void> {
    this.#context.machine.checkAlive("connect to");
    await this.open(id, (peer) => this.#nic(number).stack.call(port, peer, address));
  }

  setCapturing(isCapturing: boolean): void {
    this.capture.setKeeping(isCapturing);
  }

  captured(): Blob {
    return this.capture.toBlob();
  }

  /** Undefined while no capture is kept. */
  latestFrames(count: number): CapturedFrame[] | undefined {
    return this.capture.kept?.slice(-count);
  }

  get #inOrder(): Nic[] {
    return [...this.#nics.values()].sort((a, b) => a.number - b.number);
  }

  /** Without a number, it is the first NIC. */
  #nic(number?: number): Nic {
    const nic = number === undefined ? this.#inOrder[0] : this.#nics.get(number);
    if (nic) return nic;
    throw new ConfigError(
      number === undefined ? 'the machine has no NIC: give it one, such as net: ["isolated"]' : `there is no NIC ${number}`,
    );
  }

  #freeNumber(): number {
    const number = Array.from({ length: MAX_NICS }, (_, index) => index).find((each) => !this.#nics.has(each));
    if (number === undefined) throw new ConfigError(`a machine can have ${MAX_NICS} NICs`);
    return number;
  }

  async #load(): Promise<Loaded> {
    const [code, host] = await Promise.all([import("./nic.ts"), workerHost.network()]);
    const { partition, need } = this.#context;
    const shared = { memory: partition.memory, bus: need(vmbus), clock: this.#clock, capture: this.capture, host };
    const around = {
      ...shared,
      subnets: () => this.#inOrder.map(({ subnet }) => subnet),
      warn: (message: string) => this.#warn(message),
      // Several processors may need every core.
      stayAwake: (ms: number) => partition.vps.length === 1 && partition.select.stayAwake(ms),
    };
    return (this.#loaded ??= { code, around });
  }

  /** A new NIC's MAC address follows from the machine's UUID, so a machine whose files are kept keeps that too. */
  #plug(number: number, text: string, saved?: NicState): Nic {
    const { code, around } = this.#loaded!;
    const nic = new code.Nic(number, parseNic(text), around, saved ?? this.#context.find(smbios)?.smbios().uuid ?? crypto.randomUUID());
    this.#nics.set(number, nic);
    return nic;
  }

  #takeOut(number: number): Promise<void> {
    const nic = this.#nic(number);
    this.#nics.delete(number);
    nic.close(new Error("the NIC has been removed"));
    const [earlier, removal] = [this.#removals, nic.unplug()];
    this.#removals = earlier.then(() => removal);
    return removal;
  }

  async #publish(texts: readonly string[]): Promise<void> {
    if (texts.length === 0) return;
    this.#published = new PublishedPorts(texts, (await this.#load()).around.host, async () => {
      await this.#started;
      this.#context.machine.checkAlive("connect to");
      return this.#nic().stack;
    });
    await this.#published.open();
  }

  #warn(message: string): void {
    log.warn(message);
    if (this.#warnings.size === MAX_WARNINGS || this.#warnings.has(message)) return;
    const isLast = this.#warnings.add(message).size === MAX_WARNINGS;
    this.#context.machine.warn(isLast ? `${message} (further warnings about the network go only to the machine's log)` : message);
  }
}

export function create(context: DeviceContext<NetOptions, NetPart>): Network {
  return new Network(context);
}
