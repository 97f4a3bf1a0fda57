// The options that help to debug a guest. A snapshot holds none of them, and each may be given at a restore.

import * as z from "zod";
import { defineOption } from "../base/option.ts";
import { outputPath } from "../disk/input.ts";

const PORT = "must be a port, from 0 to 65535";

export const DEBUG_OPTIONS = {
  gdb: defineOption({
    kind: "number",
    value: "port",
    help: "let gdb attach at this port of 127.0.0.1, or at a free one if it is 0",
    only: "flag",
    atRestore: true,
    schema: z.int(PORT).min(0, PORT).max(0xffff, PORT).optional(),
  }),
  paused: defineOption({
    kind: "switch",
    help: "wait before the first instruction, until gdb continues or the machine is resumed",
    atRestore: true,
    schema: z.boolean("must be true or false").optional(),
  }),
  dump: defineOption({
    kind: "text",
    value: "file",
    help: "if the guest crashes or the time runs out, write its memory and registers to this file as an ELF core",
    only: "flag",
    atRestore: true,
    schema: outputPath.optional(),
  }),
};
