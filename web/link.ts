// A machine's options as a URL's query, and as an element's attributes. The names are the command line's.
import { ConfigError } from "../src/base/errors.ts";
import { spelledAs, textName } from "../src/base/option.ts";
import { type MachineOptions, OPTIONS, parseOptions } from "../src/config/options.ts";
import { SERVED } from "../src/devices/shares/options.ts";

/** By the names that a link has for them. */
export const PARAMETERS = Object.fromEntries(
  spelledAs("link", OPTIONS).map(([name, option]) => [textName(name, option), { option: name as keyof MachineOptions, kind: option.kind }]),
);

/** A link that was typed without it is of version 1. */
const VERSION = { parameter: "v", current: "1" };
/** Names a snapshot, which then stands for all of the other parameters. */
export const RESTORE = "restore";
/** Stands in a link for a file that is on its author's computer. */
const LOCAL = "local";

export function isMachineParameter(name: string): boolean {
  return name === VERSION.parameter || Object.hasOwn(PARAMETERS, name);
}

/** Undefined if no parameter describes a machine. The values are not checked. */
export function readParameters(query: URLSearchParams): MachineOptions | undefined {
  const entries = Object.entries(PARAMETERS).flatMap(([name, { option, kind }]): [string, unknown][] => {
    const values = query.getAll(name);
    const last = values.at(-1);
    if (last === undefined) return [];
    if (kind === "switch") return [[option, last !== "false" && last !== "0"]];
    return [[option, kind === "list" ? values : kind === "number" ? Number(last) : last]];
  });
  return entries.length > 0 ? (Object.fromEntries(entries) as MachineOptions) : undefined;
}

/** The machine that a link describes, if any. A link that cannot work is a `ConfigError`. */
export function readLink(query: URLSearchParams): MachineOptions | undefined {
  const version = query.get(VERSION.parameter) ?? "1";
  if (version !== VERSION.current)
    throw new ConfigError(`it is a link of version ${version}, and this page reads version ${VERSION.current}`);
  if (query.has(LOCAL)) {
    throw new ConfigError(`it needs files that a link cannot carry (${query.getAll(LOCAL).join(", ")}); choose them under Machine`);
  }
  const options = readParameters(query);
  if (options && parseOptions(options).settings.disks.some(({ rebase }) => rebase)) {
    throw new ConfigError("a link cannot move a layer to another base: give ,rebase under Machine");
  }
  return options;
}

/** Replaces the machine in `query`, and leaves its other parameters. */
export function writeLink(query: URLSearchParams, options: MachineOptions): void {
  for (const name of [VERSION.parameter, LOCAL, RESTORE, ...Object.keys(PARAMETERS)]) query.delete(name);
  for (const [name, { option }] of Object.entries(PARAMETERS)) {
    for (const value of [options[option]].flat() as unknown[]) {
      if (value === undefined || value === false) continue;
      query.set(VERSION.parameter, VERSION.current);
      if (typeof value !== "object" || value instanceof URL) query.append(name, String(value));
      else query.append(LOCAL, value instanceof File ? value.name : name);
    }
  }
}

function stringsIn(value: unknown): string[] {
  if (typeof value === "string") return [value];
  return typeof value === "object" && value !== null && !ArrayBuffer.isView(value) ? Object.values(value).flatMap(stringsIn) : [];
}

/** The URLs that a machine would load from other origins. It looks everywhere, so that no option is forgotten. */
export function foreignUrls(options: MachineOptions): string[] {
  const { boot, settings } = parseOptions(options);
  const urls = stringsIn({ ...boot, ...settings, cmdline: undefined, keep: undefined, nvram: undefined })
    .map((text) => (text.startsWith(SERVED) ? text.slice(SERVED.length) : text))
    .filter((text) => URL.canParse(text) && !/^(mem|opfs):/.test(text));
  return [...new Set(urls.filter((url) => new URL(url).origin !== location.origin))];
}
