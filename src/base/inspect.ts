import { ConfigError, errorMessage } from "./errors.ts";

/**
 * What `inspect()` returns: a plain nested object, built without side effects. A field is renamed by its key,
 * a child is flattened by spreading it, and an array is a list by index.
 */
export interface InspectNode {
  readonly [name: string]: InspectValue;
}

/** An object that a parent can list as a field. Its `inspect()` is called only when a query reaches it. */
export interface Inspectable {
  inspect(): InspectValue;
}

/** A field that is `undefined` is left out. A function is called only when a query reaches it. */
export type InspectValue =
  | string
  | number
  | bigint
  | boolean
  | null
  | undefined
  | Inspectable
  | Mutable
  | Elsewhere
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
export function byKey<Value extends InspectValue>(entries: Iterable<readonly [string | number, Value]>): Record<string, Value> {
  return Object.fromEntries(entries);
}

/** One variant of a union, as its name with its fields below. `{ kind, ...fields }` is the flat form. */
export function tagged(variant: string, fields: InspectValue): InspectNode {
  return { [variant]: fields };
}

export type Scalar = string | number | boolean;

/** A field that `update` can change. It shows as its value. */
export class Mutable<Shown extends Scalar = Scalar> {
  readonly get: () => Shown;
  /** Takes the new value as text. If the text is not valid, it throws a `ConfigError` that says which values are. */
  readonly set: (text: string) => void;
  readonly choices: readonly string[] | undefined;

  constructor(get: () => Shown, set: (text: string) => void, choices?: readonly string[]) {
    this.get = get;
    this.set = set;
    this.choices = choices;
  }

  static choice<T extends string>(choices: readonly T[], get: () => T, set: (value: T) => void): Mutable<T> {
    const parse = (text: string): void => {
      const choice = choices.find((each) => each === text);
      if (choice === undefined) throw new ConfigError(`must be one of ${choices.join(", ")}`);
      set(choice);
    };
    return new Mutable(get, parse, choices);
  }

  static flag(get: () => boolean, set: (value: boolean) => void): Mutable<boolean> {
    const text = Mutable.choice(
      ["false", "true"],
      () => `${get()}`,
      (value) => set(value === "true"),
    );
    return new Mutable(get, text.set, text.choices);
  }

  /** A whole number, which may be given in decimal, in hexadecimal after 0x, or in binary after 0b. */
  static integer(min: number, max: number, get: () => number, set: (value: number) => void): Mutable<number> {
    return new Mutable(get, (text) => {
      const value = /^(-?\d+|0x[\da-f]+|0b[01]+)$/i.test(text) ? Number(text) : Number.NaN;
      if (!(value >= min && value <= max)) throw new ConfigError(`must be a whole number from ${min} to ${max}`);
      set(value);
    });
  }
}

export interface QueryOptions {
  /** How many levels of nodes to expand. Deeper ones show as "…". */
  depth?: number;
  /** How long to wait for a worker, in milliseconds. The node of a worker that is late shows as `{ unresolved: reason }`. */
  timeout?: number;
  /** Shows each field that can be updated as `{ mutable: true, value, choices? }`. */
  markMutable?: boolean;
}

/** How a tree is reached from another thread. Its worker answers with `queryAcross` and `updateAcross`. */
export interface InspectLink {
  query(path: string, options: QueryOptions): Promise<Json>;
  update(path: string, value: Scalar): Promise<Scalar>;
}

/** A node that another worker holds. `Node` is the type of that worker's tree. */
export class Elsewhere<Node = unknown> {
  /** This is never set. It only carries the type. */
  declare readonly node?: Node;
  readonly link: InspectLink;

  constructor(link: InspectLink) {
    this.link = link;
  }
}

/** Counts events by kind. A kind must never come from the guest, or the guest could make the set grow without limit. */
export class Counters implements Inspectable {
  readonly #counts = new Map<string, number>();

  increment(kind: string, amount = 1): void {
    this.#counts.set(kind, this.get(kind) + amount);
  }

