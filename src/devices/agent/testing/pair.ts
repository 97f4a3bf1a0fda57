import { ExecClient } from "../client.ts";
import { AgentLine } from "../line.ts";

/** A client and its line on one thread. `receive` takes the agent's bytes, and `write` gets those for it. */
export function connectClient(write: (bytes: Uint8Array) => void | Promise<void>): {
  client: ExecClient;
  line: AgentLine;
  receive(bytes: Uint8Array): void;
} {
  const line = new AgentLine(write);
  const client = new ExecClient(line);
  return { client, line, receive: (bytes) => client.hear(line.receive(bytes)) };
}
