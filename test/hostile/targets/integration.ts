// Answers to the integration services' requests: wrong, unasked for, missing, or cut off by a new channel.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { Backup } from "../../../src/devices/backup/backup.ts";
import { FileCopy } from "../../../src/devices/file-copy/file-copy.ts";
import { IntegrationServices } from "../../../src/devices/integration/services.ts";
import { Header, MessageType, PipeHeader, Status } from "../../../src/devices/integration/protocol.ts";
import type { Service } from "../../../src/devices/integration/service.ts";
import { Channel } from "../../../src/vmbus/channel.ts";
import type { ChannelHandler } from "../../../src/vmbus/device.ts";
import { PacketType } from "../../../src/vmbus/protocol.ts";
import { words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { mutate, mutateInPlace, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const BODY = PipeHeader.size + Header.size;
const HOST_PAIRS = 12;
const MACHINE = { checkAlive() {}, isPaused: false };
const VERSIONS: Record<string, number> = { backup: 5, "file copy": 0x1_0001 };

function answer(random: Random, request: Uint8Array, service: string): Uint8Array {
  const reply = request.slice(0, 2700);
  if (Header.read(reply, PipeHeader.size).type === MessageType.NEGOTIATE)
    reply.set(words(0x1_0001, 0, 3, VERSIONS[service] ?? random.pick([3, 3, 4])), BODY);
  else reply[BODY]!++;
  Header.write(reply, { status: nearly(random, random.pick([Status.OK, Status.OK, Status.NO_MORE_ITEMS])) }, PipeHeader.size);
  if (random.oneIn(3)) mutateInPlace(random, reply.subarray(random.pick([0, BODY])).subarray(0, 64));
  return random.oneIn(8) ? mutate(random, reply) : reply;
}

/** A request may fail, but only with words of ours. */
function tolerate(request: Promise<unknown>): Promise<unknown> {
  return attempt(() => request, [Error]);
}

export default {
  cases: 60_000,
  reaches: ["connected", "not connected", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(8 * 4096);
    return async (random, tally) => {
      const services = new IntegrationServices({ now: () => 0, referenceTime: () => 0n });
      for (let index = 0; index < HOST_PAIRS; index++) services.kvp.hostPairs.set(`key ${index}`, "value");
      const [backup, fileCopy] = [new Backup(MACHINE), new FileCopy({ offer() {} }, MACHINE)];
      const service = random.pick([...services.devices, backup.service, fileCopy.service]) as Service;
      const ask = {
        shutdown: () => services.requestShutdown(random.oneIn(2)),
        heartbeat: async () => services.heartbeat.elapse(2),
        "time sync": async () => services.timeSync.elapse(6),
        "key-value": () => (random.oneIn(2) ? services.kvp.list(random.pick(["guest", "system"])) : services.kvp.delete("key")),
        backup: () => backup.whileFrozen(async () => {}),
        "file copy": () => fileCopy.copy({ path: "/file", size: 7000, overwrite: true }, async () => new Uint8Array(7000)),
      }[service.offer.name]!;
      const rings = [memory.lockPages([0, 1, 2, 3]), memory.lockPages([4, 5, 6, 7])] as const;
      let guest!: Channel;
      let handler: ChannelHandler | undefined;
      const open = (saved?: Uint8Array) => {
        void handler?.close();
        for (const ring of rings) ring.pages[0]!.fill(0, 0, 16);
        guest = new Channel(rings[0], rings[1], () => {});
        handler = service.open(new Channel(rings[1], rings[0], () => {}), saved);
        handler.poll();
      };
      const asked: Promise<unknown>[] = [];
      let last: Uint8Array = new Uint8Array(64);
      open();
      for (let step = 0; step < 80; step++) {
        if (random.oneIn(6) || service.idle) asked.push(tolerate(ask()));
        if (random.oneIn(10)) open();
        if (random.oneIn(60)) tally(`restore ${await attempt(() => open(mutateState(random, handler!.save!())))}`);
        if (random.oneIn(60)) service.elapse(100);
        last = guest.receive()?.payload.slice() ?? last;
        guest.send({ type: PacketType.IN_BAND, payload: answer(random, last, service.offer.name) });
        handler!.poll();
        await undefined;
        tally(service.connected ? "connected" : "not connected");
        assert((query(service, "waiting") as number) <= asked.length + HOST_PAIRS, "a guest that reconnects makes requests pile up");
      }
      query({ services, backup, fileCopy });
      void handler!.close();
      // A list that was between two of its requests makes one more.
      const end = () => {
        for (const device of [services, backup, fileCopy]) {
          device.reset();
          device.close();
        }
      };
      const ending = setInterval(end);
      end();
      await Promise.all(asked);
      clearInterval(ending);
      memory.checkAndClear();
    };
  },
} satisfies Target;
