import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { hex } from "../../../src/base/inspect.ts";
import type { UserTrap } from "../../../src/debug/debugger.ts";
import { Icon } from "../../ui/icon.tsx";
import { AddressForm } from "./address-form.tsx";
import { act, type Target } from "./target.ts";

const KINDS: Readonly<Record<UserTrap["kind"], string>> = { execute: "Runs", write: "Is written", read: "Is read", access: "Is used" };
const SIZES = [1, 2, 4, 8];

export function Breakpoints({ target: { vm, traps, names, registers } }: { target: Target }): VNode {
  const [kind, setKind] = useState<UserTrap["kind"]>("execute");
  const [size, setSize] = useState(4);
  const toggle = (trap: UserTrap): Promise<void> => act(() => vm.debugger.call((core) => core.toggleTrap(trap)));
  const add = (text: string): void => {
    const trap = { kind, length: kind === "execute" ? 1 : size, ...names.parse(text, registers) };
    if (!traps.some((other) => other.kind === kind && other.address === trap.address && other.length === trap.length)) void toggle(trap);
  };
  return (
    <>
      <h3>Breakpoints</h3>
      {traps.length > 0 && (
        <ul class="traps" aria-label="Breakpoints">
          {traps.map((trap, index) => {
            const where = names.describe(trap) ?? (trap.inKernel ? "_text+" : "") + hex(trap.address);
            return (
              <li key={index}>
                <code>{where}</code>
                <span class="muted">{KINDS[trap.kind].toLowerCase() + (trap.kind === "execute" ? "" : `, ${trap.length} B`)}</span>
                {trap.sprung && <span class="badge good">stopped here</span>}
                <button class="quiet" aria-label={`Remove ${where}`} onClick={() => toggle(trap)}>
                  <Icon name="close" />
                </button>
              </li>
            );
          })}
        </ul>
      )}
      <AddressForm label="Where to stop" button="Add" onEnter={add} clears>
        <select aria-label="Stop when it" value={kind} onChange={({ currentTarget }) => setKind(currentTarget.value as UserTrap["kind"])}>
          {Object.entries(KINDS).map(([value, words]) => (
            <option key={value} value={value}>
              {words}
            </option>
          ))}
        </select>
        {kind !== "execute" && (
          <select aria-label="Bytes to watch" value={size} onChange={({ currentTarget }) => setSize(Number(currentTarget.value))}>
            {SIZES.map((bytes) => (
              <option key={bytes} value={bytes}>
                {bytes} B
              </option>
            ))}
          </select>
        )}
      </AddressForm>
    </>
  );
}
