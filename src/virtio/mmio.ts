import { errorMessage } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import { Pacer } from "../base/pacer.ts";
import { checkState, decodeState, encodeState } from "../base/saved-state.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { MmioDevice } from "../hv/io-bus.ts";
import type { InterruptLine } from "../hv/partition.ts";
import { DeviceStatus, FEATURES, Interrupt, MAGIC, Register, TRANSPORT_VERSION } from "./protocol.ts";
import { MAX_QUEUE_SIZE, Queue } from "./queue.ts";
import { VirtioStateSchema } from "./state_pb.ts";

const log = logger("virtio");

/** A device whose queues all carry requests and replies. */
export interface VirtioDevice {
  readonly id: number;
  readonly queueCount: number;
  readonly config: Uint8Array;
  readonly maxRequest: number;
  /** Serves a request. The reply has at most `room` bytes, and is valid until the next call. Calls never overlap. */
  handle(request: Uint8Array, room: number): Promise<Uint8Array>;
  reset(): Promise<void>;
}

const newRegisters = (): Registers => ({
  status: 0,
  interruptStatus: 0,
  deviceFeaturesSelect: 0,
  driverFeaturesSelect: 0,
  driverFeatures: [0, 0],
  queueSelect: 0,
});

interface Registers {
  status: number;
  interruptStatus: number;
  deviceFeaturesSelect: number;
  driverFeaturesSelect: number;
  driverFeatures: number[];
  queueSelect: number;
}

const withLow = (address: number, low: number): number => address - (address % 2 ** 32) + low;
const withHigh = (address: number, high: number): number => high * 2 ** 32 + (address % 2 ** 32);

/** The registers and queues through which a guest reaches a virtio device. */
export class VirtioMmio implements MmioDevice {
  readonly #device: VirtioDevice;
  readonly #memory: GuestMemory;
  readonly #line: InterruptLine;
  #registers = newRegisters();
  #queues: Queue[];
  #serving: Promise<void> | undefined;
  #error: string | undefined;

  constructor(device: VirtioDevice, memory: GuestMemory, line: InterruptLine) {
    this.#device = device;
    this.#memory = memory;
    this.#line = line;
    this.#queues = this.#newQueues();
  }

