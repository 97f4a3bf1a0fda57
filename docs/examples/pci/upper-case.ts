import type { PciDevice, PciHost } from "tabvisor";

/** The device's registers, which have 32 bits each. */
const [ID, ADDRESS, LENGTH, START, JOBS] = [0x00, 0x04, 0x08, 0x0c, 0x10];
const MAX_LENGTH = 4096;

/** Turns a text in the guest's memory into upper case, and then interrupts the guest. */
export class UpperCase implements PciDevice {
  readonly name = "upper-case";
  readonly vendorId = 0x1234;
  readonly deviceId = 0xabcd;
  readonly bars = [{ size: 4096 }];
  readonly interrupts = 1;
  #host!: PciHost;
  #state = { address: 0, length: 0, jobs: 0 };

  connect(host: PciHost): void {
    this.#host = host;
  }

  read(_bar: number, offset: number): number {
    const { address, length, jobs } = this.#state;
    const registers: Record<number, number> = { [ID]: 0xc0ffee, [ADDRESS]: address, [LENGTH]: length, [JOBS]: jobs };
    return registers[offset] ?? 0;
  }

  async write(_bar: number, offset: number, value: number): Promise<void> {
    if (offset === ADDRESS) this.#state.address = value;
    // The guest chooses the length, so the device bounds it.
    if (offset === LENGTH) this.#state.length = Math.min(value, MAX_LENGTH);
    if (offset === START) await this.#convert();
  }

  reset(): void {
    this.#state = { address: 0, length: 0, jobs: 0 };
  }

  save(): Uint8Array {
    return new TextEncoder().encode(JSON.stringify(this.#state));
  }

  restore(state: Uint8Array): void {
    this.#state = JSON.parse(new TextDecoder().decode(state));
  }

  async #convert(): Promise<void> {
    const { address, length } = this.#state;
    const text = await this.#host.readMemory(address, length);
    const converted = text.map((byte) => (byte >= 0x61 && byte <= 0x7a ? byte - 0x20 : byte));
    await this.#host.writeMemory(address, converted);
    this.#state.jobs++;
    this.#host.interrupt(0);
  }
}
