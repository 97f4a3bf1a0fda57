// The entry of the worker that fills a restored machine's memory.
import { expose } from "comlink";
import { workerHost } from "#worker-host";
import { sharedBuffer } from "../memory/shared-memory.ts";
import { SnapshotPager } from "../state/snapshot-pager.ts";
import { SnapshotReader } from "../state/snapshot-reader.ts";

let pager: SnapshotPager;

const service = {
  /** Resolves when other threads may use the memory. Unless `lazy`, all of the file has been checked by then. */
  async open(memory: WebAssembly.Memory, file: string | Blob, lazy: boolean): Promise<void> {
    const reader = await SnapshotReader.open(file, workerHost.openFile);
    try {
      pager = new SnapshotPager(sharedBuffer(memory), reader);
      if (!lazy) await pager.readAll();
    } catch (error) {
      await reader.close();
      throw error;
    }
    // The answer goes first, since serving may keep the thread busy until all is loaded.
    setTimeout(() => void pager.serve());
  },
  loadAll: (): Promise<void> => pager.loadAll(),
};
export type PagerService = typeof service;

void workerHost.port().then((port) => expose(service, port));
