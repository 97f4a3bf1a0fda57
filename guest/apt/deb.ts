import { packageData } from "../../src/guests/kernels/deb.ts";
import { readTar } from "../image/tar.ts";
import type { FileTree } from "../image/tree.ts";

/** The files of a .deb. */
export async function unpackDeb(deb: Buffer): Promise<FileTree> {
  const { buffer, byteOffset, length } = await packageData(deb, "the package");
  return readTar([Buffer.from(buffer, byteOffset, length)]);
}
