import { host } from "#host";
import type { VolumeSource } from "../volume/open.ts";
import { checkShares, SERVED, type ShareConfig } from "../devices/shares/options.ts";

export function locateShare(source: VolumeSource): VolumeSource {
  if (typeof source !== "string" || /^(mem|opfs):/.test(source)) return source;
  return source.startsWith(SERVED) ? SERVED + host.locate(source.slice(SERVED.length)) : host.locate(source);
}

export function parseShares(inputs: readonly unknown[]): ShareConfig[] {
  return checkShares(inputs).map((share) => ({ ...share, source: locateShare(share.source) }));
}
