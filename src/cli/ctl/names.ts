// Where the named machines are. Each has a socket and a lock file, in a folder that only their owner can enter.
//
// The lock decides who has a name. The system frees it however its process ends, so whoever gets it may replace a socket that is left.
import { chmodSync, lstatSync, mkdirSync, openSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ConfigError } from "../../base/errors.ts";
import { openLocked } from "../../host/locked-file.ts";
import { systemReason } from "../../host/node-file.ts";
import { stateFolder } from "../../host/node-state.ts";

const NAME = /^[a-z\d][\w.-]{0,63}$/i;
const LOCK = ".lock";
/** The system cuts a socket's path after about this many bytes. */
const MAX_SOCKET_PATH = 103;
const OWNER_ONLY = 0o700;

let folderDescriptor: number | undefined;

/** Returns the folder, after making sure that nobody else can have put a socket in it. */
function privateFolder(): string {
  const folder = join(stateFolder(), "running");
  try {
    mkdirSync(folder, { recursive: true, mode: OWNER_ONLY });
    const stats = lstatSync(folder);
    if (!stats.isDirectory()) throw new Error("it is a symlink");
    if (stats.uid !== (process.geteuid?.() ?? stats.uid)) throw new Error("it belongs to another user");
    chmodSync(folder, OWNER_ONLY);
    return folder;
  } catch (error) {
    throw new ConfigError(`cannot use ${folder} for machines' sockets: ${systemReason(error)}; XDG_STATE_HOME names another place`);
  }
}

function placeOf(name: string): string {
  if (NAME.test(name)) return join(privateFolder(), name);
  throw new ConfigError(`"${name}" cannot name a machine: use up to 64 letters, digits, dots, dashes and underscores, and no sign first`);
}

/** The path on which the machine of this name listens. */
export function socketPath(name: string): string {
  const path = `${placeOf(name)}.sock`;
  if (process.platform === "win32") return join("\\\\?\\pipe", path);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return path;
  if (process.platform !== "linux") throw new ConfigError(`the path ${path} is too long for a socket: choose a shorter name`);
  folderDescriptor ??= openSync(privateFolder(), "r");
  return `/proc/self/fd/${folderDescriptor}/${name}.sock`;
}

/** Takes a name for this process, and returns the function that gives it up. */
export async function claimName(name: string): Promise<() => Promise<void>> {
  const place = placeOf(name);
  const lock = await openLocked(place + LOCK, { role: "name", writable: true, create: true }).catch((error: unknown) => {
    throw new ConfigError(`cannot name the machine ${name}: ${systemReason(error)}`, { cause: error });
  });
  rmSync(`${place}.sock`, { force: true });
  return () => {
    rmSync(place + LOCK, { force: true });
    return lock.close();
  };
}

/** The names that are in use, and those whose processes were killed. */
export function claimedNames(): string[] {
  const locks = readdirSync(privateFolder()).filter((file) => file.endsWith(LOCK));
  const names = locks.map((file) => file.slice(0, -LOCK.length));
  return names.filter((name) => NAME.test(name)).sort();
}
