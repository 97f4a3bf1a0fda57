// Joins the TPM to a machine: to its memory map, to the firmware, and to the store that keeps its state.

import { toBinary } from "@bufbuild/protobuf";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import { reserved, struct, u16, u32, u64Number } from "../../base/wire.ts";
import * as aml from "../../firmware/acpi/aml.ts";
import { table } from "../../firmware/acpi/table.ts";
import { sameBytes } from "../../firmware/nvram/bytes.ts";
import { cannotBeHad, hasMovedOn, type Revert } from "../../state/moved-on.ts";
import type { Device, DeviceContext } from "../device.ts";
import { storage } from "../storage/module.ts";
import { resolveBootDiskStore } from "../uefi/boot-disk-store.ts";
import { KeptVariables } from "../uefi/kept-variables.ts";
import { uefi } from "../uefi/module.ts";
import { Crb, CRB_ADDRESS, CRB_SIZE, Registers } from "./crb.ts";
import { checkPersistent, checkVolatile } from "./engine/check-state.ts";
import { decodePersistent, Tpm } from "./engine/tpm.ts";
import { forFirmware } from "./for-firmware.ts";
import { inspectTpm } from "./inspect.ts";
import { ContentsSchema, type Persistent, TpmDeviceStateSchema } from "./state_pb.ts";

/** The body of ACPI's TPM2 table. It names no event log, because UEFI hands that over. */
const Tpm2Table = struct("TPM2 table", {
  platformClass: u16,
  gap: reserved(2),
  controlArea: u64Number,
  startMethod: u32,
  parameters: reserved(12),
});
const START_BY_CRB = 7;

export class TpmDevice implements Device {
  readonly #context: DeviceContext;
  readonly #tpm: Tpm;
  readonly #crb: Crb;
  /** This is replaced once the disks are open, because they decide which store the machine has. */
  #store = new KeptVariables();
  /** What the store held of the TPM when this device last read or wrote it. */
  #stored: Uint8Array | undefined;

  constructor(context: DeviceContext) {
    const { partition, machine, find } = context;
    this.#context = context;
    this.#tpm = new Tpm({ now: () => partition.referenceTime() / 10_000n, keep: (state) => this.#keep(state) });
    this.#crb = new Crb(
      (request) => this.#tpm.execute(request),
      (error) => machine.end("failure", `the TPM failed: ${errorMessage(error)}`),
    );
    partition.addMmio(CRB_ADDRESS, CRB_SIZE, this.#crb);
    find(uefi)?.measureWith(forFirmware(this.#tpm));
  }

  /** A machine without UEFI has the store that it would have with it. */
  async openFiles(): Promise<void> {
    const { find, need, machine, origin } = this.#context;
    try {
      const seed = { template: undefined, ownTemplate: false };
      this.#store = find(uefi)?.store ?? new KeptVariables(await resolveBootDiskStore(seed, need(storage).byLun, machine.hasBuiltGuest));
      await this.#load();
    } catch (error) {
      throw origin === "snapshot" ? cannotBeHad(error) : error;
    }
  }

  async beforeBoot(): Promise<void> {
    await this.#load();
    await this.#tpm.start();
  }

  async reset(): Promise<void> {
    await this.#idle();
    this.#crb.reset();
  }

  async clear(): Promise<void> {
    await this.#idle();
    await this.#load();
    try {
      await this.#tpm.clear();
    } finally {
      if (this.#context.machine.halt) await this.release();
    }
  }

  flush(): Promise<void> {
    return this.release();
  }

  close(): Promise<void> {
    return this.release();
  }

  checkKept(): void {
    this.#store.nvram.checkKept();
  }

  async release(): Promise<void> {
    await this.#idle();
    await this.#store.release();
  }

  reclaim(): Promise<void> {
    return this.#store.reclaim();
  }

  settle(): Promise<unknown> | undefined {
    return this.#crb.running ?? this.#tpm.busy;
  }

  save(): Uint8Array {
    const { persistent, volatile } = this.#tpm.state;
    return encodeState(TpmDeviceStateSchema, { persistent, volatile, crb: this.#crb.state });
  }

  restore(saved: Uint8Array): void {
    const { persistent, volatile, crb } = decodeState(TpmDeviceStateSchema, new Uint8Array(saved));
    checkPersistent(persistent);
    checkVolatile(volatile);
    this.#crb.restore(crb);
    Object.assign(this.#tpm.state, { persistent, volatile });
  }

  /** The clock and the counts change at every boot. They are no reason to refuse a snapshot, since nothing is lost with them. */
  checkFiles(mayRevert: boolean): Revert | undefined {
    const [{ file }, stored] = [this.#store, this.#stored && decodePersistent(this.#stored)];
    const contentsOf = ({ contents }: Persistent): Uint8Array => toBinary(ContentsSchema, contents!);
    if (file === undefined || (stored && sameBytes(contentsOf(stored), contentsOf(this.#tpm.state.persistent)))) return undefined;
    if (stored && !mayRevert) throw hasMovedOn(`${file}, which keeps the TPM's state,`);
    return () => this.#keep(this.#tpm.encodePersistent());
  }

  inspect() {
    return { storage: this.#store.file ?? "memory", ...inspectTpm(this.#tpm) } satisfies InspectNode;
  }

  async #idle(): Promise<void> {
    for (let busy = this.settle(); busy; busy = this.settle()) await busy;
  }

  /** While the guest is not running, the machine lets go of its store, and another machine may change the TPM in it. */
  async #load(): Promise<void> {
    const { tpmState } = await this.#store.openToChange();
    if (!tpmState || (this.#stored && sameBytes(tpmState, this.#stored))) return;
    try {
      this.#tpm.state.persistent = decodePersistent(tpmState);
    } catch (error) {
      throw new ConfigError(`cannot use the TPM in ${this.#store.file ?? "the store"}: ${errorMessage(error)}`, { cause: error });
    }
    this.#stored = tpmState;
  }

  async #keep(state: Uint8Array): Promise<void> {
    await (await this.#store.openToChange()).keepTpmState(state);
    this.#stored = state;
  }
}

export function create(context: DeviceContext): TpmDevice {
  return new TpmDevice(context);
}

export function acpi(): aml.Aml[] {
  return [
    aml.device("TPM0", aml.name("_HID", aml.string("MSFT0101")), aml.name("_CRS", aml.resources(aml.fixedMemory(CRB_ADDRESS, CRB_SIZE)))),
  ];
}

export function acpiTables(): Uint8Array[] {
  return [table("TPM2", 4, [Tpm2Table.encode({ controlArea: CRB_ADDRESS + Registers.offsets.request, startMethod: START_BY_CRB })])];
}
