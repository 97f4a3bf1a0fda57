// The paravisor, as its worker runs it.

import { errorMessage, GuestError } from "../base/errors.ts";
import { type InspectNode, type Json, queryAcross, type QueryOptions } from "../base/inspect.ts";
import { logger, threadLog } from "../base/log.ts";
import { decodeState, encodeState } from "../base/saved-state.ts";
import { PARAVISOR_SUMMARY } from "../abi/select.ts";
import { Doorbell, Select } from "../base/select.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { StorageSession } from "../devices/storage/storvsp/session.ts";
import { slotCount } from "../memory/arenas.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import { LockedPages } from "../memory/locked.ts";
import { PageStates } from "../memory/page-states.ts";
import { Mailbox } from "../hv/mailbox.ts";
import { VmbusClient } from "../vmbus/client.ts";
import { DmaMemory } from "../vmbus/dma-memory.ts";
import { VMBUS_SINT } from "../vmbus/protocol.ts";
import { GuestChannel } from "./guest-channel.ts";
import { Journal } from "./journal.ts";
import { GUEST_SIGNALLED, HOST_SIGNALLED, OWNER, PARAVISOR_SIGNALLED, paravisorMemory, POOL, TARGET_VP } from "./layout.ts";
import { Linger } from "./linger.ts";
import { LogPage } from "./log-page.ts";
import { type Attachment, type Environment, type Fault, type GuestLink, type ParavisorService, PROTOCOL_VERSION } from "./protocol.ts";
import { Relay } from "./relay.ts";
import { ServicingStateSchema } from "./state_pb.ts";
import { StorvscManager } from "./storvsc/manager.ts";

const log = logger("paravisor");

/** Ends the worker after a fault in our own code. The VMM then starts another, which recovers from the journal. */
function die(error: unknown): void {
  log.error(`it has crashed: ${errorMessage(error)}`);
  setTimeout(() => {
    throw error;
  });
}

export class Paravisor implements ParavisorService {
  #environment!: Environment;
  #journal!: Journal;
  #select!: Select;
  #isOwner!: () => boolean;
  #mailboxes!: Mailbox[];
  #targetVp!: Uint32Array;
  #client: VmbusClient | undefined;
  #relay: Relay | undefined;
  /** Sends the notices that a dead worker may have owed the guest. `proceed` calls it. */
  #catchUp: (() => void) | undefined;

