import { homedir } from "node:os";
import { join } from "node:path";

/** Where tabvisor keeps what belongs to this user on this computer. Unlike the cache, it is not safe to delete. */
export function stateFolder(env: NodeJS.ProcessEnv = process.env): string {
  return join(env.XDG_STATE_HOME || join(homedir(), ".local", "state"), "tabvisor");
}
