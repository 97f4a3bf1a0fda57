import { ConfigError, errorMessage } from "./errors.ts";

/** What `inspect()` returns: a plain nested object, built without side effects. */
export interface InspectNode {
  readonly [name: string]: InspectValue;
}

/** A part that a parent lists as a field. It is asked only when a query reaches it. */
export interface Inspectable {
  inspect(): InspectValue;
}

/** `undefined` skips a field, and a function computes its value only when a query reaches it. */
export type InspectValue =
  | string
  | number
  | bigint
  | boolean
  | null
  | undefined
  | Inspectable
  | InspectNode
  | readonly InspectValue[]
  | (() => InspectValue);

export type Json = string | number | boolean | null | Json[] | { [name: string]: Json };

/** Stands for a node below the depth that a query asked for. */
export const UNEXPANDED = "…";

function inRadix(value: number | bigint, radix: number, prefix: string, digits: number): string {
  const magnitude = value < 0 ? -value : value;
  return (value < 0 ? "-" : "") + prefix + magnitude.toString(radix).padStart(digits, "0");
}

/** `hex(255, 4)` is "0x00ff". */
export function hex(value: number | bigint, digits = 1): string {
  return inRadix(value, 16, "0x", digits);
}

/** `binary(5, 4)` is "0b0101". */
export function binary(value: number | bigint, digits = 1): string {
  return inRadix(value, 2, "0b", digits);
}

/** Bytes as "de ad be ef". */
export function hexBytes(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");
}

/** Lists a map's entries under their keys. */
export function byKey(entries: Iterable<readonly [string | number, InspectValue]>): InspectNode {
  return Object.fromEntries(entries);
}

/** A number of events. */
export class Counter implements Inspectable {
  value = 0;

  increment(amount = 1): void {
    this.value += amount;
  }

  inspect(): number {
    return this.value;
  }
}

/** Events counted by kind. The kinds are ours, never the guest's, so that the set stays bounded. */
export class Counters implements Inspectable {
  readonly #counts = new Map<string, number>();

  increment(kind: string, amount = 1): void {
    this.#counts.set(kind, this.get(kind) + amount);
  }

  get(kind: string): number {
    return this.#counts.get(kind) ?? 0;
  }

  inspect(): InspectNode {
    return byKey(this.#counts);
  }
}

type Evaluated = Exclude<InspectValue, Inspectable | (() => InspectValue)>;

function isInspectable(value: InspectValue): value is Inspectable {
  return typeof value === "object" && value !== null && "inspect" in value && typeof value.inspect === "function";
}

/** One broken part must not hide the rest of the tree, which is read most when something is broken. */
function evaluate(value: InspectValue): Evaluated {
  try {
    if (typeof value === "function") return evaluate(value());
    return isInspectable(value) ? evaluate(value.inspect()) : value;
  } catch (error) {
    return { error: errorMessage(error) };
  }
}

function toJson(value: Evaluated, depth: number): Json {
  if (value === null || value === undefined) return null;
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
  if (typeof value !== "object") return value;
  if (depth <= 0) return UNEXPANDED;
  if (Array.isArray(value)) return value.map((item: InspectValue) => toJson(evaluate(item), depth - 1));
  const fields: [string, Json][] = [];
  for (const [name, field] of Object.entries(value)) {
    const child = evaluate(field);
    if (child !== undefined) fields.push([name, toJson(child, depth - 1)]);
  }
  return Object.fromEntries(fields);
}

/**
 * The plain JSON at `path` ("vmbus/channels/1"). `depth` is how many levels of nodes are expanded:
 * 1 gives the fields of the node at `path`, with its child nodes as `UNEXPANDED`.
 */
export function query(root: InspectValue, path = "", depth = Infinity): Json {
  let value = evaluate(root);
  let walked = "";
  for (const name of path.split("/").filter((part) => part !== "")) {
    const fields = typeof value === "object" && value !== null ? Object.entries(value) : [];
    value = evaluate(fields.find(([key]) => key === name)?.[1]);
    if (value === undefined) {
      const known = fields.slice(0, 24).map(([key]) => key);
      const hint = known.length > 0 ? `; it has ${known.join(", ")}` : "";
      throw new ConfigError(`inspect: ${walked || "/"} has no "${name}"${hint}`);
    }
    walked += `/${name}`;
  }
  return toJson(value, depth);
}
