import { errorMessage } from "../base/errors.ts";
import type { InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import { Opcode, Sense } from "../devices/storage/scsi/protocol.ts";
import { StorageController } from "../devices/storage/storvsp/controller.ts";
import type { StorageSession } from "../devices/storage/storvsp/session.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { GuestChannel } from "./guest-channel.ts";
import type { Journal } from "./journal.ts";
import { RelayedUnit } from "./relayed-unit.ts";
import type { StorvscDisk } from "./storvsc/disk.ts";
import type { StorvscDriver } from "./storvsc/driver.ts";
import { hasCode } from "./storvsc/errors.ts";
import type { StorvscManager } from "./storvsc/manager.ts";
import { cdb, reportLuns } from "./storvsc/probe.ts";

const log = logger("relay");

const REPORTED_ATTENTIONS: readonly Sense[] = [Sense.MEDIUM_CHANGED, Sense.RESET_OCCURRED, Sense.CAPACITY_CHANGED];

/** Gives the guest a storage controller whose units are backed by the host's. A relay lasts for one opening of the guest's channel. */
export class Relay {
  readonly manager: StorvscManager;
  readonly #driver: StorvscDriver;
  readonly #journal: Journal;
  readonly #instanceId: string;
  readonly #controller: StorageController;
  readonly #units = new Map<number, RelayedUnit>();
  /** Background work, such as a scan, that no request of the guest's waits for. */
  readonly #chores = new Set<Promise<unknown>>();
  #guest: { channel: GuestChannel; session: StorageSession } | undefined;
  #scanning: Promise<void> | undefined;
  #busChanged = false;

  /** The relay starts with the disks that the manager has open. Only a restored manager has any. */
  static async create(manager: StorvscManager, guestMemory: GuestMemory, journal: Journal): Promise<Relay> {
    return new Relay(manager, await manager.driver(), guestMemory, journal);
  }

  private constructor(manager: StorvscManager, driver: StorvscDriver, memory: GuestMemory, journal: Journal) {
    this.manager = manager;
    this.#driver = driver;
    this.#journal = journal;
    this.#instanceId = manager.controllers[0]!;
    this.#controller = new StorageController({ memory, instanceId: this.#instanceId });
    for (const disk of manager.openDisks(this.#instanceId)) this.#attach(disk);
    driver.onTransfer = (route) => journal.count(route);
    driver.onBusChange(() => this.#track(this.scan()));
    driver.onUnitAttention(({ lun, retry }, sense) => {
      // The driver repeats the request, so the guest would not hear of the attention from the host.
      const known = REPORTED_ATTENTIONS.find((each) => each === sense);
      if (retry !== false && known) this.#units.get(lun)?.raiseAttention(known);
    });
  }

  /** Brings the guest's units into line with the host's. */
  scan(): Promise<void> {
    this.#busChanged = true;
    return (this.#scanning ??= this.#scanUntilCurrent().finally(() => (this.#scanning = undefined)));
  }

  /** The channel stays frozen until `proceed`. */
  open(channel: GuestChannel, saved: Uint8Array | undefined): StorageSession {
    const session = this.#controller.open(channel, saved);
    channel.session = session;
    this.#guest = { channel, session };
    return session;
  }

  poll(): void {
    this.#guest?.session.poll();
  }

  proceed(): void {
    if (this.#guest) this.#guest.channel.flow = "open";
    this.poll();
  }

  /** Takes no more requests. Resolves when there is no work left, and the guest's channel is frozen. */
  async drain(): Promise<void> {
    const guest = this.#guest;
    if (guest) guest.channel.flow = "draining";
    for (let busy = this.#busy(); busy.length > 0; busy = this.#busy()) await Promise.allSettled(busy);
    if (guest) guest.channel.flow = "frozen";
  }

  /** Saves the guest's session. The relay must have been drained. */
  saveSession(): Uint8Array | undefined {
    if (this.#guest?.channel.behind) throw new Error("the guest has no room for the replies that an earlier worker owed it");
    return this.#guest?.session.save();
  }

  /** Resolves when neither the relay nor the host uses guest memory. */
  async close(): Promise<void> {
    this.#guest?.channel.close();
    void this.#guest?.session.close();
    await this.manager.stop();
  }

  inspect() {
    return { storvsp: this.#controller, guestChannel: this.#guest?.channel, storvsc: this.manager } satisfies InspectNode;
  }

  #busy(): Promise<unknown>[] {
    const refreshes = Array.from(this.#units.values(), ({ disk }) => disk.refreshing);
    return [...this.#chores, ...refreshes, this.#guest?.session.settle()].flatMap((work) => work ?? []);
  }

  #track(work: Promise<unknown>): void {
    const chore = work
      .catch((error: unknown) => hasCode(error, "stopped") || log.error(errorMessage(error)))
      .finally(() => this.#chores.delete(chore));
    this.#chores.add(chore);
  }

  #attach(disk: StorvscDisk): void {
    const { unit } = this.#controller.attachUnit(disk.lun, (id) => new RelayedUnit(disk, id, this.#journal, (work) => this.#track(work)));
    this.#units.set(disk.lun, unit);
  }

  async #scanUntilCurrent(): Promise<void> {
    while (this.#busChanged) {
      this.#busChanged = false;
      // Test the known units first. After a disk is replaced, the host fails commands for its LUN until it is asked what is there.
      await Promise.all(Array.from(this.#units.values(), ({ disk }) => this.#test(disk)));
      const arrivals = (await reportLuns(this.#driver)).filter((lun) => !this.#units.has(lun));
      await Promise.all(arrivals.map((lun) => this.#welcome(lun)));
      this.#guest?.session.busChanged();
    }
  }

  async #test({ lun }: StorvscDisk): Promise<void> {
    try {
      await this.#driver.execute({ lun, cdb: cdb(6, Opcode.TEST_UNIT_READY) });
    } catch (error) {
      if (!hasCode(error, "no-device")) return;
      log.info(`LUN ${lun} has gone`);
      this.#units.delete(lun);
      this.manager.forget(lun, this.#instanceId);
      const detached = this.#controller.detach(lun);
      this.#guest?.channel.noteRetiredLuns();
      await detached;
    }
  }

  async #welcome(lun: number): Promise<void> {
    try {
      const disk = await this.manager.disk(lun, this.#instanceId);
      this.#attach(disk);
      log.info(
        `LUN ${lun} is ${disk.optical ? "an optical drive" : "a disk"} with ${disk.sectorCount} sectors of ${disk.sectorSize} bytes`,
      );
    } catch (error) {
      if (hasCode(error, "stopped")) throw error;
      log.warn(`LUN ${lun} is not relayed: ${errorMessage(error)}`);
    }
  }
}