  get total(): number {
    return [...this.#counts.values()].reduce((sum, count) => sum + count, 0);
  }

  get(kind: string): number {
    return this.#counts.get(kind) ?? 0;
  }

  inspect(): InspectNode {
    return byKey(this.#counts);
  }
}

type Evaluated = Exclude<InspectValue, Inspectable | (() => InspectValue)>;

const DEFAULT_TIMEOUT_MS = 2000;
/** A worker waits a little less long for its own workers, so that it can still answer and name the one that is stuck. */
const NESTED_TIMEOUT_SHARE = 0.75;

function isInspectable(value: InspectValue): value is Inspectable {
  return typeof value === "object" && value !== null && "inspect" in value && typeof value.inspect === "function";
}

/**
 * Resolves functions and `inspect()` methods to a value. An exception becomes an `error` field, so that one broken part does not hide the
 * rest of the tree.
 */
function evaluate(value: InspectValue): Evaluated {
  try {
    if (typeof value === "function") return evaluate(value());
    return isInspectable(value) ? evaluate(value.inspect()) : value;
  } catch (error) {
    return { error: errorMessage(error) };
  }
}

/** Makes JSON of a tree. What other workers hold is filled in when they answer. */
class Renderer {
  readonly answers: Promise<unknown>[] = [];
  readonly #options: QueryOptions;
  readonly #waits: boolean;

  constructor(options: QueryOptions, waits: boolean) {
    this.#options = options;
    this.#waits = waits;
  }

  render(value: Evaluated, depth: number): Json {
    if (value === null || value === undefined) return null;
    if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
    if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
    if (typeof value !== "object") return value;
    if (value instanceof Mutable) {
      const { get, choices } = value;
      return this.#options.markMutable ? { mutable: true, value: get(), ...(choices && { choices: [...choices] }) } : get();
    }
    if (depth <= 0) return UNEXPANDED;
    if (value instanceof Elsewhere) return this.#ask(value, depth);
    if (Array.isArray(value)) return value.map((item: InspectValue) => this.render(evaluate(item), depth - 1));
    const fields: [string, Json][] = [];
    for (const [name, field] of Object.entries(value)) {
      const child = evaluate(field);
      if (child !== undefined) fields.push([name, this.render(child, depth - 1)]);
    }
    return Object.fromEntries(fields);
  }

  #ask({ link }: Elsewhere, depth: number): Json {
    if (!this.#waits) return { unresolved: "it is in another worker" };
    const node = {};
    const answer = ask(link, "", { ...this.#options, depth }).catch((error: unknown) => ({ unresolved: errorMessage(error) }));
    this.answers.push(answer.then((fields) => Object.assign(node, fields)));
    return node;
  }
}

async function within<T>(timeout: number, answer: Promise<T>, late: (reason: string) => T): Promise<T> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const timedOut = new Promise((resolve) => (timer = setTimeout(resolve, timeout)));
  try {
    return await Promise.race([answer, timedOut.then(() => late(`its worker did not answer in ${Math.round(timeout)} ms`))]);
  } finally {
    clearTimeout(timer);
  }
}

function ask(link: InspectLink, path: string, { timeout = DEFAULT_TIMEOUT_MS, ...options }: QueryOptions): Promise<Json> {
  const answer = link.query(path, { ...options, timeout: timeout * NESTED_TIMEOUT_SHARE });
  return within(timeout, answer, (reason) => ({ unresolved: reason }));
}

/** Follows a path as far as this thread holds it. `rest` is what remains for another worker. */
function walk(root: InspectValue, path: string): { value: Evaluated; rest: string } {
  const names = path.split("/").filter((part) => part !== "");
  let value = evaluate(root);
  for (const [index, name] of names.entries()) {
    if (value instanceof Elsewhere) return { value, rest: names.slice(index).join("/") };
    const fields = typeof value === "object" && value !== null && !(value instanceof Mutable) ? Object.entries(value) : [];
    value = evaluate(fields.find(([key]) => key === name)?.[1]);
    if (value === undefined) {
      const known = fields.slice(0, 24).map(([key]) => key);
      const hint = known.length > 0 ? `; it has ${known.join(", ")}` : "";
      throw new ConfigError(`inspect: /${names.slice(0, index).join("/")} has no "${name}"${hint}`);
    }
  }
  return { value, rest: "" };
}

/**
 * The plain JSON at `path` ("vmbus/channels/1"), from this thread alone. `depth` is how many levels of nodes are
 * expanded: 1 gives the fields of the node at `path`, with its child nodes as `UNEXPANDED`.
 */
export function query(root: InspectValue, path = "", depth = Infinity): Json {
  return new Renderer({}, false).render(walk(root, path).value, depth);
}

/** Like `query`, and it asks other workers for their nodes. */
export async function queryAcross(root: InspectValue, path: string, options: QueryOptions = {}): Promise<Json> {
  const { value, rest } = walk(root, path);
  if (value instanceof Elsewhere) return ask(value.link, rest, options);
  const renderer = new Renderer(options, true);
  const json = renderer.render(value, options.depth ?? Infinity);
  await Promise.all(renderer.answers);
  return json;
}

/** Changes the mutable field at `path`, and gives its new value. */
export async function updateAcross(root: InspectValue, path: string, newValue: Scalar): Promise<Scalar> {
  const { value, rest } = walk(root, path);
  if (value instanceof Elsewhere) {
    return within(DEFAULT_TIMEOUT_MS, value.link.update(rest, newValue), (reason) => {
      throw new Error(`${path} may not have changed: ${reason}`);
    });
  }
  if (!(value instanceof Mutable)) throw new ConfigError(`${path || "/"} is not a field that can be changed`);
  try {
    value.set(String(newValue).trim());
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${path} ${error.message}`) : error;
  }
  return value.get();
}
