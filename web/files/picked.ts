// Lists what the user has dropped, or has chosen in a picker.
import type { Upload } from "./upload.ts";
import type { Path } from "../../src/volume/store.ts";

async function* walkEntry(entry: FileSystemEntry, parent: Path): AsyncGenerator<Upload> {
  const path = [...parent, entry.name];
  if (entry.isFile) return yield { path, file: await new Promise((...settle) => (entry as FileSystemFileEntry).file(...settle)) };
  yield { path };
  const reader = (entry as FileSystemDirectoryEntry).createReader();
  // The browser returns at most a hundred entries for each call.
  const read = (): Promise<FileSystemEntry[]> => new Promise((...settle) => reader.readEntries(...settle));
  for (let batch = await read(); batch.length > 0; batch = await read()) {
    for (const child of batch) yield* walkEntry(child, path);
  }
}

/** Call this while handling the drop event. Afterwards the browser takes the items away. */
export async function droppedUploads({ items }: DataTransfer): Promise<Upload[]> {
  const dropped = [...items].flatMap((item) => item.webkitGetAsEntry() ?? item.getAsFile() ?? []);
  const uploads: Upload[] = [];
  for (const item of dropped) {
    if (item instanceof File) uploads.push({ path: [item.name], file: item });
    else for await (const upload of walkEntry(item, [])) uploads.push(upload);
  }
  return uploads;
}

export function chosenUploads(files: Iterable<File>): Upload[] {
  const folders = new Set<string>();
  return [...files].flatMap((file) => {
    const path = (file.webkitRelativePath || file.name).split("/");
    const parents = path.slice(0, -1).map((_, depth) => path.slice(0, depth + 1));
    const fresh = parents.filter((parent) => !folders.has(parent.join("/")) && folders.add(parent.join("/")));
    return [...fresh.map((parent) => ({ path: parent })), { path, file }];
  });
}
