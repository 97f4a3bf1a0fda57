// What the parts of the Processor panel know of the machine that they debug.

import { signal } from "@preact/signals";
import { useMemo } from "preact/hooks";
import { hex } from "../../../src/base/inspect.ts";
import type { UserTrap } from "../../../src/debug/debugger.ts";
import { GENERAL_REGISTERS } from "../../../src/hv/processor-state.ts";
import type { Machine } from "../../../src/index.ts";
import { usePolled } from "../../hooks.ts";
import { inspect, type Inspected } from "../../inspect.ts";
import { session, type SessionStatus } from "../../session.ts";
import { Names, SymbolTable } from "./names.ts";
import { readSymbols } from "./symbols.ts";

const BANNER = "Linux version ";

/** The names stay when the panel is closed, and when the page gets another machine. */
export const symbols = signal<SymbolTable>();
/** This changes after each of the user's actions, so that the panel reads the machine again at once. */
const revision = signal(0);

/** The processor that the user has chosen. The choice lasts until the debugger stops on another. */
const choice = signal<{ vm: Machine; vp: number; focus: number }>();

export function chooseProcessor({ vm, focus }: Target, vp: number): void {
  choice.value = { vm, vp, focus };
}

export async function loadSymbols(file: File): Promise<void> {
  symbols.value = new SymbolTable(file.name, await readSymbols(file));
}

export interface Target {
  readonly vm: Machine;
  /** The state in which the rest was read. It follows the page's own by a moment. */
  readonly status: SessionStatus;
  /** The index of the processor that is shown, and of the one that last stopped for the debugger. */
  readonly vp: number;
  readonly focus: number;
  /** What each of the machine's processors is doing. */
  readonly states: readonly string[];
  readonly processor: Inspected<"partition/processor">;
  readonly registers: Readonly<Record<string, bigint>>;
  readonly traps: readonly (UserTrap & { sprung: boolean })[];
  readonly names: Names;
  /** The loaded symbols are those of another kernel than the one that runs, so `names` leaves them out. */
  readonly isOtherKernel: boolean;
  /** Whatever is read from the machine must be read again when one of these changes. */
  readonly keys: readonly unknown[];
}

/** Runs what the user has asked for, and shows its effect or its error. */
export function act(action: () => Promise<unknown>): Promise<void> {
  return session.attempt(action).then(() => void revision.value++);
}

/** Every Linux has its banner at `linux_banner`, and two builds hardly ever have that at the same distance from `_text`. */
async function lacksBanner(vm: Machine, table: SymbolTable, text: bigint): Promise<boolean> {
  const banner = table.addressOf("linux_banner");
  if (banner === undefined) return false;
  const read = (address: bigint, length: number): Promise<Uint8Array> => vm.debugger.call((core) => core.read(0, address, length));
  const isMapped = (await read(text, 1)).length > 0;
  return isMapped && String.fromCharCode(...(await read(text + banner - table.image!.text, BANNER.length))) !== BANNER;
}

async function findKernel(vm: Machine, table: SymbolTable | undefined): Promise<{ text?: string; isOtherKernel: boolean }> {
  const text = table?.image && (await vm.debugger.call((core) => core.kernelText()));
  return text === undefined ? { isOtherKernel: false } : { text: hex(text), isOtherKernel: await lacksBanner(vm, table!, text) };
}

async function readProcessors(vm: Machine): Promise<Pick<Target, "vp" | "focus" | "states" | "processor">> {
  const [focus, all] = await Promise.all([inspect(vm, "debugger/focus"), inspect(vm, "partition/processors", { depth: 2 })]);
  const chosen = choice.peek();
  const vp = chosen?.vm === vm && chosen.focus === focus ? chosen.vp : focus;
  const processor = (await vm.inspect(`partition/processors/${vp}/processor`)) as Target["processor"];
  return { vp, focus, states: all.map(({ state }) => state), processor };
}

/** The result is undefined until the machine has first answered. */
export function useTarget(vm: Machine): Target | undefined {
  const table = symbols.value;
  const present = session.status.value;
  const keys = [vm, table, present, revision.value, choice.value];
  const read = usePolled(() => Promise.all([present, readProcessors(vm), inspect(vm, "debugger/traps"), findKernel(vm, table)]), keys);
  return useMemo(() => {
    if (!read) return undefined;
    const [status, processors, traps, { text, isOtherKernel }] = read;
    const { processor, vp } = processors;
    return {
      vm,
      status,
      ...processors,
      registers: Object.fromEntries(([...GENERAL_REGISTERS, "rip", "cr2"] as const).map((name) => [name, BigInt(processor[name])])),
      traps: traps.map((trap) => ({ ...trap, kind: trap.kind as UserTrap["kind"], address: BigInt(trap.address) })),
      names: new Names(isOtherKernel ? undefined : table, text === undefined ? undefined : BigInt(text)),
      isOtherKernel,
      keys: [...keys, vp, text, isOtherKernel],
    };
  }, [read, ...keys]);
}
