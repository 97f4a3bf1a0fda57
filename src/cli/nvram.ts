import { Argument, type Command, Option } from "commander";
import type * as Actions from "./nvram-actions.ts";

/** The code for signatures takes a while to load, which the other commands should not wait for. */
function lazily(name: keyof typeof Actions): (...args: unknown[]) => Promise<void> {
  return async (...args) => Reflect.apply((await import("./nvram-actions.ts"))[name], undefined, args);
}

const FILE_HELP = "the NVRAM file, as --nvram takes it";
const NAME_HELP = "a variable's name, or NAME-GUID to give its vendor too";

export function addNvram(program: Command): void {
  const nvram = program.command("nvram").description("make, read and update files of UEFI variables");
  nvram
    .command("init")
    .description("make an NVRAM file")
    .argument("<file>", FILE_HELP)
    .addOption(new Option("--template <name>", "enrol Secure Boot's usual keys").choices(["microsoft"]))
    .option("--custom <json>", "apply a Hyper-V or Azure file of UEFI settings")
    .option("--force", "replace the file if it exists")
    .action(lazily("init"));
  nvram
    .command("list")
    .description("show the variables")
    .argument("<file>", FILE_HELP)
    .option("--json", "print JSON, with every key and hash")
    .action(lazily("list"));
  nvram
    .command("get")
    .description("write a variable's raw data to standard output")
    .argument("<file>", FILE_HELP)
    .argument("<name>", NAME_HELP)
    .action(lazily("get"));
  nvram
    .command("set")
    .description("apply a signed update, with the checks that a guest's write gets")
    .argument("<file>", FILE_HELP)
    .argument("<name>", NAME_HELP)
    .requiredOption("--auth <update>", "the update: an EFI_VARIABLE_AUTHENTICATION_2 and then the data")
    .option("--append", "add to the variable, as Microsoft's updates do")
    .action(lazily("set"));
  nvram
    .command("enrol")
    .description("add to a list of keys as the machine's owner, who needs no signature")
    .argument("<file>", FILE_HELP)
    .addArgument(new Argument("<list>", "which list").choices(["PK", "KEK", "db", "dbx"]))
    .argument("<key>", "a certificate, a signature list, a signed update, a PE image or a list of SHA-256 hashes")
    .action(lazily("enrolKey"));
  nvram
    .command("delete")
    .description("delete a variable as the machine's owner")
    .argument("<file>", FILE_HELP)
    .argument("<name>", NAME_HELP)
    .action(lazily("remove"));
  nvram
    .command("verify")
    .description("say whether Secure Boot would run a PE image, and why")
    .argument("<file>", FILE_HELP)
    .argument("<image>", "an EFI program, such as shim or a kernel")
    .option("--json", "print JSON")
    .action(lazily("verify"));
}
