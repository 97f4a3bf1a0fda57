// Reads the file of `--config`.
import { statSync } from "node:fs";
import { dirname } from "node:path";
import * as z from "zod";
import { check } from "../base/check.ts";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { flagValue, type Option, textName } from "../base/option.ts";
import { formatExactSize, MiB } from "../base/size.ts";
import { decodeText } from "../base/text.ts";
import { isUrl } from "../base/url.ts";
import { FILE_OPTIONS } from "../config/file-schema.ts";
import { diskConfig, type DiskInput, diskInputOf } from "../disk/input.ts";
import { checkPath } from "../host/guest-links.ts";
import { readWholeFile } from "../machine/file-loader.ts";
import { diskFrom, pathFrom } from "./paths.ts";

const MAX_SIZE = MiB;
/** The words by which the table of options calls a value that is a path. */
const PATH_VALUES = ["file", "layer", "folder"];

/** `JSON.parse` would keep only the last of two values, and say nothing. */
function refuseRepeatedKeys(json: string): void {
  const objects: Set<string>[] = [];
  for (const [token, key, colon] of json.matchAll(/("(?:[^"\\]|\\.)*")\s*(:)?|[{}]/g)) {
    if (token === "{") objects.push(new Set());
    else if (token === "}") objects.pop();
    else if (colon && objects.at(-1)!.has(key!)) throw new ConfigError(`${key} is given twice`);
    else if (colon) objects.at(-1)!.add(key!);
  }
}

function parseObject(text: string): object {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    const lineAt = (_: string, position: string): string => ` on line ${text.slice(0, Number(position)).split("\n").length}`;
    throw new ConfigError(`it is not JSON: ${errorMessage(error).replace(/(?: in JSON)? at position (\d+).*/, lineAt)}`);
  }
  if (typeof value !== "object" || !value || Array.isArray(value)) throw new ConfigError('it must hold an object, like { "memory": "1G" }');
  refuseRepeatedKeys(text);
  return value;
}

function optionNamed(key: string): Option {
  const option = FILE_OPTIONS.get(key);
  if (option) return option;
  const letters = (name: string): string => name.replace(/[^a-z\d]/gi, "").toLowerCase();
  const [meant] = [...FILE_OPTIONS].find(([name, each]) => [name, textName(name, each)].map(letters).includes(letters(key))) ?? [];
  throw new ConfigError(
    `there is no option "${key}"; ${meant ? `write "${meant}"` : `the options are ${[...FILE_OPTIONS.keys()].join(", ")}`}`,
  );
}

/** Gives a checked value as its flag would have it, with its paths changed by `move`. */
function asFlag(name: string, option: Option, value: unknown, move: (path: string) => string): unknown {
  if (Array.isArray(value)) return value.map((item) => asFlag(name, option, item, move));
  if (name === "disks") return diskFrom(diskInputOf(diskConfig(value as DiskInput)) as string, move);
  if (name === "shares" && typeof value === "object") {
    return { ...value, source: asFlag(name, option, (value as { source: string }).source, move) };
  }
  if (typeof value !== "string" || (name === "shares" && /^(mem|opfs):/.test(value))) return value;
  return PATH_VALUES.includes(flagValue(option) ?? "") ? move(value) : value;
}

function readOptions(text: string, move: (path: string) => string): Record<string, unknown> {
  const entries = Object.entries(parseObject(text)).filter(([key]) => key !== "$schema");
  return Object.fromEntries(
    entries.map(([name, given]: [string, unknown]) => {
      const option = optionNamed(name);
      // A number means what it means after the flag, so a memory of 1024 is in MiB.
      const value = name === "memory" && typeof given === "number" ? String(given) : given;
      const values = option.kind === "list" && typeof value === "string" ? [value] : value;
      check(z.object({ [name]: option.schema }), { [name]: values });
      return [name, asFlag(name, option, values, move)];
    }),
  );
}

/** Returns the file's options by their names in the API. Their relative paths now start from the working folder. */
export async function readConfigFile(path: string): Promise<Record<string, unknown>> {
  if (isUrl(path)) throw new ConfigError("a configuration can name your files, so it must be a file of this computer's, and not a URL");
  checkPath(path);
  const bytes = await readWholeFile(path);
  try {
    if (bytes.length > MAX_SIZE) throw new ConfigError(`a configuration may have ${formatExactSize(MAX_SIZE)}`);
    // A pipe is in no folder of the user's.
    const folder = path !== "/dev/stdin" && statSync(path).isFile() ? dirname(path) : ".";
    return readOptions(decodeText(bytes), (file) => (folder === "." ? file : pathFrom(folder, file)));
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${path}: ${error.message}`) : error;
  }
}
