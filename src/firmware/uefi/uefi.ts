// The firmware as a device of the machine: the port that its thunks write to.

import { toBinary } from "@bufbuild/protobuf";
import { GuestError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { decodeState } from "../../base/saved-state.ts";
import type { ProcessorState } from "../../hv/processor-state.ts";
import type { Platform } from "../acpi/tables.ts";
import { Call, type GuestCall } from "./call.ts";
import { Firmware } from "./firmware.ts";
import type { FirmwareHost } from "./host.ts";
import { inspectFirmware, inspectMeasurements } from "./inspect.ts";
import { powerOn } from "./power-on.ts";
import { SERVICE_NUMBERS, SERVICES } from "./service-numbers.ts";
import { finishWith } from "./services/events.ts";
import { UefiStateSchema } from "./state_pb.ts";
import { EfiError, Status, statusName } from "./status.ts";
import { Data } from "./tables.ts";

const log = logger("uefi");

export class Uefi {
  readonly #host: FirmwareHost;
  #firmware: Firmware | undefined;
  /** How often each service has been called, since the boot or the restore. */
  readonly #calls = new Map<string, number>();
  #timersFlag: boolean | undefined;

  constructor(host: FirmwareHost) {
    this.#host = host;
  }

  /** Lays the firmware out in guest memory, and gives the state to start the processor in. */
  boot(platform: Platform): ProcessorState {
    const { firmware, state } = powerOn(this.#host, platform);
    this.#firmware = firmware;
    this.#calls.clear();
    this.#timersFlag = undefined;
    return state;
  }

  read(): number {
    return 0xff;
  }

  /** Serves the frame at the processor's stack pointer. Throws `GuestError` if there is none. */
  async write(): Promise<void> {
    const fw = this.#firmware;
    if (!fw) return;
    const call = new Call(fw.space, this.#host.stackPointer());
    const { emptyPolls } = fw;
    this.#serveTimers(fw);
    const outcome = await this.#run(fw, call);
    if (fw.emptyPolls === emptyPolls) fw.emptyPolls = 0;
    this.#serveTimers(fw);
    if (typeof outcome === "bigint") call.answer(finishWith(fw, call, outcome), SERVICE_NUMBERS.notify);
    else call.answer(outcome);
  }

  save(): Uint8Array {
    return this.#firmware ? toBinary(UefiStateSchema, this.#firmware.toState()) : new Uint8Array();
  }

  restore(state: Uint8Array): void {
    const saved = decodeState(UefiStateSchema, state);
    this.#firmware = new Firmware(this.#host, SERVICE_NUMBERS, saved);
    this.#host.nvram().restore(saved.nvram);
  }

  inspect(): InspectNode {
    return { ...(this.#firmware && inspectFirmware(this.#firmware)), calls: () => byKey(this.#calls) };
  }

  measurements(): ReturnType<typeof inspectMeasurements> {
    return inspectMeasurements(this.#firmware);
  }

  async #run(fw: Firmware, call: Call): Promise<bigint | GuestCall> {
    const service = SERVICES.get(call.service);
    if (!service || (fw.globals.exited && !service.runtime)) return Status.UNSUPPORTED;
    if (call.step === 0) this.#calls.set(service.name, (this.#calls.get(service.name) ?? 0) + 1);
    try {
      const outcome = (await service.run(fw, call)) ?? Status.SUCCESS;
      return typeof outcome === "number" ? BigInt(outcome) : outcome;
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      const status = error instanceof EfiError ? error.status : Status.INVALID_PARAMETER;
      fw.globals.failure = error.message;
      log[status === Status.DEVICE_ERROR || status === Status.VOLUME_CORRUPTED ? "warn" : "debug"](
        `${service.name}: ${statusName(status)}: ${error.message}`,
      );
      return status;
    }
  }

  /**
   * Signals the timers that are due, and updates the guest's flag. The timer's interrupt exits to the VMM only while that flag says that a
   * timer is set.
   */
  #serveTimers({ events, globals, memory }: Firmware): void {
    if (globals.exited) return;
    const set = events.expire(() => this.#host.now()) < Infinity;
    if (set !== this.#timersFlag) memory.writeU8(globals.data + Data.timersFlag, Number(set));
    this.#timersFlag = set;
  }
}
