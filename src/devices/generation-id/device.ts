import * as aml from "../../firmware/acpi/aml.ts";
import { agent } from "../agent/module.ts";
import type { Device, DeviceContext } from "../device.ts";
import { GENERATION_ID_SIZE, GenerationId } from "./generation-id.ts";
import { awaitReseed } from "./reseed.ts";

export const GENERATION_ID_ADDRESS = 0xfed7_0000;
const IRQ = 5;
/** The value with which ACPI notifies the guest's driver. */
const CHANGED = 0x80;

class GenerationIdDevice extends GenerationId implements Device {
  readonly #context: DeviceContext;

  constructor(context: DeviceContext) {
    super(context.partition.interruptLine(IRQ));
    this.#context = context;
  }

  async copyRuns(keepClock: boolean): Promise<void> {
    const { partition, machine, find } = this.#context;
    // A built guest's agent reseeds its kernel.
    if (machine.hasBuiltGuest || !this.unread) return;
    const whilePaused = (action: () => void): Promise<void> => machine.whilePaused(action).catch(() => undefined);
    // An agent in any other guest does so too, and then the clock need not run ahead.
    await awaitReseed({ partition, generationId: this, keepClock: keepClock || find(agent)?.line.connected === true, whilePaused });
  }
}

export function create(context: DeviceContext): GenerationId {
  const id = new GenerationIdDevice(context);
  context.partition.addMmio(GENERATION_ID_ADDRESS, GENERATION_ID_SIZE, id);
  return id;
}

/** Hardware-reduced ACPI has no GPEs, so a generic event device tells the guest of a new ID. */
export function acpi(): aml.Aml[] {
  return [
    aml.device(
      "GENC",
      aml.name("_HID", aml.string("VMGENCTR")),
      aml.name("_CID", aml.string("VM_Gen_Counter")),
      aml.name("_DDN", aml.string("VM_Gen_Counter")),
      aml.name("ADDR", aml.list(aml.integer(GENERATION_ID_ADDRESS), aml.integer(0))),
    ),
    aml.device(
      "GED0",
      aml.name("_HID", aml.string("ACPI0013")),
      aml.name("_CRS", aml.resources(aml.interrupt(IRQ, "edge"))),
      aml.method("_EVT", 1, aml.notify("\\_SB.GENC", CHANGED)),
    ),
  ];
}
