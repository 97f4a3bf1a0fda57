// A layer is useless without the very image that it was made on, and an upgrade replaces a built guest's image.
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { MiB } from "../../base/size.ts";
import { type ByteSource, type DiskHost, readBytes } from "../byte-source.ts";
import { openSource } from "../formats/image.ts";
import { type DiskConfig, mapImageFile } from "../spec.ts";
import { baseCopyOf } from "./layer-format.ts";

const log = logger("disk");

const MAX_COPY_SIZE = 64 * MiB;

async function closing<Source extends ByteSource, Result>(opening: Promise<Source>, use: (source: Source) => Promise<Result>): Promise<Result> {
  const source = await opening;
  return use(source).finally(() => source.close());
}

/** A new layer gets a copy of its small image. An older one is given that copy if the image is now another. */
export async function withKeptBase(config: DiskConfig, host: DiskHost): Promise<DiskConfig> {
  const { source } = config;
  if (source.kind !== "diff" || source.base.kind !== "image") return config;
  const image = await closing(openSource(source.base.file, host.openFile), async (file) =>
    file.size <= MAX_COPY_SIZE ? readBytes(file, 0, file.size) : undefined,
  );
  if (!image) return config;
  const name = baseCopyOf(source.name);
  const copy = await closing(host.openLayer(source.name, { writable: true }), async (layer) => {
    // The layer stays empty until the copy is whole.
    if (layer.size === 0) return closing(host.openLayer(name, { writable: true }), (file) => replaceContent(file, image));
    return closing(host.openLayer(name, { writable: false }), (file) => readBytes(file, 0, file.size)).catch(() => undefined);
  });
  if (!copy || (copy.length === image.length && copy.every((byte, index) => byte === image[index]))) return config;
  log.warn(`the layer ${source.name} was made on an earlier build of this guest, and stays on it: copy your files out, and start a new layer`);
  return { ...config, source: mapImageFile(source, () => copy) };
}

async function replaceContent(file: ByteSource, bytes: Uint8Array): Promise<undefined> {
  try {
    await file.truncate(0);
    await file.write(0, [bytes]);
    await file.flush();
  } catch (error) {
    throw new ConfigError(`cannot create the layer: ${errorMessage(error)}`, { cause: error });
  }
}
