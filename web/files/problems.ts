import { errorMessage } from "../../src/base/errors.ts";
import { type ErrorCode, VolumeError } from "../../src/volume/linux.ts";

const CHANGED = "the guest or another program has changed it meanwhile. Check the folder, and try again";
const FULL = "the share is full. Delete files that you no longer need";
const FORBIDDEN = "the computer does not allow it. Check the folder's permissions, or share the folder again";
const TOO_MANY_OPEN = "too many of the share's files are open. Close some in the guest, and try again";

const CAUSES: Partial<Record<ErrorCode, string>> = {
  ENOENT: "it has been moved or deleted. Look for it from the share's top folder",
  EEXIST: CHANGED,
  EISDIR: CHANGED,
  ENOTDIR: CHANGED,
  ENOTEMPTY: CHANGED,
  ENXIO: CHANGED,
  ESTALE: CHANGED,
  ENOSPC: FULL,
  EDQUOT: FULL,
  EACCES: FORBIDDEN,
  EPERM: FORBIDDEN,
  EMFILE: TOO_MANY_OPEN,
  ENFILE: TOO_MANY_OPEN,
  EROFS: "the share is read-only",
  EBUSY: "another program or tab is using it. Close that, and try again",
  ENAMETOOLONG: "its name is too long for Linux. Give it a shorter one",
  ELOOP: "its path has a link that leads in a circle or out of the share",
};

/** Says why something could not be done with a share's file, and what the user can do about it. */
export function causeOf(error: unknown): string {
  if (error instanceof VolumeError) return CAUSES[error.code] ?? error.message.replace(`${error.code}: `, "");
  const isUnreadable = error instanceof DOMException && /^Not(Found|Readable)Error$/.test(error.name);
  return isUnreadable ? "the browser cannot read it from this computer. It may have changed, so choose it again" : errorMessage(error);
}
