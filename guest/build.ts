import { fileURLToPath } from "node:url";
import { Argument, program } from "commander";
import { GUEST_NAMES, type GuestName } from "../src/guests/manifest.ts";
import { buildGuest } from "./builder.ts";

await program
  .name("npm run build:guest --")
  .description("Builds a guest from Debian's packages, into build/guest/NAME.")
  .addArgument(new Argument("[name]", "the guest").choices(GUEST_NAMES).default("default"))
  .option("--update", "look for newer packages even if the guest is built", false)
  .action(async (name: GuestName, { update }: { update: boolean }) => {
    const output = fileURLToPath(new URL(`../build/guest/${name}`, import.meta.url));
    await buildGuest(name, { output, update, log: console.error }).catch((error: Error) => {
      program.error(`Cannot build the ${name} guest: ${error.message}`);
    });
  })
  .parseAsync();
