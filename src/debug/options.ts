// The options that help to debug a guest. A snapshot holds none of them, and each may be given at a restore.

import { defineOption } from "../base/option.ts";
import { outputPath } from "../disk/input.ts";

export const DEBUG_OPTIONS = {
  dump: defineOption({
    kind: "text",
    value: "file",
    help: "if the guest crashes or the time runs out, write its memory and registers to this file as an ELF core",
    only: "flag",
    atRestore: true,
    schema: outputPath.optional(),
  }),
};
