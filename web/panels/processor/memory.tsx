import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { hex, hexBytes } from "../../../src/base/inspect.ts";
import { usePolled } from "../../hooks.ts";
import { Icon } from "../../ui/icon.tsx";
import { AddressForm } from "./address-form.tsx";
import type { Place } from "./names.ts";
import type { Target } from "./target.ts";

const ROW_BYTES = 8;
const ROWS = 8;

const printable = (byte: number): string => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : "·");

function Bytes({ target, address, physical }: { target: Target; address: bigint; physical: boolean }): VNode {
  const starts = Array.from({ length: ROWS }, (_, row) => BigInt.asUintN(64, address + BigInt(row * ROW_BYTES)));
  const read = async (start: bigint): Promise<[string, number[]]> => {
    const bytes = await target.vm.debugger.call((core) => core.read(physical ? "physical" : target.vp, start, ROW_BYTES));
    return [start.toString(16), [...bytes]];
  };
  const rows = usePolled(() => Promise.all(starts.map(read)), [address, physical, ...target.keys]);
  return (
    <ol class="bytes mono" aria-label="Bytes">
      {rows?.map(([start, bytes]) => (
        <li key={start}>
          <span class="muted">{start}</span>
          <span>{bytes.length > 0 ? hexBytes(Uint8Array.from(bytes)) : physical ? "not RAM" : "not mapped to RAM"}</span>
          <span class="muted">{bytes.map(printable).join("")}</span>
        </li>
      ))}
    </ol>
  );
}

export function Memory({ target }: { target: Target }): VNode {
  const { names, registers } = target;
  const [place, setPlace] = useState<Place>();
  const [physical, setPhysical] = useState(false);
  const address = place && names.addressOf(place);
  const turn = (pages: number): void => setPlace(names.placeOf(BigInt.asUintN(64, address! + BigInt(pages * ROWS * ROW_BYTES))));
  return (
    <>
      <h3>Memory</h3>
      <AddressForm
        label="Memory to show"
        button="Show"
        onEnter={(text) => setPlace(text.trim() ? names.parse(text, registers) : undefined)}
      >
        <label class="check">
          <input type="checkbox" checked={physical} onChange={({ currentTarget }) => setPhysical(currentTarget.checked)} />
          Physical
        </label>
      </AddressForm>
      {place && address === undefined && <p class="muted">The kernel has not started yet.</p>}
      {address !== undefined && (
        <>
          <div class="debug-buttons">
            <button class="quiet" aria-label="Earlier bytes" onClick={() => turn(-1)}>
              <Icon name="previous" />
            </button>
            <button class="quiet" aria-label="Later bytes" onClick={() => turn(1)}>
              <Icon name="chevron" />
            </button>
            <code>{(physical ? undefined : names.describe(place!)) ?? hex(address)}</code>
          </div>
          <Bytes target={target} address={address} physical={physical} />
        </>
      )}
    </>
  );
}
