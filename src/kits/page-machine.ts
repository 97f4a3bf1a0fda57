// A test's hold on the machine in a page.
import type { Page } from "@playwright/test";
import { ConfigError } from "../base/errors.ts";
import { type Halt, HaltError } from "../base/halt.ts";
import type { Machine } from "../machine/machine.ts";

/** These take or give something that cannot leave the page. Reach them with `page.evaluate`. */
type PageOnly = "onStateChange" | "onData" | "spawn" | "vsock" | "connect" | "migrate" | typeof Symbol.asyncDispose;

type Remote<T> = {
  readonly [Name in Exclude<keyof T, PageOnly>]: T[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : Name extends "config"
      ? PromiseLike<T[Name]>
      : T[Name] extends object
        ? Remote<T[Name]>
        : PromiseLike<T[Name]>;
};

/** A `Machine` whose properties, such as `state` and `console.text`, are awaited too. */
export type PageMachine = Remote<Machine>;

/** How a value that Playwright cannot carry travels. */
type Parcel =
  | { parcel: "bytes"; base64: string; as: "bytes" | "blob"; name?: string; type?: string }
  | { parcel: "response"; base64: string; init: ResponseInit }
  | { parcel: "signal"; id: number }
  | { parcel: "match"; items: string[]; index: number; groups?: Record<string, string> }
  | { parcel: "error"; name: string; message: string; halt?: Halt };

interface Call {
  path: string[];
  /** Undefined to read a property. */
  args?: unknown[];
}

interface PageGlobals {
  tabvisor?: Machine;
  tabvisorSignals?: Map<number, AbortController>;
}

/** Runs in the page, so it can use nothing from this file. */
async function callInPage({ path, args }: Call): Promise<unknown> {
  const globals = globalThis as PageGlobals;
  const unpack = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(unpack);
    if (typeof value !== "object" || value === null || Object.getPrototypeOf(value) !== Object.prototype) return value;
    const parcel = value as Parcel;
    if (parcel.parcel === "signal") {
      const controller = new AbortController();
      (globals.tabvisorSignals ??= new Map()).set(parcel.id, controller);
      return controller.signal;
    }
    if (parcel.parcel !== "bytes") return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, unpack(field)]));
    const bytes = Uint8Array.from(atob(parcel.base64), (character) => character.charCodeAt(0));
    return parcel.as === "bytes" ? bytes : new File([bytes], parcel.name ?? "blob", { type: parcel.type });
  };
  const toBase64 = (blob: Blob): Promise<string> =>
    new Promise((resolve, reject) => {
      const reader = new FileReader();
      reader.onload = () => resolve(String(reader.result).split("base64,")[1] ?? "");
      reader.onerror = () => reject(reader.error);
      reader.readAsDataURL(blob);
    });
  try {
    if (!globals.tabvisor) throw new Error("the page has no machine");
    const holder = path.slice(0, -1).reduce((object, name) => Reflect.get(object, name) as object, globals.tabvisor as object);
    const member: unknown = Reflect.get(holder, path.at(-1)!);
    if (args && typeof member !== "function") throw new TypeError(`vm.${path.join(".")} is not a function`);
    const result: unknown = args ? await Reflect.apply(member as () => unknown, holder, args.map(unpack)) : member;
    if (result instanceof Blob) return { parcel: "bytes", as: "blob", type: result.type, base64: await toBase64(result) };
    if (result instanceof Response) {
      const init = { status: result.status, statusText: result.statusText, headers: [...result.headers] };
      return { parcel: "response", init, base64: await toBase64(await result.blob()) };
    }
    if (result instanceof Uint8Array) return { parcel: "bytes", as: "bytes", base64: await toBase64(new Blob([result.slice()])) };
    if (!Array.isArray(result) || !("index" in result)) return result;
    const { index, groups } = result as RegExpExecArray;
    return { parcel: "match", items: [...result], index, groups: groups && { ...groups } };
  } catch (error) {
    const { name = "Error", message = String(error), halt } = error as HaltError;
    return { parcel: "error", name, message, halt };
  }
}

let lastSignal = 0;

async function pack(value: unknown, signals: Map<number, AbortSignal>): Promise<unknown> {
  if (value instanceof AbortSignal) {
    value.throwIfAborted();
    signals.set(++lastSignal, value);
    return { parcel: "signal", id: lastSignal };
  }
  if (value instanceof Uint8Array) return { parcel: "bytes", as: "bytes", base64: Buffer.from(value).toString("base64") };
  if (value instanceof Blob) {
    const base64 = Buffer.from(await value.arrayBuffer()).toString("base64");
    return { parcel: "bytes", as: "blob", base64, type: value.type, name: (value as File).name };
  }
  if (Array.isArray(value)) return Promise.all(value.map((item) => pack(item, signals)));
  if (typeof value !== "object" || value === null || Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(await Promise.all(Object.entries(value).map(async ([key, field]) => [key, await pack(field, signals)])));
}

function unpack(value: unknown): unknown {
  const parcel = value as Parcel | undefined;
  switch (parcel?.parcel) {
    case "bytes": {
      const bytes = new Uint8Array(Buffer.from(parcel.base64, "base64"));
      return parcel.as === "bytes" ? bytes : new Blob([bytes], { type: parcel.type });
    }
    case "response":
      return new Response(parcel.base64 ? Buffer.from(parcel.base64, "base64") : null, parcel.init);
    case "match":
      return Object.assign(parcel.items, { index: parcel.index, groups: parcel.groups });
    case "error":
      if (parcel.halt) throw new HaltError(parcel.halt);
      throw parcel.name === "ConfigError"
        ? new ConfigError(parcel.message)
        : Object.assign(new Error(parcel.message), { name: parcel.name });
    default:
      return value;
  }
}

export function pageMachine(page: Page): PageMachine {
  /** Calls reach the page in the order in which they were made, whether or not they were awaited. */
  let lastPacked: Promise<unknown> = Promise.resolve();

  const call = async (path: string[], given?: unknown[]): Promise<unknown> => {
    const signals = new Map<number, AbortSignal>();
    const packed = lastPacked.then(() => pack(given, signals));
    lastPacked = packed.catch(() => undefined);
    const answer = page.evaluate(callInPage, { path, args: (await packed) as unknown[] | undefined });
    const listening = new AbortController();
    const aborted = new Promise((_, reject) => {
      for (const [id, signal] of signals) {
        const abort = (): void => {
          reject(signal.reason);
          page.evaluate((key) => (globalThis as PageGlobals).tabvisorSignals?.get(key)?.abort(), id).catch(() => undefined);
        };
        if (signal.aborted) abort();
        signal.addEventListener("abort", abort, { signal: listening.signal });
      }
    });
    return unpack(await Promise.race([answer, aborted]).finally(() => listening.abort()));
  };

  // Every path is forwarded, so that whatever `Machine` gains is here too.
  const at = (path: string[]): unknown =>
    new Proxy(path.length === 0 ? {} : () => undefined, {
      apply: (_, __, args: unknown[]) => call(path, args),
      get(_, name) {
        if (typeof name === "symbol" || (name === "then" && path.length === 0)) return undefined;
        if (name !== "then") return at([...path, name]);
        return (...handlers: Parameters<Promise<unknown>["then"]>) => call(path).then(...handlers);
      },
    });
  return at([]) as PageMachine;
}
