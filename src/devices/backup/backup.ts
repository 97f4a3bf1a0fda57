import { ConfigError } from "../../base/errors.ts";
import { hex, type InspectNode } from "../../base/inspect.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import { nameIn } from "../../base/trace.ts";
import type { Device, MachineControls } from "../device.ts";
import { MessageType, Status } from "../integration/protocol.ts";
import { PATIENCE_SECONDS, Service } from "../integration/service.ts";
import { TICK_SECONDS, Ticker } from "../integration/ticker.ts";
import { Operation, Request } from "./protocol.ts";
import { BackupStateSchema } from "./state_pb.ts";

/** A freeze writes out all of the guest's cache. Linux itself gives up after this long. */
export const FREEZE_SECONDS = 15 * 60;
/** A caller waits this long for the thaw. The service goes on trying afterwards. */
const THAW_SECONDS = 3 * TICK_SECONDS;
const NEEDS = "the hv_utils driver and hv_vss_daemon";

/** One period for which the guest is frozen. Saves and exports that overlap share it. */
interface Freeze {
  users: number;
  frozen?: Promise<void>;
  /** Set if the guest may have written since it froze. */
  isBroken: boolean;
}

/**
 * Freezes the guest's file systems, and thaws them again. The need for a thaw is noted before a freeze is sent, goes into snapshots, and
 * is acted on whenever nobody uses the freeze, until the guest confirms. So no failure, in this machine or in a copy, leaves it frozen.
 */
export class Backup implements Device {
  readonly service = new Service({
    name: "backup",
    classId: "35fa2e29-ea23-4236-96ae-3a6ebacba440",
    instanceId: "7ab7150e-1c06-4c0d-9d15-3f8a6b21c4e0",
    messageType: MessageType.BACKUP,
    versions: [{ major: 5, minor: 0 }],
    needs: NEEDS,
    describe: (body) => [`VSS ${nameIn(Operation, Request.read(body).operation) ?? "request"}`, ""],
  });
  readonly #machine: Pick<MachineControls, "checkAlive" | "isPaused">;
  readonly #ticker = new Ticker((seconds) => this.#elapse(seconds));
  #freeze: Freeze | undefined;
  #needsThaw = false;
  /** How many freezes have been sent. A thaw settles only those before it. */
  #freezes = 0;
  #thawing: Promise<void> | undefined;

  constructor(machine: Pick<MachineControls, "checkAlive" | "isPaused">) {
    this.#machine = machine;
    // A driver that starts again has lost its daemon, which thaws the file systems when it notices.
    this.service.onConnect = () => {
      if (this.#needsThaw) this.#break();
    };
  }

  /** Runs `action` while the guest is frozen. It rejects if the guest cannot be frozen, or has not stayed so. */
  async whileFrozen(action: () => Promise<void>, signal?: AbortSignal): Promise<void> {
    this.#machine.checkAlive("freeze");
    if (this.#machine.isPaused) throw new ConfigError("a paused guest cannot freeze its file systems: resume it first");
    signal?.throwIfAborted();
    const freeze = (this.#freeze ??= { users: 0, isBroken: false });
    freeze.users++;
    try {
      await new Promise((resolve, reject) => {
        (freeze.frozen ??= this.#begin(freeze)).then(resolve, reject);
        signal?.addEventListener("abort", () => reject(signal.reason));
      });
      await action();
      if (freeze.isBroken) throw new Error("the guest ended or restarted while it was frozen");
    } finally {
      if (--freeze.users === 0 && this.#freeze === freeze) this.#freeze = undefined;
      await this.#awaitThaw();
    }
  }

  setRunning(running: boolean): void {
    this.#ticker.setRunning(running);
    if (running) this.#thaw();
  }

  reset(): void {
    this.#needsThaw = false;
    this.#break();
    this.service.cancel("the guest ended or restarted before it answered");
  }

  flush(): void {
    this.reset();
  }

  close(): void {
    this.setRunning(false);
  }

  save(): Uint8Array {
    return encodeState(BackupStateSchema, { needsThaw: this.#needsThaw });
  }

  restore(state: Uint8Array): void {
    this.#needsThaw = decodeState(BackupStateSchema, state).needsThaw;
  }

  inspect() {
    return { ...this.service.inspect(), frozen: this.#needsThaw, freezes: this.#freezes } satisfies InspectNode;
  }

  async #begin(freeze: Freeze): Promise<void> {
    const isWanted = (): boolean => freeze.users > 0 && !freeze.isBroken;
    // The driver fails every request until the daemon has started.
    for (let waited = 0; isWanted() && (await this.#ask(Operation.CHECK)) !== Status.OK; waited += TICK_SECONDS) {
      if (waited >= PATIENCE_SECONDS) throw new Error(`the guest cannot freeze its file systems: it needs ${NEEDS}`);
      await this.#ticker.next();
    }
    if (!isWanted()) throw new Error("the guest ended or restarted before it answered");
    this.#needsThaw = true;
    this.#freezes++;
    const status = await this.#ask(Operation.FREEZE, FREEZE_SECONDS);
    if (status !== Status.OK) throw new Error(`the guest failed to freeze its file systems, with status ${hex(status)}`);
  }

  #break(): void {
    if (this.#freeze) this.#freeze.isBroken = true;
    this.#freeze = undefined;
  }

  #thaw(): void {
    if (!this.#needsThaw || this.#freeze || this.#thawing) return;
    const freezes = this.#freezes;
    this.#thawing = this.#ask(Operation.THAW)
      .catch(() => Status.FAIL)
      .then((status) => {
        this.#thawing = undefined;
        if (freezes !== this.#freezes) this.#thaw();
        else if (status === Status.OK) this.#needsThaw = false;
      });
  }

  /** It does not wait for a guest that is paused. */
  async #awaitThaw(): Promise<void> {
    this.#thaw();
    for (let waited = 0; this.#thawing && this.#ticker.running && waited < THAW_SECONDS; waited += TICK_SECONDS) {
      await Promise.race([this.#thawing, this.#ticker.next()]);
    }
  }

  async #ask(operation: number, patience?: number): Promise<number> {
    return (await this.service.request(Request.encode({ operation }), patience)).status;
  }

  #elapse(seconds: number): void {
    this.service.elapse(seconds);
    this.#thaw();
  }
}
