// The entry of the VMM worker.
import { expose, wrap } from "comlink";
import { thread } from "#thread";
import { workerHost } from "#worker-host";
import { threadLog } from "../base/log.ts";
import { net } from "../devices/net/module.ts";
import { serial } from "../devices/serial/module.ts";
import { type Blueprint, newBlueprint, withAppended } from "./blueprint.ts";
import { applyFileRules, checkOutputs, type FileRules, withDump } from "./file-rules.ts";
import { logPaths } from "./logs.ts";
import type { MachineFacts, RestoreRequest, RestoreSource, StartRequest, VmmEvents } from "./protocol.ts";
import { type Builder, receiveMigration, restoreSnapshot } from "./snapshot/restore.ts";
import { warnOfUnbootedSystem } from "./unbooted-system.ts";
import { type Surroundings, Vmm } from "./vmm.ts";

let events: VmmEvents;
let closing: Promise<void> | undefined;

async function build(
  blueprint: Blueprint,
  rules: FileRules,
  given: Pick<Surroundings, "processor" | "onMemory" | "unpacked">,
): Promise<Vmm> {
  const { settings } = blueprint;
  const { outputs } = withDump(rules, settings.dump);
  const beforeRun = async (): Promise<void> => {
    await checkOutputs({ ...rules, outputs: [...outputs, ...logPaths(settings), ...(settings.screenshot ? [settings.screenshot] : [])] });
    await vmm.logs.open(settings, vmm.hardware.need(serial), vmm.hardware.need(net).capture);
  };
  const vmm = await Vmm.create(blueprint, { ...given, events, beforeRun });
  return (factory.vmm = vmm);
}

const factory = {
  vmm: undefined as Vmm | undefined,

  async create(request: StartRequest, rules: FileRules, processor: MessagePort): Promise<MachineFacts> {
    await applyFileRules(rules, request.settings.shares);
    const unpacked = async (kernel: Uint8Array): Promise<Uint8Array | undefined> => {
      const payload = await events.unpackedKernel();
      return kernel === request.likelyKernel ? payload : undefined;
    };
    const vmm = await build(withAppended(await newBlueprint(request, events)), rules, { processor, unpacked });
    await vmm.powerOn();
    if (request.bootsByDefault) await warnOfUnbootedSystem(vmm.hardware, events);
    vmm.gdb?.start();
    return vmm.facts();
  },

  /** `pager` leads to a pager's worker, if the source is a file. */
  async restore(
    source: RestoreSource,
    request: RestoreRequest,
    rules: FileRules,
    ports: { processor: MessagePort; pager: MessagePort },
  ): Promise<MachineFacts> {
    const builder: Builder = {
      ...request,
      library: events,
      async build(blueprint, onMemory) {
        await applyFileRules(rules, blueprint.settings.shares);
        return build(blueprint, rules, { processor: ports.processor, onMemory });
      },
    };
    await ("port" in source ? receiveMigration(builder, source.port, factory.close) : restoreSnapshot(builder, source.file, ports.pager));
    const vmm = factory.vmm!;
    // After this, only a lazy restore may need the snapshot's file.
    if ("file" in source && !source.lazy) await vmm.blueprint.boot.guest?.outliveCopies();
    await vmm.copyGuestBesideLayer();
    vmm.gdb?.start();
    return vmm.facts();
  },

  close: (): Promise<void> => (closing ??= factory.vmm?.close().finally(() => workerHost.guard?.abandonOutputs())) ?? Promise.resolve(),

  ping(): void {},
};
export type VmmFactory = typeof factory;

void thread.port().then((port) => {
  events = wrap<VmmEvents>(port) as unknown as VmmEvents;
  threadLog.sink = ({ source, level, message }) => {
    if (source === "disk" && (level === "warn" || level === "error")) void events.warning(message);
  };
  expose(factory, port);
});
