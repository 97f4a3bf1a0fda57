import { expect, test, vi } from "vitest";
import { GuestMemory } from "../memory/guest-memory.ts";
import { Channel } from "../vmbus/channel.ts";
import { PacketType } from "../vmbus/protocol.ts";
import { GuestChannel } from "./guest-channel.ts";
import { Journal } from "./journal.ts";

/** A guest may use an ID twice at once. */
const IDS = [1n, 2n ** 63n, 2n ** 63n, 7n];
const memory = GuestMemory.allocate(4 * 4096);

/** Takes every request, and then answers them out of order. */
function serve(rings, journal, recovering) {
  const channel = new GuestChannel(rings, journal, recovering, () => true);
  channel.session = { progress: { phase: 2, version: 0x0602, scanned: true }, retiredLuns: [255] };
  channel.flow = "open";
  const requests = [];
  for (let packet; (packet = channel.receive());) requests.push({ transactionId: packet.transactionId, payload: packet.extension.slice() });
  for (const request of requests.toSorted((a, b) => Number(b.transactionId - a.transactionId) || a.payload[0] - b.payload[0])) {
    channel.send({ type: PacketType.COMPLETION, ...request });
  }
}

test("wherever a worker ends, the guest gets exactly one reply to each request", () => {
  const store = Atomics.store;
  for (let survived = 0, ended = true; ended; survived++) {
    memory.fill(0, 0, 4 * 4096);
    const rings = { fromGuest: memory.lockPages([0, 1]), toGuest: memory.lockPages([2, 3]), signal() {} };
    const guest = new Channel(rings.toGuest, rings.fromGuest, () => undefined);
    IDS.forEach((transactionId, i) =>
      guest.send({ type: PacketType.GPA_DIRECT, transactionId, extension: new Uint8Array(8).fill(i), payload: new Uint8Array(64) }),
    );
    const journal = new Journal();

    // Every step that another thread can see is an atomic store.
    let stores = 0;
    const spy = vi.spyOn(Atomics, "store").mockImplementation((...args) => (stores++ === survived ? expect.unreachable() : store(...args)));
    try {
      serve(rings, journal, false);
      ended = false;
      expect(survived).toBeGreaterThan(30);
    } catch (error) {
      if (!ended) throw error;
    } finally {
      spy.mockRestore();
    }

    serve(rings, new Journal(journal.buffer), true);
    const replies = [];
    for (let packet; (packet = guest.receive());) replies.push([packet.payload[0], packet.transactionId]);
    expect(replies.toSorted()).toEqual(IDS.map((id, i) => [i, id]));
    expect(journal.openRequests()).toEqual([]);
    expect([journal.progress.version, journal.retiredLuns]).toEqual([0x0602, [255]]);
  }
});
