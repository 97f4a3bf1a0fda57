// The owner's side of saving and migrating.

import { proxy, type Remote, transfer } from "comlink";
import * as z from "zod";
import { locate } from "#locate";
import { check } from "../base/check.ts";
import { ConfigError } from "../base/errors.ts";
import { withProgressPort } from "../base/progress-port.ts";
import type { Workers } from "./workers.ts";
import type { Transfers } from "../vmm/snapshot/transfers.ts";
import type { MigrationProgress, MigrationResult } from "../vmm/snapshot/migrate.ts";

export interface SaveOptions {
  /** If true, the guest freezes its file systems for the save, so that the disks in the snapshot are clean. It needs hv_vss_daemon. */
  consistent?: boolean;
}

const SaveChoices = z.strictObject({ consistent: z.boolean("must be true or false").default(false) }, "must be an object");

export interface MigrateOptions {
  onProgress?: (progress: MigrationProgress) => void;
  /** Cancels the migration, unless the machine has been handed over. */
  signal?: AbortSignal;
}

export function checkPort(port: unknown): asserts port is MessagePort {
  if (!(port instanceof MessagePort)) throw new ConfigError("a migration needs a MessagePort");
}

function call<Result>(workers: Workers, action: (transfers: Remote<Transfers>) => Promise<Result>): Promise<Result> {
  return workers.call((vmm) => action(vmm.transfers as unknown as Remote<Transfers>));
}

export async function saveMachine(workers: Workers, options: SaveOptions): Promise<Blob> {
  const { consistent } = check(SaveChoices, options);
  return call(workers, (transfers) => transfers.save(consistent));
}

export async function saveMachineTo(workers: Workers, file: string | URL | FileSystemFileHandle, options: SaveOptions): Promise<void> {
  const { consistent } = check(SaveChoices, options);
  if (!file) throw new ConfigError("saveTo needs a file");
  const target = typeof file === "string" || file instanceof URL ? locate(file) : file;
  await call(workers, (transfers) => transfers.saveTo(target, consistent));
}

export async function migrateMachine(workers: Workers, port: MessagePort, options: MigrateOptions): Promise<MigrationResult> {
  checkPort(port);
  try {
    return await withProgressPort(options, (progress) => call(workers, (transfers) => transfers.migrate(transfer(port, [port]), progress)));
  } finally {
    // If the port never reached the worker, closing it is the only way to tell the target.
    port.close();
  }
}

/** A device with a fault, or a paravisor that hangs, may never come to rest. The successor then starts without waiting for its files. */
const STAND_ASIDE_MS = 5000;

export async function standAsideFor<Successor>(workers: Workers, start: () => Promise<Successor>): Promise<Successor> {
  let attempt: Promise<Successor> | undefined;
  const trySuccessor = (): Promise<boolean> =>
    (attempt ??= start()).then(
      () => true,
      () => false,
    );
  const stoodAside = call(workers, (transfers) => transfers.standAside(proxy(trySuccessor)));
  const ended = stoodAside.catch(() => undefined);
  await Promise.race([ended, new Promise((resolve) => setTimeout(resolve, STAND_ASIDE_MS))]);
  if (attempt) await ended;
  return (attempt ??= start());
}
