// Joins the UEFI firmware to a machine. It is loaded only for a machine that has it.
import { errorMessage, GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { CR3, GPR } from "../../abi/vp.ts";
import type { Rtc } from "../rtc/rtc.ts";
import type { SerialPort } from "../serial/serial-port.ts";
import type { Platform } from "../../firmware/acpi/tables.ts";
import { Nvram } from "../../firmware/nvram/variable-services.ts";
import { SERVICE_PORT } from "../../firmware/uefi/code.ts";
import type { DirectBoot, FirmwareDrive, FirmwareHost } from "../../firmware/uefi/host.ts";
import { diskMedium, type Medium } from "../../firmware/uefi/medium.ts";
import { fail } from "../../firmware/uefi/status.ts";
import { Uefi } from "../../firmware/uefi/uefi.ts";
import type { Partition } from "../../hv/partition.ts";
import { GENERAL_REGISTERS, type ProcessorState } from "../../hv/processor-state.ts";
import type { Device } from "../device.ts";
import type { Drive } from "../storage/drive.ts";
import { openNvram } from "../../firmware/nvram/open-store.ts";
import { NvramCalls } from "./owner-calls.ts";
import { resolveBootDiskStore } from "./boot-disk-store.ts";
import type { UefiConfig } from "../../vmm/protocol.ts";
import type { Storage } from "../storage/device.ts";

const RSP = GPR + GENERAL_REGISTERS.indexOf("rsp") * 8;

export interface UefiWiring extends Pick<FirmwareHost, "power" | "crash"> {
  readonly partition: Partition;
  readonly serial: SerialPort;
  readonly rtc: Rtc;
  readonly storage: Storage;
  directBoot(): Promise<DirectBoot>;
  warn(message: string): void;
}

/** Each access takes its turn with the host's changes to the drive, and meets the disk that is then in it. */
function driveMedium(drive: Drive): Medium | undefined {
  const dvd = drive.config.dvd ?? false;
  const access = <Result>(action: (medium: Medium) => Promise<Result>): Promise<Result> =>
    drive.withDisk((disk) => action(diskMedium(disk, dvd))).catch((error: unknown) => {
      if (error instanceof GuestError) throw error;
      return fail("DEVICE_ERROR", errorMessage(error));
    });
  return (
    drive.disk && {
      ...diskMedium(drive.disk, dvd),
      read: (offset, length) => access((medium) => medium.read(offset, length)),
      write: (offset, bytes) => access((medium) => drive.writing(() => medium.write(offset, bytes))),
      flush: () => access((medium) => drive.writing(() => medium.flush())),
    }
  );
}

function firmwareDrives({ drives }: Storage): FirmwareDrive[] {
  return Array.from(drives.values(), (drive) => ({ lun: drive.number, dvd: drive.config.dvd ?? false, medium: driveMedium(drive) })).sort((a, b) => a.lun - b.lun);
}

export class UefiDevice implements Device {
  readonly variables: NvramCalls = new NvramCalls({ read: () => this.#nvram, open: () => this.#openToChange() });
  readonly #config: UefiConfig;
  readonly #storage: Storage;
  readonly #warn: UefiWiring["warn"];
  readonly #uefi: Uefi;
  #nvram = new Nvram();
  #opening: Promise<void> | undefined;

  constructor(config: UefiConfig, { partition, serial, rtc, storage, warn, ...calls }: UefiWiring) {
    this.#config = config;
    this.#storage = storage;
    this.#warn = warn;
    const { registers } = partition.bootVp;
    this.#uefi = new Uefi({
      ...calls,
      memory: partition.memory,
      nvram: () => this.#nvram,
      secureBoot: config.secureBoot,
      serial,
      controller: [storage.offer.classId, storage.offer.instanceId],
      clock: rtc,
      stackPointer: () => Number(BigInt.asIntN(64, registers.word(RSP))),
      pageTables: () => registers.word(CR3),
      now: () => Number(partition.referenceTime() / 10_000n),
      sleep: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
      drives: () => firmwareDrives(storage),
    });
    partition.addPorts(SERVICE_PORT, 1, this.#uefi);
  }

  /** Call it once, when the disks are open and before the first boot. It fills in the machine's own configuration. */
  async useBootDiskStore(builtGuest: boolean): Promise<void> {
    if (this.#config.nvram !== undefined) return;
    const drives = [...this.#storage.drives.values()].sort((a, b) => a.number - b.number);
    Object.assign(this.#config, await resolveBootDiskStore(this.#config, drives, builtGuest));
  }

  /** The variables, for changing. A file that was let go of is opened again, as it is now. */
  async open(): Promise<Nvram> {
    const { nvram: file, secureBoot, template } = this.#config;
    this.#opening ??= openNvram({ file, secureBoot, template }).then((nvram) => void (this.#nvram = nvram));
    await this.#opening.catch((error: unknown) => {
      this.#opening = undefined;
      throw error;
    });
    return this.#nvram;
  }

  /** Call `open` first. */
  boot(platform: Platform): ProcessorState {
    const { secureBoot, nvram = "the store of variables" } = this.#config;
    if (secureBoot && this.#nvram.setupMode) this.#warn(`Secure Boot is in setup mode, and checks no image, because ${nvram} has no PK`);
    return this.#uefi.boot(platform);
  }

  /** Lets other machines have the file. */
  async flush(): Promise<void> {
    const opening = this.#opening;
    if (this.#config.nvram === undefined || !opening) return;
    this.#opening = undefined;
    await opening.then(() => this.#nvram.close(), () => undefined);
  }

  close(): Promise<void> {
    return this.flush();
  }

  checkKept(): void {
    this.#nvram.checkKept();
  }

  /** Takes the file back after `flush`, for a guest that goes on. */
  async reopen(): Promise<void> {
    const state = this.#nvram.save();
    (await this.open()).restore(state);
  }

  settle(): Promise<unknown> | undefined {
    return this.#nvram.settle();
  }

  save(): Uint8Array {
    return this.#uefi.save();
  }

  async restore(state: Uint8Array): Promise<void> {
    await this.open();
    this.#uefi.restore(state);
  }

  inspect(): InspectNode {
    return { ...this.#uefi.inspect(), nvram: this.#nvram };
  }

  /** Takes back a file that was let go of when the guest ended. What that boot showed stays until the next. */
  async #openToChange(): Promise<Nvram> {
    const shown = this.#nvram;
    const nvram = await this.open();
    if (nvram !== shown) nvram.takeBootFrom(shown);
    return nvram;
  }
}
