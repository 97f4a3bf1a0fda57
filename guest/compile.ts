// The guests' two programs are C, and the builder may need nothing but Node. So Debian's tcc compiles them
// inside tabvisor itself, on the guests' own kernel.
import { createReadStream } from "node:fs";
import { writeFile } from "node:fs/promises";
import { gunzipSync } from "node:zlib";
import { errorMessage } from "../src/base/errors.ts";
import { Machine } from "../src/index.ts";
import { writeCpio } from "../src/guests/image/cpio.ts";
import { readTar } from "./image/tar.ts";
import { emptyInitramfs } from "./initramfs.ts";
import type { Inputs } from "./inputs.ts";
import { hashSources, overlay } from "./sources.ts";

export interface Programs {
  /** The initramfs's /init. */
  boot: Buffer;
  agent: Buffer;
  /** The paths at which BusyBox wants links to itself. */
  applets: string[];
}

const TIMEOUT_SECONDS = 600;

async function compilerInitramfs(inputs: Inputs): Promise<Uint8Array> {
  const tree = emptyInitramfs(0);
  await inputs.installLibc(tree);
  await inputs.install(tree, "tcc", "usr/bin/tcc");
  await inputs.install(tree, "busybox", "usr/bin/busybox", "bin/busybox");
  overlay(tree, "programs");
  tree.symlink("init", "compile.sh");
  return writeCpio(tree);
}

/** Boots the compiler's machine, and returns what it printed. */
async function runCompiler(kernel: Buffer, initrd: Uint8Array): Promise<string> {
  const vm = await Machine.start({ kernel, initrd, cmdline: "console=ttyS0 quiet", memory: "256M", timeout: TIMEOUT_SECONDS });
  try {
    await vm.console.waitFor(/@@status \d+\r?\n/);
    return vm.console.text;
  } catch (error) {
    const log = vm.console.text.slice(-2000);
    throw new Error(`the machine that compiles the guest's programs failed: ${errorMessage(error)}\n${log}`, { cause: error });
  } finally {
    await vm.stop();
  }
}

export async function compilePrograms(inputs: Inputs): Promise<Programs> {
  const { packages, cache, log } = inputs;
  const key = [hashSources("programs"), packages.tcc.sha256, packages.busybox.sha256].join();
  const path = await cache.entry("programs", key, async (partial) => {
    const [kernel, initrd] = [await inputs.kernel(), await compilerInitramfs(inputs)];
    log("Compiling the guest's programs in the emulator");
    const printed = await runCompiler(kernel.image.data, initrd);
    const archive = /@@archive([^@]*)@@status 0/.exec(printed)?.[1];
    if (archive === undefined) throw new Error(`the guest's programs did not compile:\n${printed}`);
    await writeFile(partial, gunzipSync(Buffer.from(archive, "base64")));
  });
  const made = await readTar(createReadStream(path));
  const applets = made.get("applets").data.toString().trim().split("\n");
  return { boot: made.get("boot").data, agent: made.get("agent").data, applets };
}
