// Nothing outside an image shows whether it has systemd or cloud-init, so both are asked to start the agent. systemd is asked through SMBIOS,
// and cloud-init through a disc. That has a SCSI controller of its own, so the machine's drives and LUNs stay as the user gave them.

import type { InspectNode } from "../../base/inspect.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import { RawDisk } from "../../disk/formats/raw.ts";
import { bytesSource } from "../../disk/sources.ts";
import type { SmbiosValues } from "../../firmware/acpi/tables.ts";
import { agent } from "../agent/module.ts";
import type { Device, DeviceContext } from "../device.ts";
import { serial } from "../serial/module.ts";
import { AZURE_ASSET_TAG, smbios } from "../smbios/module.ts";
import { storage } from "../storage/module.ts";
import { StorageController } from "../storage/storvsp/controller.ts";
import { vmbus } from "../vmbus/module.ts";
import type { AgentFileReader } from "./module.ts";
import { cloudInitSeed, startScript, systemdCredentials } from "./recipes.ts";
import { isSeed, seedDisc } from "./seed-disc.ts";
import { StarterStateSchema } from "./state_pb.ts";
import { AgentWatch } from "./watch.ts";

const SEED_CONTROLLER = "7ab7150e-5eed-4c0d-9d15-3f8a6b21c4e0";

type StarterContext = DeviceContext<{ cmdline?: string }, AgentFileReader>;

export class AgentStarter implements Device {
  readonly #context: StarterContext;
  #script: Uint8Array | undefined;
  #seed: Uint8Array | undefined;
  #watch = new AgentWatch();
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(context: StarterContext) {
    this.#context = context;
  }

  async openFiles(): Promise<void> {
    if (this.#context.origin !== "start" || (await this.#hasOwnSeed())) return;
    this.#offerSeed(seedDisc(cloudInitSeed(await this.#loadScript())));
  }

  async beforeBoot(): Promise<void> {
    this.#watch = new AgentWatch();
    await this.#loadScript();
  }

  smbios(): SmbiosValues {
    return { oemStrings: this.#script && systemdCredentials(this.#script) };
  }

  setRunning(running: boolean): void {
    clearInterval(this.#timer);
    if (running) this.#timer = setInterval(() => this.#look(), 1000);
  }

  close(): void {
    this.setRunning(false);
  }

  save(): Uint8Array {
    return encodeState(StarterStateSchema, { seed: this.#seed });
  }

  restore(state: Uint8Array): void {
    const { seed } = decodeState(StarterStateSchema, state);
    if (seed) this.#offerSeed(seed);
  }

  inspect() {
    return { hasSeed: this.#seed !== undefined } satisfies InspectNode;
  }

  async #loadScript(): Promise<Uint8Array> {
    return (this.#script ??= startScript(await this.#context.owner.read()));
  }

  /** Whether the user has told cloud-init where its data is. A second seed would take the place of that. */
  async #hasOwnSeed(): Promise<boolean> {
    const { need, options } = this.#context;
    const { assetTag, serialNumber } = need(smbios).smbios();
    if (assetTag === AZURE_ASSET_TAG || /(^|\s)ds=/.test(`${serialNumber} ${options.cmdline}`)) return true;
    // The guest cannot read a seed from a disk that the host cannot read.
    for (const { disk } of need(storage).byLun) if (disk && (await isSeed(disk).catch(() => false))) return true;
    return false;
  }

  #offerSeed(seed: Uint8Array): void {
    const { partition, need } = this.#context;
    const controller = new StorageController({ memory: partition.memory, instanceId: SEED_CONTROLLER });
    controller.attachDvd(0, new RawDisk(bytesSource(seed)));
    need(vmbus).offer(controller);
    this.#seed = seed;
  }

  #look(): void {
    const { partition, machine, need } = this.#context;
    const { guestOsId, instructions } = partition.activity();
    const { warning, failure } = this.#watch.tick({
      connected: need(agent).line.connected,
      instructions,
      disks: need(storage).writeActivity,
      hasSystem: guestOsId !== 0n,
      console: need(serial).scrollback,
      hasOwnSeed: this.#seed === undefined,
    });
    if (warning) machine.warn(warning);
    if (failure) need(agent).giveUp(failure);
  }
}

export function create(context: StarterContext): AgentStarter {
  return new AgentStarter(context);
}
