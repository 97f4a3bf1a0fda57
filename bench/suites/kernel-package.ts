import { bootFiles, kernelPackage } from "../../guest/testing/kernels.ts";
import type { Suite } from "../suite.ts";

const FIRST = "a new kernel package to its first command";
const AGAIN = "the same package again";

/** Debian 13's cloud kernel. tabvisor gets the package, and QEMU gets its kernel with an initramfs that was made beforehand. */
export const kernelPackageSuite: Suite = {
  name: "kernel-package",
  guest: "default",
  subjects: ["node", "qemu"],
  workloads: ["kernel-package"],

  async measure({ subject, boot, scratch, record }) {
    const deb = await kernelPackage("trixie");
    const options = subject === "qemu" ? await bootFiles(deb) : { kernel: deb };
    const env = { TABVISOR_CACHE: scratch() };
    for (const metric of [FIRST, AGAIN]) {
      const shell = await boot(options, { env });
      record(metric, shell.bootSeconds, "s");
      await shell.running.stop();
    }
  },

  targets: (median, subject) =>
    [FIRST, AGAIN].map((metric) => ({
      what: `${metric}, against QEMU`,
      value: median(subject, metric) / median("qemu", metric),
      atMost: 1.25,
    })),
};
