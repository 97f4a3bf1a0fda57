// The options that help to debug a guest. A snapshot holds none of them, and each may be given at a restore.

import * as z from "zod";
import { locate } from "#locate";
import { defineOption } from "../base/option.ts";

export const DEBUG_OPTIONS = {
  dump: defineOption({
    kind: "text",
    value: "file",
    help: "if the guest crashes or the time runs out, write its memory and registers to this file as an ELF core",
    only: "flag",
    atRestore: true,
    schema: z
      .union([z.string().min(1, "must be a path"), z.instanceof(URL)], "must be a path")
      .transform(locate)
      .optional(),
  }),
};
