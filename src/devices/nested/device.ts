import { AREA_CREATED, MAX_FAULT_RULES } from "../../abi/nested.ts";
import type { InspectNode } from "../../base/inspect.ts";
import type { OptionValues } from "../../base/option.ts";
import { NestedArea } from "../../hv/nested/area.ts";
import type { FaultRule } from "../../hv/nested/faults.ts";
import type { Partition } from "../../hv/partition.ts";
import type { Device, DeviceContext, MachineControls } from "../device.ts";
import { inspectRule, parseFailure } from "./failures.ts";
import { inspectChild, inspectRam } from "./inspect.ts";
import type { NESTED_OPTIONS } from "./module.ts";
import { restoreNested, saveNested } from "./saved.ts";

export class Nested implements Device {
  readonly #area: NestedArea;
  readonly #partition: Partition;
  readonly #machine: Pick<MachineControls, "whilePaused">;

  /** The partition's memory must have been made for a nested guest. */
  constructor(partition: Partition, machine: Pick<MachineControls, "whilePaused">, failures: readonly FaultRule[] = []) {
    this.#area = NestedArea.of(partition.memory.shared)!;
    this.#partition = partition;
    this.#machine = machine;
    this.#area.faults.replace(failures);
  }

  /** Rules that are used up stay to be inspected, until their room is needed. */
  addFailure(rule: FaultRule): Promise<void> {
    const { faults } = this.#area;
    return this.#machine.whilePaused(() =>
      faults.replace([...faults.all().filter(({ times }) => times > 0 || faults.count < MAX_FAULT_RULES), rule]),
    );
  }

  clearFailures(): Promise<void> {
    return this.#machine.whilePaused(() => this.#area.faults.replace([]));
  }

  reset(): void {
    this.#area.reset();
  }

  save(): Uint8Array {
    return saveNested(this.#area, this.#partition.vps);
  }

  restore(state: Uint8Array): void {
    restoreNested(this.#area, this.#partition.vps, state);
  }

  inspect() {
    const area = this.#area;
    return {
      created: Number(area.u64(AREA_CREATED)),
      pool: { deposited: area.pool.deposited, used: area.pool.used },
      children: () => area.children().map((child) => inspectChild(area, child)),
      ram: () => inspectRam(area),
      failures: () => area.faults.all().map(inspectRule),
    } satisfies InspectNode;
  }
}

export function create({ partition, machine, options }: DeviceContext<OptionValues<typeof NESTED_OPTIONS>>): Nested {
  return new Nested(partition, machine, options.failHypercall?.map(parseFailure));
}
