// Where Node finds the built guests, and how it builds one that is missing.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { ConfigError } from "../base/errors.ts";
import { cacheFolders } from "./builds/node-folders.ts";

/** This file is two folders deep, both as source and in the built library. */
export const PACKAGE = fileURLToPath(new URL("../..", import.meta.url));

export function builtFile(path: string): string {
  return join(PACKAGE, "build", path);
}

const hasGuest = (folder: string): boolean => existsSync(join(folder, "manifest.json"));

/**
 * A checkout keeps its guests under build/. An installed package may be read-only and is replaced at a reinstall, so a guest that it
 * does not bring along goes into the user's cache. Versions of the package share that folder only if their builders are the same.
 */
export function guestFolder(guest: string): string {
  const own = builtFile(`guest/${guest}`);
  if (guest === "default" || hasGuest(own) || existsSync(join(PACKAGE, "scripts/set-up.js"))) return own;
  const stamp = builtFile("guest/default/.stamp");
  const builder = existsSync(stamp) ? readFileSync(stamp, "utf8").slice(0, 12) : "unknown";
  return join(cacheFolders()[0]!, "installed", `${guest}-${builder}`);
}

/** Brings a guest up to date. The builder is a process of its own, because it blocks for long and needs much memory. */
export async function runBuilder(guest: string, { update = false, signal }: { update?: boolean; signal?: AbortSignal }): Promise<void> {
  signal?.throwIfAborted();
  const fromSource = import.meta.url.endsWith(".ts");
  const program = fromSource
    ? [join(PACKAGE, "node_modules/tsx/dist/cli.mjs"), join(PACKAGE, "guest/build.ts")]
    : [join(PACKAGE, "lib/node/guest-builder.js")];
  // Standard output may belong to a guest's command, so the builder writes only to standard error.
  const child = spawn(process.execPath, [...program, guest, ...(update ? ["--update"] : [])], { stdio: ["ignore", 2, 2, "ipc"] });
  let reason = "the builder has failed";
  child.on("message", (message: { failure?: string }) => (reason = message.failure ?? reason));
  const cancel = (): void => void child.kill();
  signal?.addEventListener("abort", cancel);
  const [code] = await once(child, "close").finally(() => signal?.removeEventListener("abort", cancel));
  signal?.throwIfAborted();
  if (code !== 0) throw new ConfigError(`cannot build the ${guest} guest: ${reason}`);
}

export async function provideGuest(guest: string, { keep, signal }: { keep?: string; signal?: AbortSignal }): Promise<void> {
  const folder = guestFolder(guest);
  // The default guest comes with the package, and a checkout's set-up builds it.
  if (guest === "default" || hasGuest(folder) || (keep !== undefined && existsSync(keep))) return;
  process.stderr.write(`tabvisor: building the ${guest} guest in ${folder}. This takes several minutes, and is done only once.\n`);
  await runBuilder(guest, { signal });
}
