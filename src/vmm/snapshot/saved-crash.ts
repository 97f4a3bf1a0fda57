// Why a saved machine's guest had crashed.

import { create } from "@bufbuild/protobuf";
import { oneLine } from "../../base/errors.ts";
import type { Halt } from "../../base/halt.ts";
import { escapeControls } from "../../base/text.ts";
import { type Crash, CrashSchema } from "../../state/snapshot_pb.ts";

export function saveCrash({ reason, message, log }: Halt): Crash {
  return create(CrashSchema, { message, log, failure: reason === "failure" });
}

/** The texts go to a terminal, and a snapshot is trusted no more than a guest. */
export function restoreCrash({ message, log, failure }: Crash): Halt {
  return { reason: failure ? "failure" : "crash", message: oneLine(message), ...(log !== undefined && { log: escapeControls(log) }) };
}
