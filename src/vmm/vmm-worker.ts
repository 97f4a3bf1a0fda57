// The entry of the VMM worker.
import { expose, wrap } from "comlink";
import { workerHost } from "#worker-host";
import { threadLog } from "../base/log.ts";
import { withGuestBuild } from "./builds/kept-root.ts";
import { applyFileRules, checkOutputs, type FileRules } from "./file-rules.ts";
import type { VmmConfig, VmmEvents } from "./protocol.ts";
import type { RestoreConfig, RestoreSource } from "../config/restore-options.ts";
import { type Builder, receiveMigration, restoreSnapshot } from "./snapshot/restore.ts";
import { Vmm } from "./vmm.ts";

let events: VmmEvents;
let rules: FileRules = { inputs: [], builtIn: [], outputs: [] };
let closing: Promise<void> | undefined;

const factory = {
  vmm: undefined as Vmm | undefined,

  setFileRules: (given: FileRules): void => void (rules = given),

  async create(loaded: VmmConfig, processor: MessagePort): Promise<void> {
    await applyFileRules(rules, loaded.shares);
    const config = await withGuestBuild(loaded, events);
    factory.vmm = await Vmm.create(config, events, processor);
    await factory.vmm.powerOn(config, () => checkOutputs(rules));
  },

  /** `pager` leads to a pager's worker, if the source is a file. */
  async restore(source: RestoreSource, options: RestoreConfig, ports: { processor: MessagePort; pager: MessagePort }): Promise<void> {
    let guest: VmmConfig["guestFiles"];
    const build: Builder["build"] = async (config, onMemory) => {
      guest = config.guestFiles;
      await applyFileRules(rules, config.shares);
      factory.vmm = await Vmm.create(config, events, ports.processor, onMemory);
      return factory.vmm.blank(() => checkOutputs(rules));
    };
    const builder = { events, options, build };
    if ("port" in source) await receiveMigration(builder, source.port, factory.close);
    else await restoreSnapshot(builder, source.file, ports.pager);
    // Only a lazy restore may count on the snapshot's file from now on.
    if ("file" in source && !source.lazy) await guest?.outliveCopies();
    await factory.vmm?.copyGuestBesideLayer();
  },

  close: (): Promise<void> => (closing ??= factory.vmm?.close().finally(() => workerHost.guard?.abandonOutputs())) ?? Promise.resolve(),

  ping(): void {},
};
export type VmmFactory = typeof factory;

void workerHost.port().then((port) => {
  events = wrap<VmmEvents>(port);
  threadLog.sink = ({ source, level, message }) => {
    if (source === "disk" && (level === "warn" || level === "error")) void events.warning(message);
  };
  expose(factory, port);
});
