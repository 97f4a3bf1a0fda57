// A machine's options as a URL's query, and as an element's attributes. The names are the command line's.
import { ConfigError } from "../src/base/errors.ts";
import { type MachineOptions, parseOptions } from "../src/config/options.ts";
import { SERVED } from "../src/devices/shares/options.ts";

interface Parameter {
  option: keyof MachineOptions;
  kind: "text" | "list" | "flag";
}

export const PARAMETERS: Readonly<Record<string, Parameter>> = {
  guest: { option: "guest", kind: "text" },
  kernel: { option: "kernel", kind: "text" },
  initrd: { option: "initrd", kind: "text" },
  igvm: { option: "igvm", kind: "text" },
  "igvm-base": { option: "igvmBase", kind: "text" },
  uefi: { option: "uefi", kind: "flag" },
  nvram: { option: "nvram", kind: "text" },
  "nvram-from": { option: "nvramFrom", kind: "text" },
  "secure-boot": { option: "secureBoot", kind: "flag" },
  cmdline: { option: "cmdline", kind: "text" },
  memory: { option: "memory", kind: "text" },
  disk: { option: "disks", kind: "list" },
  share: { option: "shares", kind: "list" },
  keep: { option: "keep", kind: "text" },
  cpu: { option: "cpu", kind: "text" },
  paravisor: { option: "paravisor", kind: "flag" },
  trace: { option: "trace", kind: "flag" },
};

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
  const entries = Object.entries(PARAMETERS).flatMap(([name, { option, kind }]) => {
    const values = query.getAll(name);
    const last = values.at(-1);
    if (last === undefined) return [];
    return [[option, kind === "list" ? values : kind === "flag" ? last !== "false" && last !== "0" : last]];
  });
  return entries.length > 0 ? (Object.fromEntries(entries) as MachineOptions) : undefined;
}

/** The machine that a link describes, if any. A link that cannot work is a `ConfigError`. */
export function readLink(query: URLSearchParams): MachineOptions | undefined {
  const version = query.get(VERSION.parameter) ?? "1";
  if (version !== VERSION.current) throw new ConfigError(`it is a link of version ${version}, and this page reads version ${VERSION.current}`);
  if (query.has(LOCAL)) {
    throw new ConfigError(`it needs files that a link cannot carry (${query.getAll(LOCAL).join(", ")}); choose them under Machine`);
  }
  const options = readParameters(query);
  if (options && parseOptions(options).disks.some(({ rebase }) => rebase)) {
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
  const urls = stringsIn({ ...parseOptions(options), cmdline: undefined, keep: undefined, uefi: undefined })
    .map((text) => (text.startsWith(SERVED) ? text.slice(SERVED.length) : text))
    .filter((text) => URL.canParse(text) && !/^(mem|opfs):/.test(text));
  return [...new Set(urls.filter((url) => new URL(url).origin !== location.origin))];
}
