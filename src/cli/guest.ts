import { Argument, type Command } from "commander";
import { GUEST_NAMES } from "../guests/manifest.ts";
import { guestFolder, runBuilder } from "../host/node-guests.ts";

export function addGuest(program: Command): void {
  program
    .command("guest")
    .description("build a guest")
    .command("build")
    .description("build a guest from Debian's packages unless it is built already, and print its folder")
    .addArgument(new Argument("[name]", "the guest").choices(GUEST_NAMES).default("default"))
    .option("--update", "look for newer packages even if the guest is built")
    .action(async (name: string, { update }: { update?: boolean }) => {
      await runBuilder(name, { update });
      console.log(guestFolder(name));
    });
}
