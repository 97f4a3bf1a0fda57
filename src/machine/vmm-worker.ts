// The entry of the VMM worker.
import { expose, wrap } from "comlink";
import { workerHost } from "#worker-host";
import type { VmmConfig, VmmEvents } from "./protocol.ts";
import { Vmm } from "./vmm.ts";

const factory = {
  vmm: undefined as Vmm | undefined,

  async create(config: VmmConfig, ports: { events: MessagePort; processor: MessagePort }): Promise<void> {
    factory.vmm = await Vmm.create(config, wrap<VmmEvents>(ports.events), ports.processor);
    await factory.vmm.powerOn(config);
  },

  close: async (): Promise<void> => factory.vmm?.close(),
};
export type VmmFactory = typeof factory;

void workerHost.port().then((port) => expose(factory, port));
