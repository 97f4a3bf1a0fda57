// The two Secure Boot demos. The page makes their disks from the default guest's files, so a link names a demo in place of those disks.
import { ConfigError } from "../src/base/errors.ts";
import { diskConfig } from "../src/disk/input.ts";
import type { MachineOptions } from "../src/index.ts";
import { secureBootDemo } from "../src/machine/secure-boot-demo.ts";
import { filesIn } from "./local-files.ts";

/** The name of each demo, and those of its disks' files, by which the page recognises it. */
const DISKS = {
  "secure-boot": ["secure-boot-demo.img", "secure-boot-demo-root.qcow2"],
  "tampered-loader": ["tampered-loader-demo.img"],
} as const;
export type Demo = keyof typeof DISKS;
export const DEMOS = Object.keys(DISKS) as Demo[];

/** Both demos keep their variables in one store, so that a key that is enrolled on one decides the other's boot too. */
export const DEMO_FIRMWARE = { secureBoot: true, nvram: "secure-boot-demo" } satisfies MachineOptions;

export function parseDemo(name: string): Demo {
  const demo = DEMOS.find((each) => each === name);
  if (!demo) throw new ConfigError(`there is no demo "${name}"; the demos are ${DEMOS.join(", ")}`);
  return demo;
}

/** The options, with the demo's disks before any that they have. */
export async function withDemoDisks(demo: Demo, options: MachineOptions): Promise<MachineOptions> {
  const images = filesIn(await secureBootDemo({ tampered: demo === "tampered-loader" }));
  const disks = DISKS[demo].map((name, lun) => ({ disk: `memdiff:${name}`, files: [new File([images[lun]!], name)] }));
  return { ...options, disks: [...disks, ...(options.disks ?? [])] };
}

/** Undoes `withDemoDisks`. If the machine is no demo, its options are returned as they are. */
export function splitDemo(options: MachineOptions): { demo?: Demo; rest: MachineOptions } {
  const { disks = [], uefi } = options;
  const hasDisk = (name: string, lun: number): boolean =>
    filesIn(disks[lun])[0]?.name === name && diskConfig(disks[lun]!).source.kind === "memdiff";
  const demo = uefi ? DEMOS.find((each) => DISKS[each].every(hasDisk)) : undefined;
  return { demo, rest: demo ? { ...options, disks: disks.slice(DISKS[demo].length) } : options };
}
