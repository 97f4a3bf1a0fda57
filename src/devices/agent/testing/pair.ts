import { ExecClient } from "../client.ts";
import { AgentLine } from "../line.ts";
import { SERIAL_WINDOW } from "../protocol.ts";

/** A client and its serial line on one thread. `receive` takes the agent's bytes, and `write` gets those for it. */
export function connectClient(write: (bytes: Uint8Array) => void | Promise<void>): {
  client: ExecClient;
  line: AgentLine;
  receive(bytes: Uint8Array): void;
} {
  const line = new AgentLine({ write, window: SERIAL_WINDOW });
  const client = new ExecClient(line);
  return { client, line, receive: (bytes) => client.hear(line.receive(bytes)) };
}
