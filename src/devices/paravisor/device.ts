import { ConfigError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import { decodeState, encodeState, type Saveable, SavedStateError } from "../../base/saved-state.ts";
import { PARAVISOR_CONNECTION, PARAVISOR_SUMMARY } from "../../abi/select.ts";
import { Doorbell } from "../../base/select.ts";
import { StorageController } from "../storage/storvsp/controller.ts";
import { SessionStateSchema } from "../storage/storvsp/state_pb.ts";
import type { LockedPages } from "../../memory/locked.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, ChannelPlace, Offer, VmbusDevice } from "../../vmbus/device.ts";
import { HostBus } from "./host-bus.ts";
import { GUEST_SIGNALLED, paravisorMemory, TARGET_VP } from "../../paravisor/layout.ts";
import { HostStateSchema, ServicingStateSchema } from "../../paravisor/state_pb.ts";
import { type ServicingOutcome, type ServicingPlan, Supervisor } from "./supervisor.ts";
import type { WorkerLauncher } from "./launcher.ts";
import type { DeviceContext, MachineControls } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";

type ParavisorContext = DeviceContext<{ scsiGuids: readonly Guid[] }, WorkerLauncher>;

const offsetsOf = ({ pages }: LockedPages): number[] => pages.map((page) => page.byteOffset);

/**
 * The paravisor, as a device of the machine. To the guest's VMBus it is the storage controller, whose channel it
 * hands to the worker. The disks are on `controller`, which only the worker reaches.
 */
export class ParavisorDevice implements VmbusDevice, Saveable {
  readonly offer: Offer;
  readonly controller: StorageController;
  readonly #machine: MachineControls;
  readonly #bus: HostBus;
  readonly #supervisor: Supervisor;
  readonly #doorbell: Doorbell;
  readonly #connection: Uint32Array;
  readonly #targetVp: Uint32Array;
  /** The guest's session, while a snapshot is being taken. */
  #session: Uint8Array | undefined;
  /** The host's units as a snapshot had them, until the worker has connected. */
  #restoredUnits: Record<number, Uint8Array> | undefined;
  /** Ends a suspension. After a migration the worker must not go on, because the requests in its ring now belong to the target. */
  #resume = (_goOn: boolean): void => undefined;

  constructor({ partition: { memory, select }, machine, owner, options }: ParavisorContext) {
    if (options.scsiGuids.length > 1) throw new ConfigError("a paravisor relays one SCSI controller, so it takes one SCSI GUID");
    this.#machine = machine;
    const hostMemory = paravisorMemory(memory.shared, memory.regions);
    this.controller = new StorageController({ memory: hostMemory, instanceId: options.scsiGuids[0] });
    this.offer = this.controller.offer;
    this.#bus = new HostBus(this.controller, hostMemory, select);
    this.#supervisor = new Supervisor(owner, memory, this.#bus, (message) => machine.end("failure", message));
    this.#doorbell = new Doorbell(memory.shared, PARAVISOR_SUMMARY);
    this.#connection = new Uint32Array(memory.shared, PARAVISOR_CONNECTION, 1);
    this.#targetVp = new Uint32Array(memory.shared, TARGET_VP, 1);
  }

  open(_channel: Channel, saved: Uint8Array | undefined, place: ChannelPlace): ChannelHandler {
    const supervisor = this.#supervisor;
    const guest = { id: place.id, fromGuest: offsetsOf(place.fromGuest), toGuest: offsetsOf(place.toGuest) };
    const progress = decodeState(SessionStateSchema, saved ?? new Uint8Array());
    const retarget = (vp: number): void => void Atomics.store(this.#targetVp, 0, vp);
    retarget(place.targetVp);
    let attached = false;
    return {
      retarget,
      // The worker gets the channel only at the first poll, because the rings must not be touched before that.
      poll: () => {
        if (attached) return this.#doorbell.ring(GUEST_SIGNALLED);
        attached = true;
        Atomics.store(this.#connection, 0, place.connectionId + 1);
        void supervisor.withWorker((worker) => {
          const units = this.#restoredUnits;
          this.#restoredUnits = undefined;
          supervisor.journal.reset(progress);
          return supervisor.attach(worker, { guest, session: saved, recovering: false }, units);
        });
      },
      close: async () => {
        Atomics.store(this.#connection, 0, 0);
        this.#resume(false);
        await supervisor.withWorker((worker) => {
          supervisor.guest = undefined;
          return worker.call((service) => service.detach());
        });
      },
      save: () => this.#session ?? saved ?? new Uint8Array(),
      counts: () => supervisor.journal.counts,
    };
  }

  service(plan: ServicingPlan): Promise<ServicingOutcome> {
    this.#machine.checkAlive("service");
    return this.#supervisor.service(plan);
  }

  /** Stops the worker for a save. It holds the supervisor's turn until `proceed` or a reset, so no servicing or recovery can intervene. */
  suspend(): Promise<void> {
    const resumed = new Promise<boolean>((resolve) => (this.#resume = resolve));
    return new Promise((resolve, reject) => {
      void this.#supervisor
        .withWorker(async (worker) => {
          this.#session = decodeState(ServicingStateSchema, await this.#supervisor.save(worker)).session;
          resolve();
          const goOn = await resumed;
          this.#session = undefined;
          if (goOn) await worker.call((service) => service.proceed());
        })
        .then(() => reject(new SavedStateError("the paravisor failed while the machine was being copied")));
    });
  }

  save(): Uint8Array {
    return encodeState(HostStateSchema, { units: this.#bus.saveUnits() });
  }

  restore(state: Uint8Array): void {
    this.#restoredUnits = decodeState(HostStateSchema, state).units;
    // Check the units now, so that damaged state fails the restore, and not the worker later.
    this.#bus.restoreUnits(this.#restoredUnits);
  }

  proceed(): void {
    this.#resume(true);
  }

  async reset(): Promise<void> {
    this.#resume(false);
    this.#restoredUnits = undefined;
    this.#supervisor.guest = undefined;
    await this.#supervisor.revive();
  }

  close(): Promise<void> {
    return this.#supervisor.close();
  }

  inspect() {
    return this.#supervisor.inspect();
  }
}

export function create(context: ParavisorContext): ParavisorDevice {
  const device = new ParavisorDevice(context);
  context.need(vmbus).offer(device);
  return device;
}
