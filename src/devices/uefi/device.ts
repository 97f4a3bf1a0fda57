// Joins the UEFI firmware of src/firmware to a machine.
import { CR3, GPR } from "../../abi/vp.ts";
import { errorMessage, GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import type { Platform } from "../../firmware/acpi/tables.ts";
import type { Nvram } from "../../firmware/nvram/variable-services.ts";
import { SERVICE_PORT } from "../../firmware/uefi/code.ts";
import type { FirmwareDrive, FirmwareScreen, FirmwareTpm } from "../../firmware/uefi/host.ts";
import { diskMedium, type Medium } from "../../firmware/uefi/medium.ts";
import { fail } from "../../firmware/uefi/status.ts";
import { Uefi } from "../../firmware/uefi/uefi.ts";
import { GENERAL_REGISTERS, type ProcessorState } from "../../hv/processor-state.ts";
import type { Vp } from "../../hv/vp.ts";
import { cannotBeHad, type Revert } from "../../state/moved-on.ts";
import type { Device, DeviceContext } from "../device.ts";
import { keyboard } from "../keyboard/module.ts";
import { mouse } from "../mouse/module.ts";
import { rtc } from "../rtc/module.ts";
import { serial } from "../serial/module.ts";
import type { Drive } from "../storage/drive.ts";
import { storage } from "../storage/module.ts";
import { video } from "../video/module.ts";
import type { TemplateReader } from "./api.ts";
import { resolveBootDiskStore } from "./boot-disk-store.ts";
import { KeptVariables } from "./kept-variables.ts";
import type { UefiOptions } from "./module.ts";
import { NvramCalls } from "./owner-calls.ts";

const RSP = GPR + GENERAL_REGISTERS.indexOf("rsp") * 8;

type UefiContext = DeviceContext<UefiOptions, TemplateReader>;

/** Each access takes its turn with the host's changes to the drive, and meets the disk that is then in it. */
function driveMedium(drive: Drive): Medium | undefined {
  const dvd = drive.config.dvd ?? false;
  const access = <Result>(action: (medium: Medium) => Promise<Result>): Promise<Result> =>
    drive
      .withDisk((disk) => action(diskMedium(disk, dvd)))
      .catch((error: unknown) => {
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

function firmwareDrive(drive: Drive): FirmwareDrive {
  const { place } = drive;
  const { classId, instanceId } = place.bus === "nvme" ? place.offer : place.controller.offer;
  const address = { controller: [classId, instanceId], lun: place.lun } as const;
  const namespace = place.bus === "nvme" ? place.controller.namesOf(place.lun) : undefined;
  return { lun: drive.number, address, namespace, dvd: drive.config.dvd ?? false, medium: driveMedium(drive) };
}

function firmwareScreen({ find }: UefiContext): FirmwareScreen | undefined {
  const [adapter, keys, pointer] = [find(video), find(keyboard), find(mouse)];
  return adapter && keys && pointer && { ...adapter.forFirmware(), keyboard: keys, mouse: pointer };
}

export class UefiDevice implements Device {
  readonly variables: NvramCalls = new NvramCalls({ read: () => this.#kept.nvram, open: () => this.#kept.openToChange() });
  readonly #context: UefiContext;
  readonly #uefi: Uefi;
  /** This is replaced once the disks are open, because they decide which store the machine has. */
  #kept = new KeptVariables();
  #tpm: FirmwareTpm | undefined;
  /** The processor whose call the firmware is serving. */
  #caller: Vp;
  #lastCall: Promise<unknown> = Promise.resolve();

  constructor(context: UefiContext) {
    const { partition, machine, options, need } = context;
    this.#context = context;
    this.#caller = partition.bootVp;
    this.#uefi = new Uefi({
      memory: partition.memory,
      nvram: () => this.#kept.nvram,
      tpm: () => this.#tpm,
      secureBoot: options.secureBoot,
      serial: need(serial).port,
      screen: firmwareScreen(context),
      clock: need(rtc),
      stackPointer: () => Number(BigInt.asIntN(64, this.#caller.registers.word(RSP))),
      pageTables: () => this.#caller.registers.word(CR3),
      now: () => Number(partition.referenceTime() / 10_000n),
      sleep: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
      drives: () => need(storage).byLun.map(firmwareDrive),
      directBoot: () => machine.kernel(),
      power: (request) => machine.power(request),
      warn: (message) => machine.warn(message),
      crash: (message) => machine.end("crash", message),
    });
    partition.addPorts(SERVICE_PORT, 1, { read: () => this.#uefi.read(), write: () => this.#serve(partition.accessor) });
  }

  /** The variables, if a file keeps them. */
  get keptStore(): Nvram | undefined {
    return this.#kept.file === undefined ? undefined : this.#kept.nvram;
  }

  /** The TPM keeps its state here too. Ask for it after `openFiles`. */
  get store(): KeptVariables {
    return this.#kept;
  }

  /** A TPM calls this as it is made. The firmware then measures each boot. */
  measureWith(tpm: FirmwareTpm): void {
    this.#tpm = tpm;
  }

  async openFiles(): Promise<void> {
    const opening = this.#openStore();
    await (this.#context.origin === "snapshot" ? opening.catch((error: unknown) => Promise.reject(cannotBeHad(error))) : opening);
  }

  async boot(platform: Platform): Promise<ProcessorState> {
    const { options, machine } = this.#context;
    const { setupMode } = await this.#kept.open();
    const store = this.#kept.file ?? "the store of variables";
    if (options.secureBoot && setupMode) machine.warn(`Secure Boot is in setup mode, and checks no image, because ${store} has no PK`);
    return this.#uefi.boot(platform);
  }

  flush(): Promise<void> {
    return this.#kept.release();
  }

  close(): Promise<void> {
    return this.#kept.release();
  }

  checkKept(): void {
    this.#kept.nvram.checkKept();
  }

  release(): Promise<void> {
    return this.#kept.release();
  }

  reclaim(): Promise<void> {
    return this.#kept.reclaim();
  }

  settle(): Promise<unknown> | undefined {
    return this.#kept.nvram.settle();
  }

  save(): Uint8Array {
    return this.#uefi.save();
  }

  restore(state: Uint8Array): void {
    this.#uefi.restore(state);
  }

  checkFiles(mayRevert: boolean): Revert | undefined {
    return this.#kept.checkRestored(mayRevert);
  }

  inspect() {
    return { ...this.#uefi.inspect(), measurements: () => this.#uefi.measurements(), nvram: this.#kept.nvram } satisfies InspectNode;
  }

  /** Any processor may call a run-time service. Calls take turns, because each reads its caller's stack and page tables until it ends. */
  #serve(caller: Vp): Promise<void> {
    const call = this.#lastCall.then(() => {
      this.#caller = caller;
      return this.#uefi.write();
    });
    this.#lastCall = call.catch(() => undefined);
    return call;
  }

  /** The store is the one that the user named, or else the one that is kept with the boot disk. A saved machine brings its variables. */
  async #openStore(): Promise<void> {
    const { options, origin, owner, machine, need } = this.#context;
    const { nvram, nvramFrom, secureBoot } = options;
    const template = origin === "start" && (nvramFrom !== undefined || secureBoot) ? await owner.readTemplate(nvramFrom) : undefined;
    const seed = { template, ownTemplate: nvramFrom !== undefined };
    const ofDisk = nvram === undefined && (await resolveBootDiskStore(seed, need(storage).byLun, machine.hasBuiltGuest));
    this.#kept = new KeptVariables({ file: nvram, template, secureBoot, ...ofDisk });
    await this.#kept.open();
  }
}

export function create(context: UefiContext): UefiDevice {
  return new UefiDevice(context);
}
