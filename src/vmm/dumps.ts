// When a machine's core dump is written, and where to.

import { errorMessage } from "../base/errors.ts";
import { storage } from "../devices/storage/module.ts";
import { BlobSink } from "../disk/convert/blob-sink.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import type { ImageTarget } from "../host/host.ts";
import type { Original } from "./snapshot/capture.ts";
import type { Transfers } from "./snapshot/transfers.ts";

type Dumped = Original & { readonly transfers: Transfers };

export class Dumps {
  readonly #machine: Dumped;
  readonly #warn: (message: string) => void;
  #hasDumpedCrash = false;
  #hasDumpedThisBoot = false;

  constructor(machine: Dumped, warn: (message: string) => void) {
    this.#machine = machine;
    this.#warn = warn;
  }

  async toBlob(): Promise<Blob> {
    const sink = new BlobSink();
    await this.#pauseAndWrite(sink);
    return sink.toBlob();
  }

  toFile(target: ImageTarget): Promise<void> {
    return this.#machine.hardware.need(storage).writeOutput(target, (sink) => this.#pauseAndWrite(sink));
  }

  /** The guest's next crash is a new one. */
  rebooted(): void {
    this.#hasDumpedThisBoot = false;
  }

  /** Acts on the option `dump`, while the processor stands still. A guest may run on after a panic, so only its first crash counts. */
  async afterCrash(): Promise<void> {
    if (this.#hasDumpedThisBoot) return;
    this.#hasDumpedCrash = this.#hasDumpedThisBoot = true;
    await this.#forOption((sink) => this.#write(sink));
  }

  /** Acts on the option `dump`, unless that would replace the dump of a crash. */
  async afterTimeout(): Promise<void> {
    if (!this.#hasDumpedCrash) await this.#forOption((sink) => this.#pauseAndWrite(sink));
  }

  /** A failure is only a warning, so that it does not hide why the guest has ended. */
  async #forOption(produce: (sink: ImageSink) => Promise<void>): Promise<void> {
    const { blueprint, hardware } = this.#machine;
    if (blueprint.settings.dump === undefined) return;
    await hardware
      .need(storage)
      .writeOutput(blueprint.settings.dump, produce)
      .catch((error: unknown) => this.#warn(`no dump was written: ${errorMessage(error)}`));
  }

  #pauseAndWrite(sink: ImageSink): Promise<void> {
    return this.#machine.whilePaused(() => this.#write(sink), { orCrashed: true });
  }

  async #write(sink: ImageSink): Promise<void> {
    const [{ writeCoreDump }] = await Promise.all([import("../debug/core-dump.ts"), this.#machine.transfers.whenLoaded?.()]);
    await writeCoreDump(this.#machine.partition, sink);
  }
}
