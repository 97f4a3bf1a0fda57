import { ConfigError } from "../../base/errors.ts";
import { GAP, RELEASE, releasing } from "./keys.ts";

export const MAX_WAITING_STROKES = 1 << 18;

function apply(down: Set<number>, stroke: number): void {
  if (stroke & RELEASE) down.delete(stroke & ~RELEASE);
  else if (stroke !== GAP) down.add(stroke);
}

/** The strokes that wait for the firmware or for the guest's driver. */
export class Strokes {
  /** The keys that are down, after the strokes that have been taken. */
  readonly down: Set<number>;
  readonly #batches: { readonly strokes: readonly number[]; next: number; readonly done?: (isTaken: boolean) => void }[] = [];
  #length = 0;

  /** The strokes end with a release of every key, since nobody here is holding one. */
  constructor(down: readonly number[] = [], waiting: readonly number[] = []) {
    this.down = new Set(down);
    const inTheEnd = new Set(down);
    for (const stroke of waiting) apply(inTheEnd, stroke);
    this.#append([...waiting, ...releasing([...inTheEnd])]);
  }

  get length(): number {
    return this.#length;
  }

  get all(): number[] {
    return this.#batches.flatMap(({ strokes, next }) => strokes.slice(next));
  }

  get first(): number | undefined {
    return this.#batches[0]?.strokes[this.#batches[0].next];
  }

  /** Resolves to true when the strokes have been taken, and to false if they are dropped. */
  add(strokes: readonly number[]): Promise<boolean> {
    if (this.#length + strokes.length > MAX_WAITING_STROKES) throw new ConfigError("too many keys are waiting for the guest");
    return new Promise((resolve) => this.#append(strokes, resolve));
  }

  take(): void {
    const batch = this.#batches[0];
    if (!batch) return;
    apply(this.down, batch.strokes[batch.next++]!);
    this.#length--;
    if (batch.next === batch.strokes.length) this.#batches.shift()!.done?.(true);
  }

  /** Drops the strokes, and releases the keys that are down. */
  cancel(): void {
    for (const { done } of this.#batches.splice(0)) done?.(false);
    this.#length = 0;
    this.#append(releasing([...this.down]));
  }

  #append(strokes: readonly number[], done?: (isTaken: boolean) => void): void {
    this.#length += strokes.length;
    if (strokes.length > 0) this.#batches.push({ strokes, next: 0, done });
    else done?.(true);
  }
}
