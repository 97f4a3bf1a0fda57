// The entry of the worker that fills a restored machine's memory.
import { expose } from "comlink";
import { thread } from "#thread";
import { workerHost } from "#worker-host";
import { sharedBuffer } from "../memory/shared-memory.ts";
import { readAhead, SnapshotPager } from "./snapshot-pager.ts";
import { SnapshotReader, type SnapshotSource } from "./snapshot-reader.ts";

export interface PagerService {
  /** Resolves when other threads may use the memory. Unless the restore is lazy, all of the file has been checked by then. */
  fill(memory: WebAssembly.Memory): Promise<void>;
  loadAll(): Promise<void>;
}

function pagerService({ file, lazy }: SnapshotSource): PagerService {
  let pager: SnapshotPager;
  const opening = SnapshotReader.open(file, workerHost.openFile).then(async (reader) => ({
    reader,
    ahead: lazy ? [] : await readAhead(reader),
  }));
  // A failure is reported later, when the VMM calls `fill`.
  opening.catch(() => undefined);
  return {
    async fill(memory) {
      const { reader, ahead } = await opening;
      pager = new SnapshotPager(sharedBuffer(memory), reader);
      if (!lazy) await pager.readAll(ahead.splice(0));
      void pager.serve();
    },
    loadAll: () => pager.loadAll(),
  };
}

// The owner's first message names the snapshot, so that it is read while the VMM's worker is still starting.
void thread.port().then((port) => {
  port.onmessage = ({ data }: MessageEvent<SnapshotSource>) => {
    port.onmessage = null;
    expose(pagerService(data), port);
  };
});
