// The builder as a program. A checkout runs this file, and the package runs a bundle of it.
import { mkdir, open, utimes } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Argument, program } from "commander";
import { errorMessage } from "../src/base/errors.ts";
import { GUEST_NAMES, type GuestName } from "../src/guests/manifest.ts";
import { lockFile } from "../src/host/file-lock.ts";
import { guestFolder } from "../src/host/node-guests.ts";
import { buildGuest } from "./builder.ts";
import { Cache, cacheFolder } from "./cache.ts";

const LOCK_POLL_MS = 1000;

/** Several machines may want the same guest at once. One builds it, and the others then find it built. */
async function whileLocked(folder: string, work: () => Promise<void>): Promise<void> {
  await mkdir(folder, { recursive: true });
  const path = join(folder, ".lock");
  const file = await open(path, "a");
  try {
    const opened = { path, descriptor: file.fd, stats: await file.stat({ bigint: true }) };
    // Builds that overlap only waste time, so a host without locks goes ahead.
    const take = (): Promise<unknown> => lockFile(opened, true).catch(() => true);
    for (let attempt = 0; !(await take()); attempt++) {
      if (attempt === 0) console.error("Waiting for another process that is building this guest");
      await sleep(LOCK_POLL_MS);
    }
    await work();
  } finally {
    await file.close();
  }
}

async function build(name: GuestName, update: boolean): Promise<void> {
  const output = guestFolder(name);
  const work = (): Promise<void> => buildGuest(name, { output, update, log: console.error });
  // The default guest is built in seconds, and its folder may be read-only.
  await (name === "default" ? work() : whileLocked(output, work));
  if (dirname(output) !== join(cacheFolder(), "installed")) return;
  await utimes(output, new Date(), new Date());
  await new Cache(cacheFolder()).prune(dirname(output));
}

await program
  .name("npm run build:guest --")
  .description("Builds a guest from Debian's packages, into build/guest/NAME.")
  .addArgument(new Argument("[name]", "the guest").choices(GUEST_NAMES).default("default"))
  .option("--update", "look for newer packages even if the guest is built", false)
  .action(async (name: GuestName, { update }: { update: boolean }) => {
    await build(name, update).catch((error: unknown) => {
      process.exitCode = 1;
      // If the library has started this process, it reports the failure itself.
      if (process.send) process.send({ failure: errorMessage(error) });
      else console.error(`Cannot build the ${name} guest: ${errorMessage(error)}`);
    });
  })
  .parseAsync();
