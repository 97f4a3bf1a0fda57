// The owner's side of saving and migrating.

import { type Remote, transfer } from "comlink";
import { host } from "#host";
import { ConfigError } from "../../base/errors.ts";
import type { Workers } from "../workers.ts";
import { checkPort, type MigrateOptions, type MigrationProgress, type MigrationResult } from "./options.ts";
import type { Transfers } from "./transfers.ts";

function call<Result>(workers: Workers, action: (transfers: Remote<Transfers>) => Promise<Result>): Promise<Result> {
  return workers.call((vmm) => action(vmm.transfers as unknown as Remote<Transfers>));
}

export function saveMachine(workers: Workers): Promise<Blob> {
  return call(workers, (transfers) => transfers.save());
}

export async function saveMachineTo(workers: Workers, file: string | URL | FileSystemFileHandle): Promise<void> {
  if (!file) throw new ConfigError("saveTo needs a file");
  const target = typeof file === "string" || file instanceof URL ? host.locate(file) : file;
  await call(workers, (transfers) => transfers.saveTo(target));
}

export async function migrateMachine(workers: Workers, port: MessagePort, { onProgress, signal }: MigrateOptions): Promise<MigrationResult> {
  checkPort(port);
  const { port1, port2 } = new MessageChannel();
  const cancel = (): void => port1.postMessage("cancel");
  port1.onmessage = ({ data }: MessageEvent<MigrationProgress>) => onProgress?.(data);
  signal?.addEventListener("abort", cancel);
  if (signal?.aborted) cancel();
  try {
    return await call(workers, (transfers) => transfers.migrate(transfer(port, [port]), transfer(port2, [port2])));
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  } finally {
    signal?.removeEventListener("abort", cancel);
    port1.close();
    // If the port never reached the worker, this is how the target hears.
    port.close();
  }
}
