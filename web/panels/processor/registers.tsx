// The processor's mode and registers.

import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import { GENERAL_REGISTERS, SEGMENT_REGISTERS } from "../../../src/hv/processor-state.ts";
import { formatCompact } from "../../format.ts";
import type { Inspected } from "../../inspect.ts";
import { session } from "../../session.ts";
import { Facts } from "../../ui/facts.tsx";

const CONTROL_REGISTERS = ["cr0", "cr2", "cr3", "cr4", "efer"] as const;
const FLAGS = { OF: 11, DF: 10, IF: 9, TF: 8, SF: 7, ZF: 6, AF: 4, PF: 2, CF: 0 };
/** Translated code does not store the other flags until it stops, so only these can be read while the processor runs. */
const FLAGS_KNOWN_WHILE_RUNNING = new Set(["DF", "IF", "TF"]);

type WordRegister = (typeof GENERAL_REGISTERS)[number] | (typeof CONTROL_REGISTERS)[number] | "rip" | "rflags";
type Processor = Inspected<"partition/processor">;

function hasBit(word: string, bit: number): boolean {
  return ((BigInt(word) >> BigInt(bit)) & 1n) === 1n;
}

function modeOf({ cr0, efer, cs }: Processor): string {
  if (!hasBit(cr0, 0)) return "Real";
  if (!hasBit(efer, 10)) return "Protected";
  return hasBit(cs.attributes, 13) ? "64-bit" : "Compatibility";
}

/** The size of an address in the code that is running. */
export function bitsOf(processor: Processor): 16 | 32 | 64 {
  if (modeOf(processor) === "64-bit") return 64;
  return hasBit(processor.cs.attributes, 14) ? 32 : 16;
}

/** Leading zeros are dimmed, so that the eye finds the value. */
function Word({ value }: { value: string }): VNode {
  const [, zeros, digits] = /^0x(0*)(.+)$/.exec(value) ?? [];
  return (
    <>
      <span class="zeros">{zeros}</span>
      {digits}
    </>
  );
}

function Words({ names, now, before }: { names: readonly WordRegister[]; now: Processor; before: Processor | undefined }): VNode {
  return (
    <dl class="registers mono">
      {names.map((name) => (
        <div key={name} data-register={name} class={before && before[name] !== now[name] ? "changed" : undefined}>
          <dt>{name}</dt>
          <dd>
            <Word value={now[name]} />
          </dd>
        </div>
      ))}
    </dl>
  );
}

export function Summary({ now }: { now: Processor }): VNode {
  return (
    <Facts
      facts={{
        Mode: modeOf(now),
        Ring: (Number(now.ss.attributes) >> 5) & 3,
        Instructions: formatCompact(now.instructions),
        "By the JIT": `${((100 * now.counters.translated) / (now.instructions || 1)).toFixed(1)}%`,
      }}
    />
  );
}

/** The registers that have changed since the reading before are in colour. `children` come after the general ones. */
export function Registers({ now, children }: { now: Processor; children: VNode[] }): VNode {
  const running = session.status.value === "running";
  const readings = useRef<{ now: Processor; before?: Processor }>({ now });
  if (readings.current.now.instructions !== now.instructions) readings.current = { now, before: readings.current.now };
  const shared = { now, before: readings.current.before };
  return (
    <>
      <Words names={["rip", "rflags"]} {...shared} />
      <ul class="flags mono" aria-label="Flags">
        {Object.entries(FLAGS).map(([name, bit]) => {
          const state = running && !FLAGS_KNOWN_WHILE_RUNNING.has(name) ? "unknown" : hasBit(now.rflags, bit) ? "set" : "clear";
          return (
            <li key={name} class={state} title={`${name} is ${state}`} aria-label={`${name} is ${state}`}>
              {name}
            </li>
          );
        })}
      </ul>
      <Words names={GENERAL_REGISTERS} {...shared} />
      {children}
      <h3>Control</h3>
      <Words names={CONTROL_REGISTERS} {...shared} />
      <h3>Segments</h3>
      <table class="mono">
        <thead>
          <tr>
            {["Register", "Selector", "Base", "Limit"].map((heading) => (
              <th key={heading}>{heading}</th>
            ))}
          </tr>
        </thead>
        <tbody>
          {SEGMENT_REGISTERS.map((name) => (
            <tr key={name}>
              <th scope="row">{name}</th>
              {[now[name].selector, now[name].base, now[name].limit].map((value, column) => (
                <td key={column}>{value.slice(2)}</td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
      {running && <p class="muted">This is a glimpse of a running processor. Pause it to see the exact state.</p>}
    </>
  );
}
