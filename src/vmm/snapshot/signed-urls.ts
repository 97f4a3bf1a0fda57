// A snapshot names a URL without its secrets, so a disk that needs a signature has to be given again.

import { ConfigError, errorMessage } from "../../base/errors.ts";
import { MovedOnError } from "../../base/saved-state.ts";
import { type DiskConfig, imageFileOf } from "../../disk/spec.ts";
import type { Drive as SavedDrive } from "../../state/snapshot_pb.ts";
import { imagesOf } from "./paths.ts";

/** Runs `open`, which opens and checks a saved drive. If that fails on a URL that had secrets, the error says what to do. */
export async function withUrlAdvice<Result>(saved: SavedDrive, config: DiskConfig, open: () => Promise<Result>): Promise<Result> {
  try {
    return await open();
  } catch (error) {
    const inUse = [imageFileOf(config.source), ...(config.files ?? [])];
    const bare = imagesOf(saved).find((file) => file?.hadSecrets && inUse.some((used) => used === file.place.value));
    if (!bare || error instanceof MovedOnError) throw error;
    const spelling = `--disk ${bare === saved.image ? "URL" : "FILE,parent=URL"},lun=${saved.lun}`;
    const advice = `a snapshot does not keep a URL's query or password, so give the URL again as ${spelling} (disks in the API)`;
    throw new ConfigError(`${errorMessage(error)}; ${advice}`, { cause: error });
  }
}
