import { errorMessage } from "../../base/errors.ts";
import type { Owner } from "../module.ts";

/** Starts and ends the paravisor's workers for the VMM, since only a machine's owner can start a worker. */
export class WorkerLauncher {
  readonly #owner: Pick<Owner<unknown>, "startParavisor">;
  /** A function that ends each worker, keyed by the worker's number. */
  readonly #workers = new Map<number, () => Promise<void>>();

  constructor(owner: Pick<Owner<unknown>, "startParavisor">) {
    this.#owner = owner;
  }

  /** Runs a worker. Resolves with the cause if it dies, or with undefined once it has been ended. `build` is its module's location. */
  runParavisor(id: number, port: MessagePort, build: string | undefined): Promise<string | undefined> {
    return new Promise((resolve) => {
      const worker = this.#owner.startParavisor(port, (cause) => resolve(errorMessage(cause)), build);
      this.#workers.set(id, () => worker.terminate().then(() => resolve(undefined)));
    });
  }

  async endParavisor(id: number): Promise<void> {
    await this.#workers.get(id)?.();
    this.#workers.delete(id);
  }
}
