import { workerHost } from "#worker-host";
import type { InspectNode } from "../base/inspect.ts";
import { StorageController } from "../devices/storvsp/controller.ts";
import type { Disk } from "../disk/disk.ts";
import { openDisk } from "../disk/open.ts";
import { assignLuns, type DiskConfig } from "../disk/spec.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { VmbusServer } from "../vmbus/server.ts";

/** A machine's disks, and the controller that they are on. */
export class Storage {
  readonly #controller: StorageController;
  readonly #disks = new Map<number, Disk>();

  constructor(memory: GuestMemory, vmbus: VmbusServer) {
    this.#controller = new StorageController({ memory });
    vmbus.offer(this.#controller);
  }

  /** If it fails, `close` still closes the disks that did open. */
  async open(configs: readonly DiskConfig[]): Promise<void> {
    for (const [index, lun] of assignLuns(configs).entries()) {
      const disk = await openDisk(configs[index]!, workerHost.openFile);
      this.#disks.set(lun, disk);
      this.#controller.attach(lun, disk);
    }
  }

  flush(): Promise<void> {
    return this.#forEachDisk((disk) => disk.flush());
  }

  close(): Promise<void> {
    return this.#forEachDisk((disk) => disk.close());
  }

  inspect(): InspectNode {
    return this.#controller.inspect();
  }

  /** One disk's failure does not keep the others from their turn. */
  async #forEachDisk(action: (disk: Disk) => unknown): Promise<void> {
    const results = await Promise.allSettled([...this.#disks.values()].map(async (disk) => action(disk)));
    for (const result of results) if (result.status === "rejected") throw result.reason;
  }
}
