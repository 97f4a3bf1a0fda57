// The size of the guest's memory, and the slider that changes it.
import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { formatSize, MiB } from "../../../src/base/size.ts";
import { MIN_TARGET } from "../../../src/devices/balloon/module.ts";
import type { Machine } from "../../../src/index.ts";
import type { Inspected } from "../../inspect.ts";
import { session } from "../../session.ts";
import { Facts } from "../../ui/facts.tsx";

export type Balloon = NonNullable<Inspected<"balloon">>;

const STEP_MIB = 16;
const WITHOUT_DRIVER = ["closed", "opened", "versioned"];

function inMiB(bytes: number | undefined): string | undefined {
  return bytes === undefined ? undefined : `${Math.round(bytes / MiB)} MiB`;
}

export function DynamicMemory({ vm, balloon, onChanged }: { vm: Machine; balloon: Balloon; onChanged(): void }): VNode {
  const { state, size, target = size, maximum, ballooned, added, available, demand, pressure, reportedFree } = balloon;
  // The slider stays where the user has put it until the readings have caught up with that.
  const [held, setHeld] = useState<{ bytes: number; until?: Balloon }>();
  const latest = useRef(balloon);
  latest.current = balloon;
  const shown = held && (held.until ?? balloon) === balloon ? held.bytes : target;
  const hasDriver = !WITHOUT_DRIVER.includes(state) && !session.halt.value;
  const sizeAt = ({ valueAsNumber }: HTMLInputElement): number => Math.min(valueAsNumber * MiB, maximum);
  const apply = async (bytes: number): Promise<void> => {
    await session.attempt(() => vm.memory.setTarget(bytes));
    setHeld((now) => (now?.bytes === bytes ? { bytes, until: latest.current } : now));
    onChanged();
  };
  return (
    <>
      <label class="target">
        Target
        <input
          type="range"
          min={MIN_TARGET / MiB}
          max={Math.ceil(maximum / MiB / STEP_MIB) * STEP_MIB}
          step={STEP_MIB}
          value={shown / MiB}
          aria-label="Memory target"
          aria-valuetext={inMiB(shown)}
          disabled={!hasDriver}
          onInput={(event) => setHeld({ bytes: sizeAt(event.currentTarget) })}
          onChange={(event) => void apply(sizeAt(event.currentTarget))}
        />
        <span class="mono">{inMiB(shown)}</span>
      </label>
      <Facts
        facts={{
          "The guest has": inMiB(size),
          "In the balloon": inMiB(ballooned),
          Added: added > 0 ? inMiB(added) : undefined,
          Available: inMiB(available),
          Demand: inMiB(demand),
          Pressure: pressure === undefined ? undefined : `${pressure}%`,
          "Reported free so far": reportedFree > 0 ? formatSize(reportedFree) : undefined,
        }}
      />
      {!hasDriver && <p class="muted">The slider needs a running guest with the driver hv_balloon.</p>}
      {state === "ready" && size !== target && <p class="muted">The guest would not {size > target ? "give up" : "take"} more.</p>}
    </>
  );
}