  read(offset: number, size: number): bigint {
    if (offset < Register.CONFIG) return BigInt(this.#readRegister(offset));
    const bytes = this.#device.config.subarray(offset - Register.CONFIG, offset - Register.CONFIG + size);
    return bytes.reduceRight((value, byte) => (value << 8n) | BigInt(byte), 0n);
  }

  write(offset: number, wide: bigint): void | Promise<void> {
    const value = Number(BigInt.asUintN(32, wide));
    const registers = this.#registers;
    switch (offset) {
      case Register.QUEUE_NOTIFY:
        return this.proceed();
      case Register.INTERRUPT_ACK:
        return this.#setInterrupts(registers.interruptStatus & ~value);
      case Register.STATUS:
        return value === 0 ? this.reset() : this.#setStatus(value);
      case Register.DEVICE_FEATURES_SELECT:
        return void (registers.deviceFeaturesSelect = value);
      case Register.DRIVER_FEATURES_SELECT:
        return void (registers.driverFeaturesSelect = value);
      case Register.DRIVER_FEATURES:
        if (registers.driverFeaturesSelect < FEATURES.length) registers.driverFeatures[registers.driverFeaturesSelect] = value;
        return;
      case Register.QUEUE_SELECT:
        return void (registers.queueSelect = value);
      default:
        return this.#writeQueueRegister(offset, value);
    }
  }

  async reset(): Promise<void> {
    this.#registers = newRegisters();
    this.#queues = this.#newQueues();
    this.#error = undefined;
    this.#line.set(false);
    await this.#serving;
    await this.#device.reset();
  }

  settle(): Promise<void> | undefined {
    return this.#serving;
  }

  save(): Uint8Array {
    const queues = this.#queues.map(({ size, ready, descriptors, available, used, next }) => {
      return { size, ready, descriptors, available, used, next };
    });
    return encodeState(VirtioStateSchema, { ...this.#registers, queues });
  }

  restore(state: Uint8Array): void {
    const { queues, status, interruptStatus, deviceFeaturesSelect, driverFeaturesSelect, driverFeatures, queueSelect } = decodeState(
      VirtioStateSchema,
      state,
    );
    checkState(queues.length === this.#queues.length && driverFeatures.length === FEATURES.length, "a virtio device");
    checkState(status <= 0xff && interruptStatus <= (Interrupt.USED_BUFFER | Interrupt.CONFIG_CHANGE), "a virtio device's status");
    this.#registers = { status, interruptStatus, deviceFeaturesSelect, driverFeaturesSelect, driverFeatures, queueSelect };
    // A queue checks its own numbers as it is used.
    this.#queues = queues.map(({ size, ready, descriptors, available, used, next }) =>
      Object.assign(new Queue(this.#memory), { size, ready, descriptors, available, used, next: next & 0xffff }),
    );
  }

  /** Answers whatever requests are waiting. */
  proceed(): void {
    this.#serving ??= this.#serve();
  }

  inspect(): InspectNode {
    return { status: hex(this.#registers.status), error: this.#error, queues: this.#queues };
  }

  #newQueues(): Queue[] {
    return Array.from({ length: this.#device.queueCount }, () => new Queue(this.#memory));
  }

  #readRegister(offset: number): number {
    const registers = this.#registers;
    const queue = this.#queues[registers.queueSelect];
    switch (offset) {
      case Register.INTERRUPT_STATUS:
        return registers.interruptStatus;
      case Register.MAGIC:
        return MAGIC;
      case Register.VERSION:
        return TRANSPORT_VERSION;
      case Register.DEVICE_ID:
        return this.#device.id;
      case Register.DEVICE_FEATURES:
        return FEATURES[registers.deviceFeaturesSelect] ?? 0;
      case Register.QUEUE_SIZE_MAX:
        return queue ? MAX_QUEUE_SIZE : 0;
      case Register.QUEUE_READY:
        return queue?.ready ? 1 : 0;
      case Register.STATUS:
        return registers.status;
      // A length of all ones says that there is no shared memory region.
      case Register.SHARED_MEMORY_LENGTH_LOW:
      case Register.SHARED_MEMORY_LENGTH_HIGH:
        return 0xffff_ffff;
      default:
        return 0;
    }
  }

  #writeQueueRegister(offset: number, value: number): void {
    const queue = this.#queues[this.#registers.queueSelect];
    if (!queue) return;
    if (offset === Register.QUEUE_READY) queue.ready = value === 1;
    else if (queue.ready) log.warn(`register ${hex(offset)} was written while its queue was in use`);
    else if (offset === Register.QUEUE_SIZE) queue.size = value;
    else if (offset === Register.DESCRIPTORS_LOW) queue.descriptors = withLow(queue.descriptors, value);
    else if (offset === Register.DESCRIPTORS_HIGH) queue.descriptors = withHigh(queue.descriptors, value);
    else if (offset === Register.AVAILABLE_LOW) queue.available = withLow(queue.available, value);
    else if (offset === Register.AVAILABLE_HIGH) queue.available = withHigh(queue.available, value);
    else if (offset === Register.USED_LOW) queue.used = withLow(queue.used, value);
    else if (offset === Register.USED_HIGH) queue.used = withHigh(queue.used, value);
  }

  #setStatus(status: number): void {
    const { driverFeatures, status: old } = this.#registers;
    const [low = 0, high = 0] = driverFeatures;
    const acceptable = (low & ~FEATURES[0]) === 0 && high === FEATURES[1];
    this.#registers.status = (status & 0xff & ~(acceptable ? 0 : DeviceStatus.FEATURES_OK)) | (old & DeviceStatus.NEEDS_RESET);
    this.proceed();
  }

  #setInterrupts(status: number): void {
    this.#registers.interruptStatus = status;
    this.#line.set(status !== 0);
  }

  get #live(): boolean {
    return (this.#registers.status & (DeviceStatus.DRIVER_OK | DeviceStatus.NEEDS_RESET)) === DeviceStatus.DRIVER_OK;
  }

  async #serve(): Promise<void> {
    // Let the guest's write to the notify register return first, so that the processor runs on meanwhile.
    await undefined;
    const queues = this.#queues;
    const pacer = new Pacer();
    try {
      for (let turn = 0, idle = 0; this.#live && idle < queues.length; turn++) {
        const queue = queues[turn % queues.length]!;
        const chain = queue.peek(this.#device.maxRequest);
        idle = chain ? 0 : idle + 1;
        if (!chain) continue;
        const reply = await this.#device.handle(chain.request, chain.room);
        // After a reset the buffers are no longer the device's.
        if (queues !== this.#queues || !queue.ready) continue;
        if (queue.answer(chain, reply)) this.#setInterrupts(this.#registers.interruptStatus | Interrupt.USED_BUFFER);
        await pacer.pace();
      }
    } catch (error) {
      this.#error = errorMessage(error);
      log.warn(`a device has stopped until it is reset: ${this.#error}`);
      this.#registers.status |= DeviceStatus.NEEDS_RESET;
      this.#setInterrupts(this.#registers.interruptStatus | Interrupt.CONFIG_CHANGE);
    }
    this.#serving = undefined;
  }
}
