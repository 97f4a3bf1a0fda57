// A Debian package is an ar archive, which holds its files as data.tar with some compression.
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { concatBytes, u32 } from "../../base/wire.ts";
import type { StoredFile } from "../../host/host.ts";
import { decompress } from "./decompress.ts";
import { type Files, partOf, textOf } from "./files.ts";
import { AR_MAGIC, hasPackageMagic } from "./is-package.ts";
import { listTar, type TarFile } from "./tar.ts";

const AR_HEADER_SIZE = 60;

/** The tar archive of a package's files. */
export async function packageData(deb: Uint8Array, name: string): Promise<Uint8Array> {
  if (!hasPackageMagic(deb)) throw new ConfigError(`${name} is not a Debian package`);
  for (let at = AR_MAGIC.length; at + AR_HEADER_SIZE <= deb.length;) {
    const header = String.fromCharCode(...deb.subarray(at, at + AR_HEADER_SIZE));
    const start = at + AR_HEADER_SIZE;
    const end = start + Number(/^\d+/.exec(header.slice(48, 58)));
    if (end > deb.length) throw new ConfigError(`${name} is truncated: it has ${deb.length} bytes, and needs at least ${end}`);
    const member = /^data\.tar(\.(gz|xz|zst|lzma|bz2))?(?=[/ ])/.exec(header)?.[0];
    if (member) {
      return decompress(member, deb.subarray(start, end)).catch((error: unknown) => {
        throw new ConfigError(`${name} is damaged: its ${member} does not unpack: ${errorMessage(error)}`, { cause: error });
      });
    }
    at = end + (end % 2);
  }
  throw new ConfigError(`${name} is not a whole Debian package: it has no data.tar in a compression that dpkg knows`);
}

/** Unpacks a package into parts which, once joined, `packageFiles` can open without reading them all: a list, and then the archive. */
export async function unpackPackage(deb: Uint8Array, name: string): Promise<Uint8Array[]> {
  const tar = await packageData(deb, name);
  let entries: TarFile[];
  try {
    entries = listTar(tar);
  } catch (error) {
    throw new ConfigError(`${name} is damaged: its data is not a whole tar archive`, { cause: error });
  }
  const list = new TextEncoder().encode(JSON.stringify(entries));
  const head = concatBytes([new Uint8Array(u32.size), list]);
  u32.set(head, 0, list.length, true);
  return [head, tar];
}

export async function packageFiles(unpacked: StoredFile): Promise<Files> {
  const length = u32.get(await unpacked.read(0, u32.size), 0, true);
  const entries = JSON.parse((await textOf(partOf(unpacked, u32.size, length)))!) as TarFile[];
  return new Map(entries.map(([path, offset, size]) => [path, partOf(unpacked, u32.size + length + offset, size)]));
}
