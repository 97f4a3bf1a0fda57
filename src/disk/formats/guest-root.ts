import { MiB } from "../../base/size.ts";
import { type ByteSource, type OpenFile, readBytes } from "../byte-source.ts";
import { beside, fileName } from "./related-files.ts";

/** Every machine that boots a built guest shares its root, whose hash is in the manifest beside it. Kept roots lie on copies of it. */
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
