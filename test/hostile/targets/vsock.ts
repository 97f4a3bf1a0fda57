// Calls to the host's sockets and packets on them, while the host writes, closes, calls the guest and saves the machine.

import assert from "node:assert/strict";
import { guidToBytes } from "../../../src/base/guid.ts";
import { query } from "../../../src/base/inspect.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import type { Connection } from "../../../src/devices/vsock/connection.ts";
import { portGuid } from "../../../src/devices/vsock/protocol.ts";
import { Sockets } from "../../../src/devices/vsock/sockets.ts";
import { FakeGuest, type GuestChannel, offersIn, words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { mutate, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const PAGES = 256;
const MAX_CHANNELS = 8;
const [USER_PORT, SERVICE_PORT] = [5000, 7];

function packet(random: Random): Uint8Array {
  const size = random.oneIn(10) ? 0 : random.below(random.oneIn(10) ? 6000 : 40);
  const bytes = Buffer.concat([words(nearly(random, 1, 40), nearly(random, size, 40)), new Uint8Array(size)]);
  return random.oneIn(30) ? mutate(random, bytes) : bytes;
}

export default {
  cases: 100_000,
  reaches: ["offered", "refused", "data", "ended", "closed", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(PAGES * 4096);
    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(4);
      const guest = new FakeGuest(memory);
      const open = new Set<Connection>();
      const accept = (connection: Connection) => {
        open.add(connection);
        return {
          isCopied: true,
          receive: () => (tally("data"), random.oneIn(2) ? Promise.resolve() : undefined),
          ended: () => tally("ended"),
          closed: () => (tally("closed"), assert(open.delete(connection), "a connection closed twice")),
        };
      };
      const create = () => {
        const sockets = new Sockets(guest.server);
        sockets.listen(USER_PORT, { accept });
        sockets.listen(SERVICE_PORT, { isService: true, accept });
        return sockets;
      };
      const sockets = create();
      const pending: Promise<unknown>[] = [];
      const channels: GuestChannel[] = [];
      guest.connect();
      for (let step = 0; step < 60; step++) {
        if (random.oneIn(6)) {
          const ports = [random.between(1020, 1028), nearly(random, random.pick([USER_PORT, SERVICE_PORT]), 10)];
          const call = Buffer.concat(ports.map((port) => guidToBytes(portGuid(port))));
          guest.synic.messagePorts.get(1)!(Buffer.concat([words(21, 0), random.oneIn(8) ? mutate(random, call) : call]), 1);
          tally(offersIn(guest.synic.messages.map(({ payload }) => payload)).length > 0 ? "offered" : "refused");
        }
        if (random.oneIn(20)) pending.push(attempt(() => sockets.connect(22, accept), [Error]));
        for (const offer of offersIn(guest.take())) {
          if (channels.length < MAX_CHANNELS && !random.oneIn(5)) channels.push(guest.open(offer));
        }
        if (channels.length === 0) continue;
        const channel = random.pick(channels);
        const isCorrupt = random.oneIn(60);
        if (isCorrupt) random.pick([channel.incoming, channel.outgoing]).set(4 * random.below(4), random.u32());
        else channel.send(packet(random));
        channel.signal();
        if (isCorrupt) channels[channels.indexOf(channel)] = { ...channel, send: () => true, signal: () => channel.signal() };
        if (random.oneIn(30)) guest.post(random.pick([7, 13]), words(channel.offer.id));
        const connection = open.size > 0 ? random.pick([...open]) : undefined;
        if (connection) pending.push(random.oneIn(8) ? connection.end() : connection.write(new Uint8Array(random.below(3000))));
        if (connection && random.oneIn(20)) connection.close();
        await undefined;
      }
      query(sockets);

      // Whatever the guest has done, a reset settles every call and frees every channel, and damaged state is refused or harmless.
      const [saved, bus] = [sockets.save(), guest.server.save()];
      await guest.server.reset();
      sockets.reset();
      await Promise.all(pending);
      assert.deepEqual([open.size, guest.synic.eventPorts.size, guest.connect()], [0, 0, []]);
      guest.replaceServer();
      const copy = create();
      const isDamaged = random.oneIn(2);
      const outcome = await attempt(() => {
        copy.restore(isDamaged ? mutateState(random, saved) : saved);
        guest.server.restore(bus);
        guest.server.proceed();
      });
      tally(`restore ${outcome}`);
      copy.reset();
      memory.checkAndClear();
    };
  },
} satisfies Target;