  async start(environment: Environment): Promise<number> {
    const { id, shared, bus } = environment;
    const page = new LogPage(environment.log);
    threadLog.sink = ({ level, source, message }) => page.append(level, source === "paravisor" ? message : `${source}: ${message}`);
    // Send every level, because the VMM chooses which to keep.
    threadLog.level = "debug";
    log.info("it has started");
    this.#environment = environment;
    this.#journal = new Journal(environment.journal);
    this.#mailboxes = Array.from({ length: slotCount(shared) }, (_, vp) => Mailbox.ofVp(shared, vp));
    this.#targetVp = new Uint32Array(shared, TARGET_VP, 1);
    const owner = new Uint32Array(shared, OWNER, 1);
    this.#isOwner = () => Atomics.load(owner, 0) === id;
    this.#select = new Select(shared, die, PARAVISOR_SUMMARY);
    this.#select.linger = new Linger();
    this.#select.register(GUEST_SIGNALLED, () => {
      this.#journal.count("signalsReceived");
      this.#relay?.poll();
    });
    this.#select.register(HOST_SIGNALLED, () => this.#pollHost());
    bus.onmessage = ({ data }) => this.#client?.receiveMessage(data as Uint8Array);
    return PROTOCOL_VERSION;
  }

  async attach({ guest, session, recovering }: Attachment): Promise<void> {
    this.#select.start();
    const client = this.#newClient();
    await client.connect();
    const relay = await this.#newRelay(new StorvscManager(client));
    await relay.scan();
    const opened = this.#openGuest(relay, guest, session, recovering);
    if (!recovering) return;
    log.info(`it repeats ${this.#journal.openRequests().length} open requests`);
    this.#catchUp = () => {
      opened?.busChanged();
      this.#signal(guest);
    };
  }

  async detach(): Promise<void> {
    const relay = this.#relay;
    this.#relay = undefined;
    await relay?.close();
    this.#select.stop();
    this.#client = undefined;
  }

  async save(fault: Fault): Promise<Uint8Array> {
    if (fault === "hang-in-save") this.#hang();
    const relay = this.#relay;
    // News of a disk that has come or gone may be in the ring, and must be part of the state.
    this.#pollHost();
    await relay?.drain();
    this.#select.stop();
    log.debug("it has finished its work, and saves");
    return encodeState(ServicingStateSchema, { storvsc: relay?.manager.save(), session: relay?.saveSession() });
  }

  async restore(state: Uint8Array, guest: GuestLink | undefined, fault: Fault): Promise<void> {
    if (fault === "fail-restore") throw new Error("the injected fault fails every restore");
    const { storvsc, session } = decodeState(ServicingStateSchema, state);
    if (!storvsc) return;
    const manager = new StorvscManager(this.#newClient());
    manager.restore(storvsc);
    const relay = await this.#newRelay(manager);
    if (guest && session) this.#openGuest(relay, guest, session, false);
    log.info(`it has restored ${state.length} bytes of state`);
  }

  async proceed(): Promise<void> {
    if (!this.#relay) return;
    this.#select.start();
    // A signal may have gone to the worker before this one.
    this.#pollHost();
    this.#relay.proceed();
    this.#catchUp?.();
    this.#catchUp = undefined;
  }

  async inject(fault: Fault): Promise<void> {
    if (fault === "crash") die(new Error("the injected fault"));
    if (fault === "hang") setTimeout(() => this.#hang());
  }

  query(path: string, options: QueryOptions): Promise<Json> {
    return queryAcross(this, path, options);
  }

  inspect() {
    return { id: this.#environment.id, ...this.#relay?.inspect(), doorbells: this.#select } satisfies InspectNode;
  }

  /** Hangs in a busy loop, so that nothing else on this thread can run and notice. */
  #hang(): void {
    log.warn("it hangs, as the injected fault asks");
    while (this.#isOwner());
  }

  #pollHost(): void {
    if (this.#isOwner()) this.#client?.receiveEvent();
  }

  #signal({ id }: GuestLink): void {
    this.#mailboxes[Atomics.load(this.#targetVp, 0)]!.setEventFlag(VMBUS_SINT, id);
  }

  #newClient(): VmbusClient {
    const { shared, guestRegions, bus } = this.#environment;
    const doorbell = new Doorbell(shared);
    const host = {
      post: (connectionId: number, message: Uint8Array) => bus.postMessage([connectionId, message]),
      signal: () => doorbell.ring(PARAVISOR_SIGNALLED),
    };
    return (this.#client = new VmbusClient(host, new DmaMemory(paravisorMemory(shared, guestRegions), POOL)));
  }

  async #newRelay(manager: StorvscManager): Promise<Relay> {
    const { shared, guestRegions } = this.#environment;
    return (this.#relay = await Relay.create(manager, new GuestMemory("guest", shared, guestRegions), this.#journal));
  }

  #openGuest(relay: Relay, guest: GuestLink, session: Uint8Array | undefined, recovering: boolean): StorageSession | undefined {
    const { shared } = this.#environment;
    const lock = (offsets: readonly number[]): LockedPages =>
      new LockedPages(
        new PageStates(shared),
        offsets.map((offset) => new Uint8Array(shared, offset, PAGE_SIZE)),
      );
    const rings = {
      fromGuest: lock(guest.fromGuest),
      toGuest: lock(guest.toGuest),
      signal: () => this.#signal(guest),
    };
    try {
      return relay.open(new GuestChannel(rings, this.#journal, recovering, this.#isOwner), session);
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      log.warn(`the guest's channel is not served: ${error.message}`);
      return undefined;
    }
  }
}
