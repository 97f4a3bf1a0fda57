import { backup } from "../../devices/backup/module.ts";
import { storage } from "../../devices/storage/module.ts";
import { BlobSink } from "../../disk/convert/blob-sink.ts";
import type { ImageSink } from "../../disk/convert/writer.ts";
import type { ImageTarget } from "../../host/host.ts";
import { MigrationLink } from "../../state/migration-link.ts";
import { type Following, reportTo } from "../../base/progress-port.ts";
import { standAside } from "./at-rest.ts";
import type { Original } from "./capture.ts";
import { migrate, type MigrationProgress, type MigrationResult } from "./migrate.ts";
import { saveSnapshot } from "./save.ts";

/** A machine's saves and migrations. They share the dirty bits, so they take turns. */
export class Transfers {
  /** For a restored machine: resolves once all of its memory is there. */
  whenLoaded: (() => Promise<void>) | undefined;
  readonly #original: Original;
  readonly #links = new Set<MigrationLink>();
  #lastTurn: Promise<unknown> = Promise.resolve();

  constructor(original: Original) {
    this.#original = original;
  }

  save(consistent: boolean): Promise<Blob> {
    return this.#inTurn(async () => {
      const sink = new BlobSink();
      await this.#save(sink, consistent);
      return sink.toBlob();
    });
  }

  saveTo(target: ImageTarget, consistent: boolean): Promise<void> {
    const place = typeof target === "string" ? target : undefined;
    return this.#inTurn(() => this.#original.hardware.need(storage).writeOutput(target, (sink) => this.#save(sink, consistent, place)));
  }

  /** Progress goes to `control`. Any message from it cancels the migration. */
  migrate(port: MessagePort, control: MessagePort): Promise<MigrationResult> {
    return reportTo(control, async ({ onProgress, signal }: Required<Following<MigrationProgress>>) => {
      const link = new MigrationLink(port, "target");
      this.#links.add(link);
      signal.addEventListener("abort", () => link.fail(new Error("the migration was cancelled")));
      try {
        return await this.#inTurn(() => migrate(this.#original, link, onProgress));
      } catch (error) {
        link.close(error);
        throw error;
      } finally {
        this.#links.delete(link);
        link.close();
      }
    });
  }

  standAside(trySuccessor: () => Promise<boolean>): Promise<void> {
    return standAside(this.#original, trySuccessor);
  }

  /** Ends any migration, because the machine is being freed. */
  close(): void {
    for (const link of this.#links) link.close(new Error("the machine has been stopped"));
  }

  #save(sink: ImageSink, consistent: boolean, place?: string): Promise<void> {
    const save = (): Promise<void> => saveSnapshot(this.#original, sink, place);
    return consistent ? this.#original.hardware.need(backup).whileFrozen(save) : save();
  }

  #inTurn<Result>(action: () => Promise<Result>): Promise<Result> {
    const turn = this.#lastTurn.then(() => this.whenLoaded?.()).then(action);
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }
}
