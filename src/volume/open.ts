import { openFolder } from "#folders";
import { ConfigError } from "../base/errors.ts";
import { GiB, parseSize } from "../base/size.ts";
import { MemoryStore } from "./memory-store.ts";
import { VolumeOptions, VolumeSource } from "./options.ts";
import type { Defaults, Store } from "./store.ts";
import { LocalVolume, type Volume } from "./volume.ts";

const DEFAULT_MEMORY_SIZE = 1 * GiB;

export async function openStore(source: VolumeSource, defaults: Defaults, takeOver = false): Promise<Store> {
  const size = typeof source === "string" ? /^mem:(.*)$/s.exec(source)?.[1] : undefined;
  if (size === undefined) return openFolder(source, defaults, takeOver);
  return new MemoryStore(size ? parseSize(size) : DEFAULT_MEMORY_SIZE, defaults);
}

/** A source or option that cannot be used rejects with a `ConfigError`. */
export async function openVolume(source: VolumeSource, options: VolumeOptions = {}): Promise<Volume> {
  const parsed = VolumeOptions.extend({ source: VolumeSource }).safeParse({ ...options, source });
  if (!parsed.success) {
    const { path, message } = parsed.error.issues[0]!;
    throw new ConfigError(`cannot open the volume: ${[...path, message].join(" ")}`);
  }
  return new LocalVolume(await openStore(source, parsed.data), parsed.data);
}
