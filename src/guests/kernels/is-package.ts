import { withoutSecrets } from "../../base/url.ts";
import type { ImageFile } from "../../disk/spec.ts";

export const AR_MAGIC = "!<arch>\n";

export function hasPackageMagic(bytes: Uint8Array): boolean {
  return String.fromCharCode(...bytes.subarray(0, AR_MAGIC.length)) === AR_MAGIC;
}

/** Whether a file is a Debian package, as far as can be told without reading it. */
export function isPackage(file: ImageFile | URL): boolean {
  if (file instanceof Uint8Array) return hasPackageMagic(file);
  const name = file instanceof Blob ? ("name" in file ? String(file.name) : "") : withoutSecrets(String(file));
  return /\.deb$/i.test(name);
}
