// The entry of the VMM worker.
import { expose, wrap } from "comlink";
import { workerHost } from "#worker-host";
import type { VmmConfig, VmmEvents } from "./protocol.ts";
import type { RestoreConfig, RestoreSource } from "./snapshot/options.ts";
import { type Builder, receiveMigration, restoreSnapshot } from "./snapshot/restore.ts";
import { Vmm } from "./vmm.ts";

let events: VmmEvents;
let closing: Promise<void> | undefined;

const factory = {
  vmm: undefined as Vmm | undefined,

  async create(config: VmmConfig, processor: MessagePort): Promise<void> {
    factory.vmm = await Vmm.create(config, events, processor);
    await factory.vmm.powerOn(config);
  },

  /** `pager` leads to a pager's worker, if the source is a file. */
  async restore(source: RestoreSource, options: RestoreConfig, ports: { processor: MessagePort; pager: MessagePort }): Promise<void> {
    const build: Builder["build"] = async (config, onMemory) => {
      factory.vmm = await Vmm.create(config, events, ports.processor, onMemory);
      return factory.vmm.blank();
    };
    const builder = { events, options, build };
    if ("port" in source) await receiveMigration(builder, source.port, factory.close);
    else await restoreSnapshot(builder, source.file, ports.pager);
  },

  close: (): Promise<void> => (closing ??= factory.vmm?.close()) ?? Promise.resolve(),

  ping(): void {},
};
export type VmmFactory = typeof factory;

void workerHost.port().then((port) => {
  events = wrap<VmmEvents>(port);
  expose(factory, port);
});
