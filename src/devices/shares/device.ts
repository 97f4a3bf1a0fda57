import { ConfigError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { VirtioMmio } from "../../virtio/mmio.ts";
import { MMIO_SIZE } from "../../virtio/protocol.ts";
import { SharesStateSchema } from "./virtiofs/state_pb.ts";
import { VirtioFs } from "./virtiofs/virtio-fs.ts";
import * as aml from "../../firmware/acpi/aml.ts";
import type { Partition } from "../../hv/partition.ts";
import { DeferredStore } from "../../volume/deferred-store.ts";
import { httpVolume } from "../../volume/http.ts";
import { MemoryStore } from "../../volume/memory-store.ts";
import { type VolumeAnswer, type VolumeCall, VolumeServer } from "../../volume/remote.ts";
import type { Store } from "../../volume/store.ts";
import { LocalVolume, type Volume } from "../../volume/volume.ts";
import { openStore } from "../../volume/open.ts";
import { explainingEndings, SERVED, type ShareConfig, writesToFolder } from "./options.ts";
import type { Device, DeviceContext, WriteActivity } from "../device.ts";
import type { SharesOptions } from "./module.ts";

/** The shares' registers lie a page apart, above the MMIO window that VMBus hands out. */
const addressOf = (index: number): number => 0xfed8_0000 + index * 0x1000;
const pinOf = (index: number): number => 16 + index;

/** The shares' entries in the DSDT. A built guest reads each _UID to learn what to mount, and how. */
export function acpi({ shares }: SharesOptions): aml.Aml[] {
  return shares.map(({ tag, readOnly }, index) =>
    aml.device(
      `VFS${index}`,
      aml.name("_HID", aml.string("LNRO0005")),
      aml.name("_UID", aml.string(readOnly ? `${tag},ro` : tag)),
      aml.name("_CRS", aml.resources(aml.fixedMemory(addressOf(index), MMIO_SIZE), aml.interrupt(pinOf(index), "level"))),
    ),
  );
}

interface Share {
  config: ShareConfig;
  volume: Volume;
  /** The store behind the volume. A served volume has none here, and only a store in memory goes into a snapshot. */
  store?: Store;
  device: VirtioFs;
  transport: VirtioMmio;
  /** Answers the machine's owner. */
  server: VolumeServer;
}

async function openShared(config: ShareConfig, takeOver: boolean): Promise<Pick<Share, "volume" | "store">> {
  const { source, readOnly } = config;
  if (typeof source === "string" && source.startsWith(SERVED)) {
    return { volume: await httpVolume(source.slice(SERVED.length), readOnly) };
  }
  const store = await openStore(source, config, takeOver).catch(explainingEndings(source));
  return { volume: new LocalVolume(store, config), store };
}

/** A machine's shared folders, each a virtio-fs device. */
export class Shares implements Device {
  readonly #partition: Partition;
  readonly #configs: readonly ShareConfig[];
  /** True if the original of this machine may still hold a browser folder, which can have only one user at a time. */
  readonly #takeOver: boolean;
  readonly #shares: Share[] = [];

  constructor({ partition, options, origin }: DeviceContext<SharesOptions>) {
    this.#partition = partition;
    this.#configs = options.shares;
    this.#takeOver = origin !== "start";
  }

  /** If it fails, `close` still closes the volumes that did open. */
  async openFiles(): Promise<void> {
    for (const [index, config] of this.#configs.entries()) {
      const { volume, store } = await openShared(config, this.#takeOver);
      const device = new VirtioFs(config.tag, volume, {
        now: () => Number(this.#partition.referenceTime() / 10_000n),
        hasDirectoryTimes: typeof config.source === "string" && !config.source.startsWith("opfs:"),
      });
      const transport = new VirtioMmio(device, this.#partition.memory, this.#partition.interruptLine(pinOf(index)));
      this.#partition.addMmio(addressOf(index), MMIO_SIZE, transport);
      this.#shares.push({ config, volume, store, device, transport, server: new VolumeServer(volume) });
    }
  }

  get writeActivity(): WriteActivity {
    const requests = this.#shares.reduce((sum, { device }) => sum + device.requests, 0);
    return { hasFiles: this.#configs.some(writesToFolder), requests, busy: false };
  }

  answer(tag: string, call: VolumeCall): Promise<VolumeAnswer> {
    const share = this.#shares.find(({ config }) => config.tag === tag);
    if (!share) throw new ConfigError(`the machine has no share "${tag}"`);
    return share.server.answer(call);
  }

  reset(): Promise<void> {
    return this.#forEach(({ transport }) => transport.reset());
  }

  flush(): Promise<void> {
    return this.#forEach(({ device }) => device.flush());
  }

  checkKept(): Promise<void> {
    return this.flush();
  }

  close(): Promise<void> {
    return this.#forEach(({ device, volume }) => device.flush().finally(() => volume.close()));
  }

  suspend(): Promise<void> {
    return this.#forEach(async ({ transport, device }) => {
      await transport.settle();
      await device.prepareToSave();
    });
  }

  save(): Uint8Array {
    const shares = this.#shares.map(({ config, transport, device, store }) => {
      return {
        tag: config.tag,
        transport: transport.save(),
        fuse: device.save(),
        memoryVolume: store instanceof MemoryStore ? store.save() : undefined,
      };
    });
    return encodeState(SharesStateSchema, { shares });
  }

  async restore(state: Uint8Array): Promise<void> {
    const { shares } = decodeState(SharesStateSchema, state);
    checkState(shares.length === this.#shares.length, "the number of shares");
    for (const [index, { tag, transport, fuse, memoryVolume }] of shares.entries()) {
      const share = this.#shares[index]!;
      checkState(tag === share.config.tag, "a share's tag");
      if (memoryVolume.length > 0 && share.store instanceof MemoryStore) share.store.restore(memoryVolume);
      share.transport.restore(transport);
      if (share.store instanceof DeferredStore) share.device.restoreWhenUsed(fuse);
      else await share.device.restore(fuse);
    }
  }

  proceed(): void {
    for (const { device, transport } of this.#shares) {
      device.saved();
      transport.proceed();
    }
  }

  inspect(): InspectNode {
    return byKey(
      this.#shares.map(({ config: { tag, source, readOnly }, device, transport }) => [
        tag,
        { source: typeof source === "string" ? source : source.name, readOnly, ...device.inspect(), virtio: transport },
      ]),
    );
  }

  /** One share's failure does not keep the others from their turn. */
  async #forEach(action: (share: Share) => Promise<void>): Promise<void> {
    const failure = (await Promise.allSettled(this.#shares.map(action))).find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
  }
}

export function create(context: DeviceContext<SharesOptions>): Shares {
  return new Shares(context);
}
