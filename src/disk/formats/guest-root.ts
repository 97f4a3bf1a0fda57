import { MiB } from "../../base/size.ts";
import { type ByteSource, type OpenFile, readBytes } from "../byte-source.ts";
import { beside, fileName } from "./related-files.ts";

/** Whether a file is a built guest's root, or a copy of one. Many machines share such a file, so it must never be written. */
export async function isGuestRoot(path: string, openFile: OpenFile): Promise<boolean> {
  const name = fileName(path)!;
  if (name.endsWith(".base-image")) return true;
  if (!name.startsWith("root")) return false;
  let file: ByteSource | undefined;
  try {
    file = await openFile(beside(path, "manifest.json")[0]!, { writable: false });
    const manifest = JSON.parse(new TextDecoder().decode(await readBytes(file, 0, Math.min(file.size, MiB))));
    return manifest.root.file === name && "kernelRelease" in manifest;
  } catch {
    return false;
  } finally {
    await file?.close();
  }
}
