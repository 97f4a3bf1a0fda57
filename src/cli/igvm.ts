import type { Command } from "commander";
import { locate } from "#locate";
import { workerHost } from "#worker-host";
import { withoutSecrets } from "../base/url.ts";
import { dumpIgvm, formatIgvm } from "../loader/igvm/dump.ts";
import { inFile } from "../loader/igvm/error.ts";
import { packLinux } from "../loader/igvm/pack-linux.ts";
import { writeIgvm } from "../loader/igvm/write.ts";
import { readWholeFile } from "../machine/file-loader.ts";
import { print, printJson } from "./print.ts";

interface BuildFlags {
  kernel: string;
  initrd?: string;
  cmdline?: string;
  output: string;
}

async function dump(file: string, { json }: { json?: boolean }): Promise<void> {
  const bytes = await readWholeFile(file);
  await inFile(withoutSecrets(file), () => (json ? printJson(dumpIgvm(bytes)) : print(formatIgvm(bytes))));
}

async function build({ kernel, initrd, cmdline, output }: BuildFlags): Promise<void> {
  workerHost.guard?.declareInputs([kernel, initrd ?? kernel].map(locate));
  await workerHost.guard?.checkOutput(output);
  const file = await packLinux({
    kernel: await readWholeFile(kernel),
    kernelName: withoutSecrets(kernel),
    initrd: initrd === undefined ? undefined : await readWholeFile(initrd),
    cmdline,
  });
  const bytes = writeIgvm(file);
  await workerHost.writeImage(output, async (sink) => sink.write(0, bytes), { asSources: true });
}

export function addIgvm(program: Command): void {
  const igvm = program.command("igvm").description("explain and build IGVM files");
  igvm
    .command("dump")
    .description("check an IGVM file, and show its headers")
    .argument("<file>", "a path or a URL")
    .option("--json", "print JSON, with every header")
    .action(dump);
  igvm
    .command("build")
    .description("pack Linux into a native IGVM file that boots with any memory size")
    .requiredOption("--kernel <file>", "a bzImage or an ELF vmlinux")
    .option("--initrd <file>", "the kernel's initial RAM disk")
    .option("--cmdline <text>", "the kernel's command line (default: console=ttyS0)")
    .requiredOption("-o, --output <file>", "the new file")
    .action(build);
}
