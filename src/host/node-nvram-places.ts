// The UEFI variables of a layer or an image lie beside it, as NAME.nvram. Where no file can be made there, as beside a block device or
// in a read-only folder, they lie in the user's state folder.
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { access, constants, lstat, mkdir, readFile, realpath, stat } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { ConfigError } from "../base/errors.ts";
import { nvramStoreOf } from "../disk/layers/layer-format.ts";
import { MAX_FILE_SIZE } from "../firmware/nvram/file-format.ts";
import type { NvramPlaces } from "./host.ts";
import { systemReason } from "./node-file.ts";
import { stateFolder } from "./node-state.ts";

/** Keeps a store's name, and that of its partial file, within the 255 bytes that file systems allow. */
const MAX_OWNER_NAME_BYTES = 230;

/** A device goes by the path that was given, because a link in /dev/disk/by-id outlasts the name that it leads to. */
async function placesOf(owner: string): Promise<{ beside?: string; apart: string }> {
  const isFile = (await stat(owner)).isFile();
  const path = isFile ? await realpath(owner) : resolve(owner);
  const folder = join(stateFolder(), "nvram");
  const apart = join(
    folder,
    nvramStoreOf(`${basename(path).slice(0, 48)}-${createHash("sha256").update(path).digest("hex").slice(0, 16)}`),
  );
  return { beside: isFile && Buffer.byteLength(basename(path)) <= MAX_OWNER_NAME_BYTES ? nvramStoreOf(path) : undefined, apart };
}

/** The user never named this file, so a link that someone else has put there must not lead the machine to another. */
async function readStore(name: string): Promise<Uint8Array | undefined> {
  try {
    const stats = await lstat(name);
    if (!stats.isFile()) throw new Error(stats.isSymbolicLink() ? "it is a symbolic link" : "it is not a regular file");
    if (stats.size > MAX_FILE_SIZE) throw new Error("it is too large to be an NVRAM file");
    return await readFile(name);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw new ConfigError(`cannot read the disk's UEFI variables from ${name}: ${systemReason(error)}; name a store with --nvram`, {
      cause: error,
    });
  }
}

function isWritable(path: string): Promise<boolean> {
  return access(path, constants.W_OK).then(
    () => true,
    () => false,
  );
}

export const nodeNvramPlaces: NvramPlaces = {
  async find(owner) {
    const { beside, apart } = await placesOf(owner);
    // A store in the state folder began as a copy of the one beside the disk, so it is the newer.
    const name = existsSync(apart) ? apart : beside;
    const content = name === undefined ? undefined : await readStore(name);
    return content && { name: name!, content };
  },

  async choose(owner) {
    const { beside, apart } = await placesOf(owner);
    if (existsSync(apart)) return apart;
    if (beside && (await isWritable(dirname(beside))) && (!existsSync(beside) || (await isWritable(beside)))) return beside;
    await mkdir(dirname(apart), { recursive: true, mode: 0o700 }).catch((error: unknown) => {
      const places = `beside ${owner} or in ${dirname(apart)}`;
      throw new ConfigError(`cannot keep the UEFI variables ${places}: ${systemReason(error)}; name a store with --nvram`, {
        cause: error,
      });
    });
    return apart;
  },
};
