// What the host does to a busy guest, at random.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Machine } from "tabvisor";
import type { Random } from "../cpu/random.ts";
import { migrated } from "../support/cycling.ts";
import { output } from "../support/linux-checks.ts";
import { deviceAt, startLoad } from "./guest-load.ts";

const DISK_SIZE = 16 * 2 ** 20;
/** Far longer than a servicing takes, so that a busy host does not fail the test. */
const SERVICING = { deadlineMs: 300_000 };

/** A disk that comes and goes. */
interface Spare {
  readonly disk: string;
  lun?: number;
  /** Of what the guest last wrote to it. */
  sum?: string;
}

export class Soak {
  vm: Machine;
  readonly #random: Random;
  readonly #folder: string;
  #restores = 0;
  readonly #spares: Spare[];

  readonly #steps: Record<string, () => Promise<unknown>> = {
    service: () => this.vm.service(SERVICING),
    "add or remove a disk": () => this.#toggle(this.#random.pick(this.#spares)),
    "save and service at once": () => Promise.all([this.vm.save(), sleep(this.#random.below(2000)).then(() => this.vm.service(SERVICING))]),
    "save and restore": () => this.#restore(),
    migrate: async () => (this.vm = await migrated(this.vm)),
    "cancel a migration": () => this.#cancelMigration(),
  };

  constructor(vm: Machine, random: Random, folder: string) {
    this.vm = vm;
    this.#random = random;
    this.#folder = folder;
    this.#spares = this.#diskOfEachKind("spare").map((disk) => ({ disk }));
  }

  async begin(): Promise<void> {
    const luns: number[] = [];
    for (const disk of this.#diskOfEachKind("busy")) luns.push(await this.#add(disk));
    await startLoad(this.vm, luns);
  }

  /** Takes each step once, in a new order. */
  async round(onStep: (name: string) => void): Promise<void> {
    for (const names = Object.keys(this.#steps); names.length > 0;) {
      const [name] = names.splice(this.#random.below(names.length), 1) as [string];
      await sleep(this.#random.below(4000));
      onStep(name);
      await this.#steps[name]!();
    }
  }

  #diskOfEachKind(name: string): string[] {
    const [image, base, layer] = ["image", "base", "layer"].map((kind) => join(this.#folder, `${name}.${kind}`)) as [
      string,
      string,
      string,
    ];
    for (const file of [image, base]) writeFileSync(file, Buffer.alloc(DISK_SIZE, name));
    return [`mem:${DISK_SIZE}`, `raw:${image}`, `diff:${layer}:${base}`];
  }

  async #add(disk: string): Promise<number> {
    const lun = await this.vm.disks.add(disk);
    await output(this.vm, `until [ -b "${deviceAt(lun)}" ] && head -c 512 ${deviceAt(lun)} > /dev/null; do sleep 0.5; done`);
    return lun;
  }

  /** What is written to a spare is checked before it is removed, and a file's again when it comes back. */
  async #toggle(spare: Spare): Promise<void> {
    const isAdded = spare.lun === undefined;
    const lun = (spare.lun ??= await this.#add(spare.disk));
    const device = deviceAt(lun);
    if (spare.sum)
      assert.equal(await output(this.vm, `dd if=${device} bs=256k count=1 iflag=direct | md5sum`), spare.sum, `${spare.disk} has changed`);
    spare.sum = await output(
      this.vm,
      `head -c 256k /dev/urandom > /run/block && dd if=/run/block of=${device} bs=256k oflag=direct && md5sum < /run/block`,
    );
    if (isAdded) return;
    await this.vm.disks.remove(lun);
    spare.lun = undefined;
    if (spare.disk.startsWith("mem:")) spare.sum = undefined;
    await output(this.vm, `while [ -n "${device}" ]; do sleep 0.5; done`);
  }

  /** The guest writes to an image in place, so it must not run between the save and the stop. */
  async #restore(): Promise<void> {
    // A machine may not save over the snapshot that it was restored from.
    const file = join(this.#folder, `soak-${this.#restores++ % 2}.tabvisor`);
    await this.vm.pause();
    const snapshot = this.#random.oneIn(2) ? await this.vm.save() : (await this.vm.saveTo(file), file);
    await this.vm.stop();
    this.vm = await Machine.restore(snapshot, { lazy: this.#random.oneIn(2), onWarning: assert.fail });
  }

  /** The cancellation may come too late. Either way, exactly one side runs. */
  async #cancelMigration(): Promise<void> {
    const { port1, port2 } = new MessageChannel();
    const cancel = new AbortController();
    const round = this.#random.between(1, 3);
    const moving = this.vm.migrate(port1, { signal: cancel.signal, onProgress: (progress) => progress.round >= round && cancel.abort() });
    const [source, target] = await Promise.allSettled([moving, Machine.receive(port2)]);
    if (source.status === "rejected") assert.equal(source.reason, cancel.signal.reason);
    assert.equal(this.vm.state, target.status === "fulfilled" ? "stopped" : "running");
    if (target.status === "fulfilled") this.vm = target.value;
  }
}
