// The TPM itself, apart from its interface and from the machine: bytes in, bytes out.

import { toBinary } from "@bufbuild/protobuf";
import { equalBytes } from "@noble/curves/utils.js";
import { errorMessage } from "../../../base/errors.ts";
import { logger } from "../../../base/log.ts";
import { decodeState } from "../../../base/saved-state.ts";
import { threadTrace, traceClock } from "../../../base/trace.ts";
import { TpmError } from "../protocol/errors.ts";
import { type Persistent, PersistentSchema } from "../state_pb.ts";
import { checkPersistent } from "./check-state.ts";
import { commandName, execute, failed, type Outcome } from "./execute.ts";
import { TpmState } from "./state.ts";

const log = logger("tpm");

export interface TpmHost {
  /** Guest time in milliseconds. */
  now(): bigint;
  /** Resolves when the non-volatile state is safe. */
  keep(state: Uint8Array): Promise<void>;
}

export function decodePersistent(bytes: Uint8Array): Persistent {
  const persistent = decodeState(PersistentSchema, new Uint8Array(bytes));
  checkPersistent(persistent);
  return persistent;
}

/** Its calls take turns. Each resolves only when what it changed has been kept. */
export class Tpm {
  /** A new TPM has seeds of its own. Replace the state only while no call is under way. */
  readonly state = new TpmState();
  /** How often each command has been sent, since the start or the restore. */
  readonly counts = new Map<string, number>();
  lastFailure: string | undefined;
  readonly #host: TpmHost;
  #busy: Promise<unknown> | undefined;

  constructor(host: TpmHost) {
    this.#host = host;
  }

  /** A promise while a call is under way. */
  get busy(): Promise<unknown> | undefined {
    return this.#busy;
  }

  encodePersistent(): Uint8Array {
    return toBinary(PersistentSchema, this.state.persistent);
  }

  /** Resets and starts the TPM, as a platform does when it boots. */
  start(): Promise<void> {
    return this.#change(() => {
      this.state.start();
      this.state.volatile.lastTick = this.#host.now();
    });
  }

  /** Clears the TPM with the platform's authority, which needs no password. */
  clear(): Promise<void> {
    return this.#change(() => this.state.clear());
  }

  /** `request` must be a private copy. It never rejects because of what the request holds. */
  async execute(request: Uint8Array): Promise<Uint8Array> {
    const [name, began] = [commandName(request), traceClock()];
    let outcome: Outcome | undefined;
    await this.#change(async () => {
      this.state.tick(this.#host.now());
      outcome = await execute(this.state, request);
    }).catch((error: unknown) => {
      if (!outcome) throw error;
      log.warn(errorMessage(error));
      outcome = failed(new TpmError("NV_UNAVAILABLE"));
    });
    this.#note(name, request, outcome!, began);
    return outcome!.response;
  }

  #note(name: string, request: Uint8Array, { response, failure }: Outcome, began: number): void {
    const counted = /^[A-Z]/.test(name) ? name : "unknown";
    this.counts.set(counted, (this.counts.get(counted) ?? 0) + 1);
    if (failure) log.debug((this.lastFailure = `${name}: ${failure}`));
    if (!threadTrace.enabled) return;
    // A command's bytes may hold passwords and secrets, so the trace has only their number.
    const detail = `${request.length} bytes in, ${response.length} out`;
    threadTrace.record({ category: "tpm", name, detail }, { duration: traceClock() - began, result: failure ?? "TPM_RC_SUCCESS" }, began);
  }

  /** If a change to the non-volatile state cannot be kept, it is undone. */
  #change(action: () => void | Promise<void>): Promise<void> {
    const done = Promise.resolve(this.#busy).then(async () => {
      const before = this.encodePersistent();
      await action();
      const after = this.encodePersistent();
      if (equalBytes(before, after)) return;
      await this.#host.keep(after).catch((error: unknown) => {
        this.state.persistent = decodePersistent(before);
        throw error;
      });
    });
    const settled = (): void => void (this.#busy === busy && (this.#busy = undefined));
    const busy = (this.#busy = done.then(settled, settled));
    return done;
  }
}
