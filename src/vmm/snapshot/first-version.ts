// The first release kept the console's scrollback and the agent's line on the owner's thread, and saved them apart from the devices.

import { decodeState, encodeState } from "../../base/saved-state.ts";
import { concatBytes } from "../../base/wire.ts";
import { agent } from "../../devices/agent/module.ts";
import { AgentStateSchema, LineStateSchema } from "../../devices/agent/state_pb.ts";
import { serial } from "../../devices/serial/module.ts";
import { ConsoleStateSchema } from "../../devices/serial/state_pb.ts";
import { FirstOwnerStateSchema, type State } from "../../state/snapshot_pb.ts";

/** Moves the scrollback and the line into their devices' state. Joining two protobuf messages gives one with the fields of both. */
export function upgradeState({ owner: saved, devices }: State): void {
  if (saved.length === 0) return;
  const owner = decodeState(FirstOwnerStateSchema, saved);
  const append = (name: string, fields: Uint8Array): void =>
    void (devices[name] = concatBytes([devices[name] ?? new Uint8Array(), fields]));
  append(serial.name, encodeState(ConsoleStateSchema, { scrollback: owner.scrollback }));
  append(agent.name, encodeState(AgentStateSchema, { line: decodeState(LineStateSchema, owner.line) }));
}
