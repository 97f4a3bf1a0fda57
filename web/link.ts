// A machine's options as a URL's query, and as an element's attributes. The names are the command line's.
import { ConfigError } from "../src/base/errors.ts";
import { spelledAs, textName } from "../src/base/option.ts";
import { type MachineOptions, OPTIONS, parseOptions } from "../src/config/options.ts";
import { optionsOf } from "../src/config/present-options.ts";
import { SERVED } from "../src/devices/shares/options.ts";
import { imageFileOf, parseDisk } from "../src/disk/spec.ts";
import type { DiskInput } from "../src/index.ts";
import { splitDemo } from "./demos.ts";
import { filesIn, MissingFile } from "./local-files.ts";
import { videoOf } from "./screen/default.ts";

/** By the names that a link has for them. */
export const PARAMETERS = Object.fromEntries(
  spelledAs("link", OPTIONS).map(([name, option]) => [textName(name, option), { ...option, option: name as keyof MachineOptions }]),
);

/** A built guest always has a folder to drop files into. */
export const DEFAULT_SHARES = ["mem:"];
/** A link that was typed without it is of version 1. */
const VERSION = { parameter: "v", current: "1" };
/** Names a snapshot, which then stands for all of the other parameters. */
export const RESTORE = "restore";
/** Names a file or a folder that is on the computer of the link's author. Other parameters may refer to it by that name. */
export const LOCAL = "local";
/** Names a demo, and stands for its disks. */
export const DEMO = "demo";
export const TOUR = "tour";
export const SCENE = "scene";

export function isMachineParameter(name: string): boolean {
  return name === VERSION.parameter || Object.hasOwn(PARAMETERS, name);
}

function isOfMachine(name: string): boolean {
  return isMachineParameter(name) || [LOCAL, RESTORE, DEMO].includes(name);
}

/** The part of a query that says which machine runs. */
export function machinePart(search: string): string {
  return String(new URLSearchParams([...new URLSearchParams(search)].filter(([name]) => isOfMachine(name))));
}

/** A switch that has no value is on. So is one that repeats its name, as an attribute may. */
export function readSwitch(name: string, value: string): boolean {
  const word = value.trim().toLowerCase();
  if (["", "1", "true", "yes", "on", name].includes(word)) return true;
  if (["0", "false", "no", "off"].includes(word)) return false;
  throw new ConfigError(`${name} must be 1 or 0, not "${value}"`);
}

/** Undefined if no parameter describes a machine. Only the values of switches are checked. */
export function readParameters(query: URLSearchParams): MachineOptions | undefined {
  const entries = Object.entries(PARAMETERS).flatMap(([name, { option, kind, optionalValue }]): [string, unknown][] => {
    const values = query.getAll(name);
    const last = values.at(-1);
    if (last === undefined) return [];
    if (optionalValue && /\d\D/.test(last.trim())) return [[option, last]];
    if (kind === "switch") return [[option, readSwitch(name, last)]];
    return [[option, kind === "list" ? values : kind === "number" ? Number(last) : last]];
  });
  return entries.length > 0 ? (Object.fromEntries(entries) as MachineOptions) : undefined;
}

/** A disk's local parents are spelled as `,parent=NAME`. */
function withMissingImages(disk: DiskInput, local: readonly string[]): DiskInput {
  const { source, files = [] } = parseDisk(disk as string);
  const names = local.filter((name) => name === imageFileOf(source) || files.includes(name));
  const bare = names.reduce((text, name) => text.replace(`,parent=${name}`, ""), disk as string);
  return names.length === 0 ? disk : { disk: bare, files: names.map((name) => new MissingFile(name)) };
}

/** The machine that a link describes, if any, with a `MissingFile` for each local file. A link that cannot work is a `ConfigError`. */
export function readLink(query: URLSearchParams): MachineOptions | undefined {
  const version = query.get(VERSION.parameter) ?? "1";
  if (version !== VERSION.current)
    throw new ConfigError(`it is a link of version ${version}, and this page reads version ${VERSION.current}`);
  const options = readParameters(query);
  if (!options) return undefined;
  if (parseOptions(options).settings.disks.some(({ rebase }) => rebase)) {
    throw new ConfigError("a link cannot move a layer to another base: give ,rebase under Machine");
  }
  const local = query.getAll(LOCAL);
  const missing = Object.values(PARAMETERS).flatMap(({ option, value: what }) => {
    const name = local.find((each) => what === "file" && each === options[option]);
    return name === undefined || option === "nvram" ? [] : [[option, new MissingFile(name)]];
  });
  const disks = options.disks?.map((disk) => withMissingImages(disk, local));
  return { ...options, ...(Object.fromEntries(missing) as MachineOptions), ...(disks && { disks }) };
}

/** The text that stands for a value, or undefined if a link has none. */
function spell(value: unknown, base: string): string | undefined {
  if (value instanceof File) return value.name;
  if (typeof value !== "object" || value instanceof URL) return base ? String(value).replaceAll(base, "") : String(value);
  if (value === null || !("disk" in value)) return undefined;
  const disk = spell(value.disk, base);
  const parents = filesIn(value).filter(({ name }) => name !== imageFileOf(parseDisk(disk!).source));
  return disk + parents.map(({ name }) => `,parent=${name}`).join("");
}

/** Replaces the machine in `query`, and leaves its other parameters. URLs that begin with `base` become relative. */
export function writeLink(query: URLSearchParams, machine: MachineOptions, base = ""): void {
  const { demo, rest: options } = splitDemo(machine);
  for (const name of [...query.keys()].filter(isOfMachine)) query.delete(name);
  const { boot, settings } = parseOptions({});
  const defaults = { ...optionsOf(boot, settings), guest: undefined, shares: options.guest && DEFAULT_SHARES };
  const pairs = Object.entries(PARAMETERS).flatMap(([name, { option }]) => {
    const given = options[option];
    // Without this, the page would give some machines a screen.
    if (option === "video" && given === false && videoOf({ ...machine, video: undefined })) return [[name, "0"] as const];
    const isDefault = given === undefined || given === false || JSON.stringify(given) === JSON.stringify(defaults[option]);
    return (isDefault ? [] : [given].flat()).map((value: unknown) => [name, spell(value, option === "cmdline" ? "" : base)] as const);
  });
  const folders = (options.shares ?? []).flatMap((share) => (typeof share === "object" && "source" in share ? share.source : []));
  const local = new Set([...filesIn(options), ...folders].map((file) => (typeof file === "string" ? file : file.name)));
  if (pairs.length > 0) query.set(VERSION.parameter, VERSION.current);
  if (demo) query.set(DEMO, demo);
  for (const [name, text] of pairs) if (text !== undefined) query.append(name, text);
  for (const name of local) query.append(LOCAL, name);
}

function stringsIn(value: unknown): string[] {
  if (typeof value === "string") return [value];
  return typeof value === "object" && value !== null && !ArrayBuffer.isView(value) ? Object.values(value).flatMap(stringsIn) : [];
}

/** The URLs that a machine would load from other origins. It looks everywhere, so that no option is forgotten. A NIC is asked about apart. */
export function foreignUrls(options: MachineOptions): string[] {
  const { boot, settings } = parseOptions(options);
  const urls = stringsIn({ ...boot, ...settings, cmdline: undefined, keep: undefined, nvram: undefined, net: undefined })
    .map((text) => (text.startsWith(SERVED) ? text.slice(SERVED.length) : text))
    .filter((text) => URL.canParse(text) && !/^(mem|opfs):/.test(text));
  return [...new Set(urls.filter((url) => new URL(url).origin !== location.origin))];
}
