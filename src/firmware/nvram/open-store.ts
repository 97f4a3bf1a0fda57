// Opens a variable store in memory, in a file or in a browser's storage.
import { workerHost } from "#worker-host";
import { ConfigError } from "../../base/errors.ts";
import { decodeStore, encodeNvramFile, MAX_FILE_SIZE, type StoreContent } from "./file-format.ts";
import { Nvram } from "./variable-services.ts";

export interface OpenNvramOptions {
  /** The store's path in Node, or its name in a browser. A missing store is created. Without this option, the store is in memory. */
  file?: string;
  /** Enforces Secure Boot whenever there is a PK. */
  secureBoot?: boolean;
  /** An NVRAM file whose variables and TPM a new store starts with. */
  template?: Uint8Array;
}

/** The store has one writer until it is closed. */
export async function openNvram({ file, secureBoot, template }: OpenNvramOptions = {}): Promise<Nvram> {
  const initial = (): StoreContent => ({
    ...(template ? decodeStore(template, "the file that the variables start from") : { variables: [] }),
    origin: {},
  });
  if (file === undefined) return new Nvram({ ...initial(), secureBoot });
  if (file === "") throw new ConfigError("an NVRAM file needs a name");
  const storage = await workerHost.holdFile(file, MAX_FILE_SIZE);
  try {
    const isNew = storage.content.length === 0;
    const { variables, origin, tpm } = isNew ? initial() : decodeStore(storage.content, file);
    if (isNew) await storage.replace(encodeNvramFile(variables, origin, tpm));
    storage.makePrivate?.();
    return new Nvram({ variables, tpm, storage: { ...storage, origin }, secureBoot });
  } catch (error) {
    await storage.close();
    throw error;
  }
}
