// The file NAME.base-boot beside a kept root. It says which build the layer was made on, and holds what boots that build:
//
//   preamble | the build, as JSON | kernel | initrd
//
// The preamble is written last, so a file that has one is whole.

import { workerHost } from "#worker-host";
import { ConfigError } from "../../base/errors.ts";
import { KiB } from "../../base/size.ts";
import { ascii, struct, u32 } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../../disk/byte-source.ts";
import { bootCopyOf } from "../../disk/layers/layer-format.ts";
import { KnownBuild } from "../../guests/manifest.ts";
import { type BuildCopy, type KernelFiles, MAX_COPIED_SIZE } from "../../guests/build.ts";
import { closing } from "./root-image.ts";

const SIGNATURE = "tabvisor boot\n";
const VERSION = 1;
const MAX_JSON_SIZE = 64 * KiB;

const Preamble = struct("boot copy", { signature: ascii(16), version: u32, length: u32 });

export interface BootCopy {
  build: KnownBuild;
  read: BuildCopy;
}

function parseBuild(json: Uint8Array): KnownBuild | undefined {
  try {
    return KnownBuild.parse(JSON.parse(new TextDecoder().decode(json)));
  } catch {
    return undefined;
  }
}

async function readHead(file: ByteSource, layer: string): Promise<BootCopy | undefined> {
  if (file.size < Preamble.size) return undefined;
  const { signature, version, length } = Preamble.read(await readBytes(file, 0, Preamble.size));
  if (signature !== SIGNATURE) return undefined;
  if (version > VERSION) throw new ConfigError(`${file.name} has version ${version}, and needs a newer tabvisor`);
  const start = Preamble.size + length;
  const build = length <= MAX_JSON_SIZE && start <= file.size ? parseBuild(await readBytes(file, Preamble.size, length)) : undefined;
  if (!build?.kernel || !build.initrd || file.size !== start + build.kernel.size + build.initrd.size) return undefined;
  const positions = new Map([
    [build.kernel.sha256, start],
    [build.initrd.sha256, start + build.kernel.size],
  ]);
  const read: BuildCopy = async ({ sha256, size }) => {
    const position = positions.get(sha256);
    if (position === undefined || size > MAX_COPIED_SIZE) return undefined;
    return closing(workerHost.openLayer(bootCopyOf(layer), { writable: false }), (source) => readBytes(source, position, size));
  };
  return { build, read };
}

/** Returns undefined if the layer has no boot copy, or if the copy is damaged. */
export async function readBootCopy(layer: string): Promise<BootCopy | undefined> {
  const file = await workerHost.openLayer(bootCopyOf(layer), { writable: false }).catch(() => undefined);
  return file && readHead(file, layer).finally(() => file.close());
}

export async function writeBootCopy(file: ByteSource, build: KnownBuild, { kernel, initrd }: KernelFiles): Promise<void> {
  const json = new TextEncoder().encode(JSON.stringify(build));
  await file.write(Preamble.size, [json, kernel, initrd]);
  await file.flush();
  await file.write(0, [Preamble.encode({ signature: SIGNATURE, version: VERSION, length: json.length })]);
}
