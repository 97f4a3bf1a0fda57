import type { Remote } from "comlink";
import { ConfigError, errorMessage, GuestError } from "../../base/errors.ts";
import { SavedStateError } from "../../base/saved-state.ts";
import type { MmioDevice } from "../../hv/io-bus.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { PciDescription, PciFunction, PciLink } from "./function.ts";
import type { PciPart } from "./part.ts";

/** An error keeps only its name as it crosses threads. These are the names of those with which guest memory is refused. */
const GUEST_ERRORS = ["GuestError", "GuestMemoryError"];

/** Stands in the VMM for a device of the user's, which is on the owner's thread. */
export class UserFunction implements PciFunction {
  readonly description: PciDescription;
  readonly bars: readonly MmioDevice[];
  /** What the device's `save` gave for the copy that is being made. */
  saved: Uint8Array | undefined;
  readonly #owner: Remote<PciPart>;
  readonly #onFailure: (message: string) => void;
  #link!: PciLink;
  /** Present while the machine is being saved or restored. The device's calls wait for it. */
  #rest: { ended: Promise<void>; end(): void } | undefined;
  #restoring = false;

  constructor(description: PciDescription, owner: Remote<PciPart>, onFailure: (message: string) => void) {
    const { name } = description;
    this.description = description;
    this.#owner = owner;
    this.#onFailure = onFailure;
    const refuse = (error: unknown): never => {
      if (error instanceof Error && GUEST_ERRORS.includes(error.name)) throw new GuestError(error.message);
      throw new Error(this.#blame(error));
    };
    this.bars = description.bars.map((_, bar) => ({
      read: (offset, size) => owner.read(name, bar, offset, size).catch(refuse),
      write: (offset, value, size) => owner.write(name, bar, offset, value, size).catch(refuse),
    }));
  }

  connect(link: PciLink): void {
    this.#link = link;
  }

  reset(): Promise<void> {
    this.proceed();
    return this.#owner.reset(this.description.name).catch((error: unknown) => this.#onFailure(`a device failed: ${this.#blame(error)}`));
  }

  /** Runs one of the device's accesses to guest memory. */
  async useMemory<Result>(access: (memory: GuestMemory) => Result): Promise<Result> {
    if (this.#restoring) throw new ConfigError("guest memory cannot be used before restore has returned");
    while (this.#rest) await this.#rest.ended;
    if (!this.#link.isBusMaster) throw new GuestError(`the guest has not made the PCI device ${this.description.name} a bus master`);
    return access(this.#link.memory);
  }

  async interrupt(index: number): Promise<void> {
    while (this.#rest) await this.#rest.ended;
    this.#link.interrupt(index);
  }

  /** The device may use guest memory until its `save` has returned, so that it can finish what it is doing. */
  async suspend(): Promise<void> {
    this.saved = await this.#owner.save(this.description.name).catch((error: unknown) => {
      throw new SavedStateError(`cannot save ${this.#blame(error)}`);
    });
    this.#beginRest();
  }

  async restore(state: Uint8Array): Promise<void> {
    this.#beginRest();
    this.#restoring = true;
    await this.#owner.restore(this.description.name, new Uint8Array(state)).catch((error: unknown) => {
      throw new SavedStateError(`cannot restore ${this.#blame(error)}`);
    });
    this.#restoring = false;
  }

  proceed(): void {
    this.#rest?.end();
    this.#rest = this.saved = undefined;
  }

  #beginRest(): void {
    let end!: () => void;
    const ended = new Promise<void>((resolve) => (end = resolve));
    this.#rest = { ended, end };
  }

  #blame(error: unknown): string {
    return `the PCI device ${this.description.name}: ${errorMessage(error)}`;
  }
}
