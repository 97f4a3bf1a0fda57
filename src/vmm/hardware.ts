// What is plugged into a machine's partition. A new device is made here, and joins `devices`.
import { GENERATION_ID_SIZE, GenerationId } from "../devices/generation-id/generation-id.ts";
import { IntegrationServices } from "../devices/integration/services.ts";
import { Power, POWER_PORTS, type PowerRequest } from "../devices/power/power.ts";
import { Rtc, RTC_PORT, RTC_PORT_COUNT } from "../devices/rtc/rtc.ts";
import { SerialPort } from "../devices/serial/serial-port.ts";
import { StorageController } from "../devices/storvsp/controller.ts";
import { GENERATION_ID } from "../firmware/acpi/platform.ts";
import { ParavisorDevice } from "../devices/paravisor/device.ts";
import type { Partition } from "../hv/partition.ts";
import { VmbusServer } from "../vmbus/server.ts";
import type { Device } from "../devices/device.ts";
import type { SerialName, VmmEvents } from "./protocol.ts";
import { Shares } from "../devices/shares/device.ts";
import { Storage } from "../devices/storage/device.ts";
import type { UefiDevice, UefiWiring } from "../devices/uefi/device.ts";

export interface HardwareOptions {
  readonly paravisor: boolean;
  /** Makes the firmware, if the machine has any. */
  readonly uefi?: (parts: Pick<UefiWiring, "serial" | "rtc" | "storage">) => UefiDevice;
  readonly onPower: (request: PowerRequest) => void;
  /** A device has failed so that the guest cannot go on. */
  readonly onFailure: (message: string) => void;
}

export class Hardware {
  readonly serial: Readonly<Record<SerialName, SerialPort>>;
  readonly vmbus: VmbusServer;
  readonly paravisor: ParavisorDevice | undefined;
  readonly storage: Storage;
  readonly shares: Shares;
  readonly integration: IntegrationServices;
  readonly generationId: GenerationId;
  readonly uefi: UefiDevice | undefined;
  /** By their names in the inspect tree. */
  readonly devices: Readonly<Record<string, Device>>;

  constructor(partition: Partition, events: VmmEvents, { paravisor, uefi, onPower, onFailure }: HardwareOptions) {
    const { memory, synic, uarts } = partition;
    this.serial = {
      com1: new SerialPort(uarts[0]!, (bytes) => events.output("com1", bytes)),
      com2: new SerialPort(uarts[1]!, (bytes) => events.output("com2", bytes)),
    };
    const rtc = new Rtc(Date.now);
    partition.addPorts(RTC_PORT, RTC_PORT_COUNT, rtc);
    const power = new Power(onPower);
    for (const port of POWER_PORTS) partition.addPorts(port, 1, power);
    this.generationId = new GenerationId(partition.interruptLine(GENERATION_ID.irq));
    partition.addMmio(GENERATION_ID.address, GENERATION_ID_SIZE, this.generationId);
    this.vmbus = new VmbusServer({ memory, synic });
    if (paravisor) this.paravisor = new ParavisorDevice({ memory, select: partition.select, launcher: events, onFatal: onFailure });
    const controller = this.paravisor?.controller ?? new StorageController({ memory });
    this.vmbus.offer(this.paravisor ?? controller);
    this.storage = new Storage(controller);
    this.shares = new Shares(partition);
    this.integration = new IntegrationServices({ now: Date.now, referenceTime: () => partition.referenceTime() });
    for (const service of this.integration.devices) this.vmbus.offer(service);
    partition.onClockSkip = () => this.integration.timeSync.step();
    this.uefi = uefi?.({ serial: this.serial.com1, rtc, storage: this.storage });
    this.devices = { vmbus: this.vmbus, ...(this.paravisor && { paravisor: this.paravisor }), storage: this.storage, shares: this.shares, integration: this.integration, ...this.serial, rtc, power, generationId: this.generationId, ...(this.uefi && { uefi: this.uefi }) };
  }

  /** Takes every device through a step. If any fails, the rest still have their turn. */
  async each(step: "reset" | "flush" | "checkKept" | "close"): Promise<void> {
    const errors: unknown[] = [];
    for (const device of Object.values(this.devices)) {
      try {
        await device[step]?.();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}
