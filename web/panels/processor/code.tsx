// The disassembly, and the buttons that move the processor through it.

import type { VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { hex } from "../../../src/base/inspect.ts";
import type { UserTrap } from "../../../src/debug/debugger.ts";
import { usePolled } from "../../hooks.ts";
import { Icon } from "../../ui/icon.tsx";
import { AddressForm } from "./address-form.tsx";
import type { Line } from "./disassemble.ts";
import type { Place } from "./names.ts";
import { bitsOf } from "./registers.tsx";
import { act, type Target } from "./target.ts";

const ROWS = 12;
const ROWS_BEFORE = 3;
const LONGEST_INSTRUCTION = 15;
/** Decoding starts at most this far before the instruction that is to be shown. */
const LONGEST_LEAD = 0x2000n;
/** A smaller number is shown as it is, even if a symbol has that value. */
const LIKELY_ADDRESS = /(?<!-)0x[\da-f]{6,}/g;

/** The linear address of the next instruction. Outside 64-bit mode it counts from the base of CS. */
function nextAddress({ processor, registers }: Target): bigint {
  return registers.rip! + (bitsOf(processor) === 64 ? 0n : BigInt(processor.cs.base));
}

async function decode({ vm, vp, processor }: Target, address: bigint, length: number): Promise<Line[]> {
  const [{ disassemble }, bytes] = await Promise.all([
    import("./disassemble.ts"),
    vm.debugger.call((core) => core.read(vp, address, length)),
  ]);
  return disassemble(bytes, address, bitsOf(processor));
}

/** x86 cannot be decoded backwards. So the lines before `focus` are shown only if decoding from one of `starts` arrives there. */
async function listAround(target: Target, focus: bigint, starts: readonly (bigint | undefined)[]): Promise<Line[]> {
  for (const start of [...starts, focus]) {
    if (start === undefined || start > focus || focus - start > LONGEST_LEAD) continue;
    const lines = await decode(target, start, Number(focus - start) + ROWS * LONGEST_INSTRUCTION);
    const index = lines.findIndex(({ address }) => address === focus);
    if (index >= 0) return lines.slice(Math.max(0, index - ROWS_BEFORE)).slice(0, ROWS);
  }
  return [];
}

const breakpointAt = (place: Place): UserTrap => ({ kind: "execute", length: 1, ...place });

async function stepOver(target: Target): Promise<unknown> {
  const { vm, vp } = target;
  // The panel's own copy of RIP is out of date if the user has pressed the button again before it was read.
  const rip = BigInt((await vm.inspect(`partition/processors/${vp}/processor/rip`)) as string);
  const [line] = await decode(target, nextAddress({ ...target, registers: { rip } }), LONGEST_INSTRUCTION);
  if (!line?.isCall) return vm.debugger.call((core) => core.step(vp));
  await vm.debugger.call((core) => core.toggleTrap({ ...breakpointAt({ address: line.address + BigInt(line.length) }), once: true }));
  return vm.resume();
}

function Row({ target, address, text, isFirst }: { target: Target; address: bigint; text: string; isFirst: boolean }): VNode {
  const { vm, names, traps, status } = target;
  const place = names.placeOf(address);
  const trap = traps.find((other) => other.kind === "execute" && names.addressOf(other) === address);
  const label = isFirst || names.locate(place)?.offset === 0n ? names.describe(place) : undefined;
  return (
    <li aria-current={status !== "running" && address === nextAddress(target)}>
      {label && <b>{label}:</b>}
      <div>
        <button
          class="quiet"
          aria-label={`Breakpoint at ${hex(address)}`}
          aria-pressed={trap !== undefined}
          onClick={() => act(() => vm.debugger.call((core) => core.toggleTrap(trap ?? breakpointAt(place))))}
        />
        <span class="muted">{address.toString(16)}</span>
        <code title={text}>{text.replace(LIKELY_ADDRESS, (number) => names.describe(names.placeOf(BigInt(number))) ?? number)}</code>
      </div>
    </li>
  );
}

function Listing({ target, focus }: { target: Target; focus: bigint }): VNode | null {
  const shownStart = useRef<bigint>(undefined);
  const list = async (): Promise<{ address: string; text: string }[]> => {
    const offset = target.names.locate(target.names.placeOf(focus))?.offset;
    const lines = await listAround(target, focus, [offset === undefined ? undefined : focus - offset, shownStart.current]);
    return lines.map(({ address, text }) => ({ address: hex(address), text }));
  };
  const rows = usePolled(list, [focus, ...target.keys]);
  if (!rows) return null;
  if (!rows[0]) return <p class="muted">Nothing is mapped at {hex(focus)}.</p>;
  shownStart.current = BigInt(rows[0].address);
  return (
    <ol class="listing mono" aria-label="Disassembly">
      {rows.map(({ address, text }, index) => (
        <Row key={address} target={target} address={BigInt(address)} text={text} isFirst={index === 0} />
      ))}
    </ol>
  );
}

export function Code({ target, children }: { target: Target; children: VNode }): VNode {
  const { vm, vp, names, registers, status } = target;
  const running = status === "running";
  const [chosen, setChosen] = useState<Place>();
  // The listing goes back to RIP whenever the processor has stopped somewhere new.
  useEffect(() => void (running || setChosen(undefined)), [running || registers.rip]);
  const focus = chosen ? names.addressOf(chosen) : running ? undefined : nextAddress(target);
  return (
    <>
      <div class="debug-buttons">
        <button disabled={!running && status !== "paused"} onClick={() => act(() => (running ? vm.pause() : vm.resume()))}>
          <Icon name={running ? "pause" : "play"} />
          {running ? "Break" : "Continue"}
        </button>
        <button
          aria-disabled={status !== "paused"}
          onClick={() => status === "paused" && act(() => vm.debugger.call((core) => core.step(vp)))}
        >
          Step
        </button>
        <button aria-disabled={status !== "paused"} onClick={() => status === "paused" && act(() => stepOver(target))}>
          Step over
        </button>
        {children}
      </div>
      {focus !== undefined && <Listing target={target} focus={focus} />}
      {chosen && focus === undefined && <p class="muted">The kernel has not started yet.</p>}
      <AddressForm
        label="Code to show"
        button="Disassemble"
        onEnter={(text) => setChosen(text.trim() ? names.parse(text, registers) : undefined)}
      />
    </>
  );
}
