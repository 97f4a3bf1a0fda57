import * as z from "zod";
import { locate } from "#locate";
import { explainEnding } from "../../base/endings.ts";
import { ConfigError } from "../../base/errors.ts";
import { VolumeOptions, VolumeSource } from "../../volume/options.ts";

export interface ShareOptions extends VolumeOptions {
  source: VolumeSource;
  /** The name by which the guest mounts the share. The default is "share" for the first, and then "share1" and so on. */
  tag?: string;
}

/** A string is spelled as on the command line: "DIR", "DIR,tag=src,ro", "mem:". */
export type ShareInput = string | FileSystemDirectoryHandle | ShareOptions;

export type ShareConfig = Required<ShareOptions>;

/** The limit exists because each share takes a pin of the I/O APIC. */
const MAX_SHARES = 8;
/** Names a folder that `tabvisor serve` holds for the page. A URL follows. */
export const SERVED = "served:";

const tag = z
  .string("must be a string")
  .regex(/^\w[\w.-]{0,35}$/, "must have 1 to 36 letters, digits, dots, dashes or underscores, and not begin with a dot or dash");
const Share = VolumeOptions.extend({ source: VolumeSource, tag: tag.optional() });

/** Whether what the guest writes to the share outlasts the machine. */
export function writesToFolder({ source, readOnly }: ShareConfig): boolean {
  return !readOnly && !(typeof source === "string" && source.startsWith("mem:"));
}

/** Returns a handler for a share that cannot be opened. It lists the real endings, if the source ends in one that does not exist. */
export function explainingEndings(source: VolumeSource): (error: unknown) => Promise<never> {
  return (error) => Promise.reject(explainEnding(error, source, ",ro ,rw ,tag=TAG ,uid=N ,gid=N ,fmask=MASK and ,dmask=MASK"));
}

/** The options are taken from the end, so that a folder's name can have commas. */
function parseSpelling(text: string): ShareOptions {
  const parts = text.split(",");
  const options: Record<string, unknown> = {};
  for (; parts.length > 1; parts.pop()) {
    const [, name, value] = /^(ro$|rw$|tag=|uid=|gid=|fmask=|dmask=)(.*)$/s.exec(parts.at(-1)!) ?? [];
    if (name === undefined || value === undefined) break;
    const number = (digits: RegExp, radix: number): number => (digits.test(value) ? Number.parseInt(value, radix) : NaN);
    if (name === "tag=") options.tag ??= value;
    else if (name === "ro" || name === "rw") options.readOnly ||= name === "ro";
    else if (name === "uid=" || name === "gid=") options[name.slice(0, -1)] ??= number(/^\d+$/, 10);
    else options[name === "fmask=" ? "fileMask" : "directoryMask"] ??= number(/^[0-7]+$/, 8);
  }
  return { ...options, source: parts.join(",") };
}

function defaultTag(index: number): string {
  return `share${index || ""}`;
}

/** The share at this index as a user would give it: spelled, unless it is a folder that only a handle leads to. */
export function shareInputOf(config: ShareConfig, index: number): ShareInput {
  const { source, tag, readOnly, uid, gid, fileMask, directoryMask } = config;
  if (typeof source !== "string") return config;
  const endings = [
    tag !== defaultTag(index) && `tag=${tag}`,
    readOnly && "ro",
    uid && `uid=${uid}`,
    gid && `gid=${gid}`,
    fileMask && `fmask=${fileMask.toString(8)}`,
    directoryMask && `dmask=${directoryMask.toString(8)}`,
  ];
  return [source, ...endings.filter(Boolean)].join(",");
}

/** Returns only the fields that the input itself gives. Nothing is checked, and no default is filled in. */
export function shareFields(input: unknown): unknown {
  if (typeof input === "string") return parseSpelling(input);
  return VolumeSource.safeParse(input).success ? { source: input } : input;
}

/** Checks shares, and fills in their defaults. It leaves their sources as they are spelled, so a worker can call it too. */
export function checkShares(inputs: readonly unknown[]): ShareConfig[] {
  if (inputs.length > MAX_SHARES) throw new ConfigError(`a machine has at most ${MAX_SHARES} shares`);
  const tags = new Set<string>();
  return inputs.map((input, index) => {
    const parsed = Share.safeParse(shareFields(input));
    if (!parsed.success) {
      const { path, message } = parsed.error.issues[0]!;
      throw new ConfigError(`share ${typeof input === "string" ? `"${input}"` : index}: ${[...path, message].join(" ")}`);
    }
    const { tag = defaultTag(index) } = parsed.data;
    if (tags.has(tag)) throw new ConfigError(`two shares have the tag "${tag}"`);
    tags.add(tag);
    return { ...parsed.data, tag };
  });
}

function locateShare(source: VolumeSource): VolumeSource {
  if (typeof source !== "string" || /^(mem|opfs):/.test(source)) return source;
  return source.startsWith(SERVED) ? SERVED + locate(source.slice(SERVED.length)) : locate(source);
}

/** Works like `checkShares`, and also turns each source into a location that means the same in every worker. */
export function parseShares(inputs: readonly unknown[]): ShareConfig[] {
  return checkShares(inputs).map((share) => ({ ...share, source: locateShare(share.source) }));
}
