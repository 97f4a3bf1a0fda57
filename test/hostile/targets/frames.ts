// Frames of every protocol that the stack speaks. Their fields are damaged both before and after the checksums are made.

import assert from "node:assert/strict";
import * as dns from "@dnsquery/dns-packet";
import { query } from "../../../src/base/inspect.ts";
import { describeFrame } from "../../../src/net/describe.ts";
import { TestEnd, testStack } from "../../../src/net/testing/ends.ts";
import { arpRequest, be32, dhcpFrame, echoRequest, hex, ipFrame, isSound, tcpFrame, udpFrame } from "../../../src/net/testing/frames.ts";
import { Refusal } from "../../../src/net/uplink.ts";
import type { Random } from "../../cpu/random.ts";
import { edgyNumber, mutate, nearly } from "../mutate.ts";
import type { Target } from "../target.ts";

const TARGETS = ["10.0.2.2", "10.0.2.3", "10.0.2.9", "203.0.113.1", "198.18.0.1", "255.255.255.255"];
const QUERY = dns.encode({ id: 1, questions: [{ name: "www.example.com", type: "A" }] });

function otherFrame(random: Random): Buffer {
  const damaged = (bytes: Uint8Array) => Buffer.from(random.oneIn(2) ? mutate(random, bytes) : bytes);
  const target = random.pick(TARGETS);
  return random.pick([
    () => arpRequest(target),
    () => udpFrame("10.0.2.3", 53, damaged(QUERY)),
    () => udpFrame("255.255.255.255", 67, damaged(dhcpFrame(random.below(9), "10.0.2.15").subarray(42))),
    () => udpFrame(target, edgyNumber(random, 16), Buffer.alloc(random.below(30)), { hops: random.below(4) }),
    () => ipFrame(1, target, echoRequest(Buffer.alloc(random.below(1400)))),
    () =>
      ipFrame(random.pick([1, 6, 17, 47]), target, Buffer.alloc(random.below(40), random.below(256)), {
        fragment: random.pick([0, 1, 0x2000, 0x2001, 0x1fff]),
      }),
  ])();
}

export default {
  cases: 100_000,
  reaches: ["TCP", "DNS", "DHCP", "ICMP", "ARP", "silence", "data"],
  prepare: () => async (random, tally) => {
    const peers: TestEnd[] = [];
    const connect = async (_, __, other) => {
      if (random.oneIn(8)) throw new Refusal(random.pick(["closed", "forbidden", "unreachable"]), "no");
      return peers[peers.push(Object.assign(new TestEnd(), { other, isSlow: random.oneIn(2) })) - 1];
    };
    const { stack, send } = testStack({ connect, openUdp: (reply) => ({ send: async (...parts) => reply(...parts), close() {} }) });
    const [target, port] = random.oneIn(4) ? ["10.0.2.3", 53] : ["203.0.113.1", 80];
    let [seq, ack] = [edgyNumber(random), 0];
    for (let step = 0; step < 80; step++) {
      const near = (number: number) => (random.oneIn(3) ? number + random.between(-3000, 3000) : nearly(random, number, 20)) >>> 0;
      const isSyn = step === 0 || random.oneIn(60);
      const listed = isSyn ? hex("020405b4 01030307 01010402") : Buffer.concat([hex("0101050a"), be32(near(ack)), be32(near(ack))]);
      const options = Buffer.concat([random.oneIn(5) ? mutate(random, listed) : listed], 12);
      const data = Buffer.from(random.oneIn(2) ? [] : random.oneIn(2) ? [0, QUERY.length, ...QUERY] : new Uint8Array(random.below(1400)));
      const flags = isSyn ? 2 : random.oneIn(40) ? random.below(256) : 0x10;
      const segment = tcpFrame(target, port, flags, { seq: near(seq), ack: near(ack), window: nearly(random, 5000, 4, 16), options, data });
      const whole = step > 0 && random.oneIn(2) ? otherFrame(random) : segment;
      const frame = random.oneIn(6)
        ? Buffer.concat([mutate(random, whole)], Math.max(14, whole.length - random.below(3) * random.below(40)))
        : whole;
      describeFrame(frame);
      const peer = peers.at(-1);
      if (peer && random.oneIn(4)) {
        random.pick([
          () => peer.send(new Uint8Array(random.below(9000)), { end: random.oneIn(10) }),
          () => peer.read(),
          () => peer.read(),
        ])();
      }
      if (peer && random.oneIn(200)) peer.other.abort(new Error("gone"));
      const replies = await send(frame);
      for (const reply of replies) {
        assert(isSound(reply), "the stack has sent a damaged frame");
        if (reply[23] !== 6 || reply[47] & 4) continue;
        [seq, ack] = [reply.readUInt32BE(42), (reply.readUInt32BE(38) + (reply[47] & 3 ? 1 : reply.length - 34 - (reply[46] >> 2))) >>> 0];
      }
      tally(replies.length > 0 ? describeFrame(replies[0]).protocol : "silence");
    }
    if (peers.some(({ length }) => length > 0)) tally("data");
    query(stack);
    stack.endAll(new Error("done"));
    assert.equal(stack.inspect().tcp.inspect().open, 0);
  },
} satisfies Target;
