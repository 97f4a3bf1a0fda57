// The part of a saved machine that is on its owner's thread.

import { decodeState, encodeState } from "../../base/saved-state.ts";
import type { SerialConsole } from "../../devices/serial/console.ts";
import type { ExecClient } from "../../devices/agent/client.ts";
import { OwnerStateSchema } from "./owner_pb.ts";

/** In UTF-16 code units. */
const SAVED_SCROLLBACK = 256 * 1024;

export function saveOwner(console: SerialConsole, agent: ExecClient): Uint8Array {
  return encodeState(OwnerStateSchema, { scrollback: console.text.slice(-SAVED_SCROLLBACK), agent: agent.save() });
}

export function restoreOwner(console: SerialConsole, agent: ExecClient, state: Uint8Array): void {
  const saved = decodeState(OwnerStateSchema, state);
  console.restore(saved.scrollback);
  if (saved.agent) agent.restore(saved.agent);
}
