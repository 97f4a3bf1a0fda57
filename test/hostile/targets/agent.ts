// What a guest sends on the exec agent's line, while the host runs commands through it.

import assert from "node:assert/strict";
import { connectClient } from "../../../src/devices/agent/testing/pair.ts";
import { encodeFrame, FrameType, MAX_DATA, VERSION, words } from "../../../src/devices/agent/protocol.ts";
import type { Random } from "../../cpu/random.ts";
import { mutate, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

function frame(random: Random, latestId: number): Uint8Array {
  const { taken, stdout, stderr, stdinCredit, exit } = FrameType;
  const type = nearly(random, random.pick([taken, stdout, stdout, stdout, stderr, stdinCredit, exit]), 40, 8);
  const isOutput = type === stdout || type === stderr;
  const payload = isOutput ? new Uint8Array(random.oneIn(30) ? MAX_DATA + random.below(2) : random.below(20)) : words(nearly(random, 1, 3));
  const bytes = encodeFrame(type, nearly(random, latestId, 40), payload);
  return random.oneIn(30) ? mutate(random, bytes) : bytes;
}

export default {
  cases: 30_000,
  reaches: ["running", "ended", "disconnected"],
  prepare: () => async (random, tally) => {
    const { client, receive } = connectClient(() => {});
    const commands: Promise<unknown>[] = [];
    for (let step = 0; step < 100; step++) {
      if (!client.inspect().connected) receive(encodeFrame(FrameType.hello, random.between(1, VERSION)));
      if (client.inspect().running === 0) commands.push(attempt(() => client.exec("true", { stdin: "input" }), [Error]));
      const bytes = frame(random, commands.length);
      const cut = random.below(bytes.length + 1);
      for (const part of [bytes.subarray(0, cut), bytes.subarray(cut)]) receive(part);
      const { connected, running } = client.inspect();
      tally(!connected ? "disconnected" : running > 0 ? "running" : "ended");
    }
    // Whatever the guest has said, no call is left waiting.
    client.reset();
    await Promise.all(commands);
    assert.equal(client.inspect().running, 0);
  },
} satisfies Target;
