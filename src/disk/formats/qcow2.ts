import type { ByteSource } from "../byte-source.ts";
import type { MappedImage } from "./mapped-disk.ts";
import { Census } from "./qcow2-census.ts";
import { ExtensionType } from "./qcow2-format.ts";
import { readLayout } from "./qcow2-header.ts";
import { Qcow2InPlace } from "./qcow2-in-place.ts";
import { ClusterMap } from "./qcow2-map.ts";

/** The formats of parents, by QEMU's names for them. */
const PARENT_FORMATS = new Map<string, "raw" | "qcow2" | "vhd" | "vhdx">([
  ["raw", "raw"],
  ["qcow2", "qcow2"],
  ["vpc", "vhd"],
  ["vhdx", "vhdx"],
]);

/** `openDataFile` finds the file that holds the clusters of an image that keeps them apart. It is writable if `source` is. */
export async function readQcow2(source: ByteSource, openDataFile: (path: string) => Promise<ByteSource>): Promise<MappedImage> {
  const layout = await readLayout(source);
  const { header, backingName, extensions, external } = layout;
  const text = (type: number): string => new TextDecoder().decode(extensions.get(type));
  const map = new ClusterMap(source, layout);
  await map.load();
  const data = external ? await openDataFile(text(ExtensionType.DATA_FILE)) : undefined;
  return {
    format: "qcow2",
    variant: `version ${header.version}`,
    get size() {
      return map.size;
    },
    parent: backingName ? { paths: [backingName], format: PARENT_FORMATS.get(text(ExtensionType.BACKING_FORMAT)) } : undefined,
    data,
    writer: source.writable ? new Qcow2InPlace(source, data, layout, map, await Census.take(source, layout)) : undefined,
    locate: (offset, length) => map.locate(offset, length),
  };
}
