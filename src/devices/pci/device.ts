import { ConfigError } from "../../base/errors.ts";
import { checkState, decodeState, encodeState, SavedStateError } from "../../base/saved-state.ts";
import type { Partition } from "../../hv/partition.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { Device, DeviceContext } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";
import type { PciBus } from "./bus.ts";
import { PciBuses } from "./buses.ts";
import type { PciDescription, PciPlatform } from "./function.ts";
import { MAX_USER_DEVICES } from "./limits.ts";
import type { PciPart } from "./part.ts";
import { PciStateSchema } from "./state_pb.ts";
import { UserFunction } from "./user-function.ts";

/** The domains below this are the NVMe controllers'. */
const FIRST_USER_DOMAIN = 0x100;

export interface PciStatus {
  name: string;
  /** As `lspci -D` shows it. */
  address: string;
  vendorId: number;
  deviceId: number;
  /** For each BAR, the guest-physical address at which it answers, once the guest has enabled it. */
  bars: (number | undefined)[];
}

interface UserDevice {
  readonly place: number;
  readonly function: UserFunction;
  /** Undefined until the device has been plugged in, and once it is being removed. */
  bus?: PciBus;
}

function platformOf(partition: Partition): PciPlatform {
  return {
    get memory(): GuestMemory {
      return partition.memory;
    },
    vpCount: partition.vps.length,
    addMmio: (gpa, length, device) => partition.addMmio(gpa, length, device),
    injectInterrupt: (vp, vector) => partition.vps[vp]!.mailbox.injectInterrupt(vector),
  };
}

/** Adds the user's own devices to the buses. */
export class Pci extends PciBuses implements Device {
  readonly #context: DeviceContext<unknown, PciPart>;
  readonly #ofUser = new Map<string, UserDevice>();
  /** The devices that are being added or removed. */
  readonly #changes = new Set<Promise<void>>();
  /** The devices that the user has given a restore, and that have yet to be matched with the saved ones. */
  #unmatched: PciDescription[] = [];

  constructor(context: DeviceContext<unknown, PciPart>) {
    super(platformOf(context.partition), context.need(vmbus), (message) => context.machine.warn(message));
    this.#context = context;
    context.partition.onRetarget = (request) => this.retarget(request);
  }

  async openFiles(): Promise<void> {
    const given = await this.#context.owner.connectGiven();
    if (this.#context.origin !== "start") this.#unmatched = given;
    else for (const description of given) await this.addUserDevice(description);
  }

  list(): PciStatus[] {
    const listed = this.all.map(({ address, endpoint }) => {
      const { name, vendorId, deviceId, bars } = endpoint.function.description;
      return { name, address, vendorId, deviceId, bars: endpoint.addresses.slice(0, bars.length) };
    });
    return listed.sort((a, b) => (a.address < b.address ? -1 : 1));
  }

  async addUserDevice(description: PciDescription, place = this.#freePlaces()[0]): Promise<void> {
    const { owner, machine } = this.#context;
    if (place === undefined) throw new ConfigError(`a machine may have ${MAX_USER_DEVICES} PCI devices of your own`);
    const device: UserDevice = { place, function: new UserFunction(description, owner, (message) => machine.end("failure", message)) };
    this.#ofUser.set(description.name, device);
    await this.#change(description.name, async () => {
      const bus = await this.prepare(FIRST_USER_DOMAIN + place, device.function);
      this.plug(bus);
      device.bus = bus;
    });
  }

  async removeUserDevice(name: string): Promise<void> {
    const device = this.#ofUser.get(name);
    const bus = device?.bus;
    if (!bus) throw new ConfigError(`the machine has no PCI device of your own with the name ${name}`);
    device.bus = undefined;
    await this.#change(name, () => this.eject(bus));
  }

  readMemory(name: string, address: number, length: number): Promise<Uint8Array> {
    return this.#function(name).useMemory((memory) => memory.readBytes(address, length));
  }

  writeMemory(name: string, address: number, bytes: Uint8Array): Promise<void> {
    return this.#function(name).useMemory((memory) => memory.write(address, bytes));
  }

  interrupt(name: string, index: number): Promise<void> {
    return this.#function(name).interrupt(index);
  }

  async suspend(): Promise<void> {
    await this.settle();
    for (const device of this.#ofUser.values()) await device.function.suspend();
  }

  settle(): Promise<unknown> | undefined {
    return this.#changes.size > 0 ? Promise.allSettled(this.#changes) : undefined;
  }

  save(): Uint8Array {
    const userDevices = Array.from(this.#ofUser, ([name, { place, function: device }]) => {
      if (!device.saved) throw new SavedStateError("a PCI device was added while the machine was being copied");
      return { name, place, description: JSON.stringify(device.description), state: device.saved };
    });
    return encodeState(PciStateSchema, { userDevices });
  }

  async restore(bytes: Uint8Array): Promise<void> {
    for (const { name, place, description, state } of decodeState(PciStateSchema, bytes).userDevices) {
      const given = this.#unmatched.find((device) => device.name === name);
      if (!given) throw new SavedStateError(`the saved machine has the PCI device ${name.slice(0, 32)}: give it in the API's option pci`);
      if (JSON.stringify(given) !== description)
        throw new SavedStateError(`the PCI device ${name} had other IDs, BARs or interrupts when it was saved`);
      checkState(this.#freePlaces().includes(place), "the place of a PCI device");
      this.#unmatched = this.#unmatched.filter((device) => device !== given);
      await this.addUserDevice(given, place);
      await this.#function(name).restore(state);
    }
    this.copied();
  }

  /** This is also called for a snapshot that is too old to have any state for `restore`. */
  copied(): void {
    const [stray] = this.#unmatched;
    if (stray) throw new SavedStateError(`the saved machine has no PCI device ${stray.name}: add it once the machine has been restored`);
  }

  proceed(): void {
    for (const device of this.#ofUser.values()) device.function.proceed();
  }

  #freePlaces(): number[] {
    const taken = Array.from(this.#ofUser.values(), ({ place }) => place);
    return Array.from({ length: MAX_USER_DEVICES }, (_, place) => place).filter((place) => !taken.includes(place));
  }

  #function(name: string): UserFunction {
    const device = this.#ofUser.get(name);
    if (!device) throw new ConfigError(`the PCI device ${name} is not plugged in`);
    return device.function;
  }

  /** A device that has no bus after the change is forgotten. */
  #change(name: string, action: () => Promise<void>): Promise<void> {
    const change = action().finally(() => {
      this.#changes.delete(change);
      if (!this.#ofUser.get(name)?.bus) this.#ofUser.delete(name);
    });
    this.#changes.add(change);
    return change;
  }
}

export function create(context: DeviceContext<unknown, PciPart>): Pci {
  return new Pci(context);
}
