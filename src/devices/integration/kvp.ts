import { ConfigError } from "../../base/errors.ts";
import { byKey, hex, type InspectNode } from "../../base/inspect.ts";
import {
  KVP_KEY_SIZE,
  KVP_MESSAGE_SIZE,
  KVP_STRING,
  KVP_VALUE_SIZE,
  KvpDelete,
  KvpEnumerate,
  KvpOperation,
  KvpPool,
  KvpSet,
  MessageType,
  Status,
} from "./protocol.ts";
import { type Reply, Service } from "./service.ts";

/** Who writes the pairs: the host, a program in the guest, or the guest's daemon, which describes the system. */
export type KvpPoolName = keyof typeof KvpPool;

export const MAX_PAIRS = 1024;
const REFRESH_SECONDS = 6;

/** The text has to fit its field twice: in UTF-16 on the bus, and in UTF-8 in the guest. */
function checkText(what: string, text: string, fieldSize: number): void {
  if (typeof text !== "string" || text.includes("\0") || !text.isWellFormed()) {
    throw new ConfigError(`a ${what} must be text with no NUL character`);
  }
  const [maxUnits, maxBytes] = [fieldSize / 2 - 2, fieldSize - 2];
  if (text.length > maxUnits || new TextEncoder().encode(text).length > maxBytes) {
    throw new ConfigError(`a ${what} may have ${maxUnits} characters, and take ${maxBytes} bytes in UTF-8`);
  }
}

const sizeOf = (text: string): number => 2 * (text.length + 1);

/** Key-value pairs, exchanged with the guest's hv_kvp_daemon. */
export class Kvp {
  readonly service = new Service({
    name: "key-value",
    classId: "a9a0f4e7-5a45-4d96-b827-8a841e8c03e6",
    instanceId: "7ab7150e-1c02-4c0d-9d15-3f8a6b21c4e0",
    messageType: MessageType.KVP,
    versions: [
      { major: 3, minor: 0 },
      { major: 4, minor: 0 },
    ],
    needs: "the hv_utils driver and hv_kvp_daemon",
  });
  /** The guest's two pools are copies from the last time that they were read. */
  readonly #pools = { host: new Map<string, string>(), guest: new Map<string, string>(), system: new Map<string, string>() };
  #secondsSinceRefresh = 0;
  /** The host's keys that the guest's daemon has not been given since it connected. */
  #unsent: string[] = [];
  #resending = false;

  constructor() {
    // The guest may have booted from a disk that lacks the host's pairs.
    this.service.onConnect = () => {
      this.#pools.guest.clear();
      this.#pools.system.clear();
      this.#unsent = [...this.#pools.host.keys()];
      if (!this.#resending) void this.#resend();
    };
  }

  /** Resolves when the guest has stored the pair. It is given the pair again after every boot. */
  async set(key: string, value: string): Promise<void> {
    checkText("key", key, KVP_KEY_SIZE);
    checkText("value", value, KVP_VALUE_SIZE);
    if (key === "") throw new ConfigError("a key cannot be empty");
    const host = this.hostPairs;
    if (host.size >= MAX_PAIRS && !host.has(key)) throw new ConfigError(`the host can set ${MAX_PAIRS} keys at most`);
    await this.#send(key, value);
    host.set(key, value);
  }

  /** Returns whether there was such a key. */
  async delete(key: string): Promise<boolean> {
    checkText("key", key, KVP_KEY_SIZE);
    const message = { operation: KvpOperation.DELETE, pool: KvpPool.host, keySize: sizeOf(key), key };
    await this.#ask(KvpDelete.encode(message));
    return this.#pools.host.delete(key);
  }

  async list(pool: KvpPoolName): Promise<Record<string, string>> {
    if (!Object.hasOwn(KvpPool, pool)) throw new ConfigError(`the pools are ${Object.keys(KvpPool).join(", ")}`);
    if (pool !== "host") this.#pools[pool] = await this.#enumerate(KvpPool[pool]);
    return Object.fromEntries(this.#pools[pool]);
  }

  get hostPairs(): Map<string, string> {
    return this.#pools.host;
  }

  /** Keeps the inspect tree's copy fresh. The guest has no way to announce a change. */
  elapse(seconds: number): void {
    this.#secondsSinceRefresh += seconds;
    if (this.#secondsSinceRefresh < REFRESH_SECONDS || !this.service.idle) return;
    this.#secondsSinceRefresh = 0;
    const pools: KvpPoolName[] = this.#pools.system.size > 0 ? ["guest"] : ["guest", "system"];
    for (const pool of pools) this.list(pool).catch(() => undefined);
  }

  inspect(): InspectNode {
    const { host, guest, system } = this.#pools;
    return { ...this.service.inspect(), host: byKey(host), guest: byKey(guest), system: byKey(system) };
  }

  /** Sends the host's pairs one at a time, so that a guest which keeps reconnecting cannot make requests pile up. */
  async #resend(): Promise<void> {
    this.#resending = true;
    for (let key; this.service.connected && (key = this.#unsent.shift()) !== undefined;) {
      const value = this.#pools.host.get(key);
      if (value !== undefined) await this.#send(key, value).catch(() => undefined);
    }
    this.#resending = false;
  }

  async #send(key: string, value: string): Promise<void> {
    const pair = { type: KVP_STRING, keySize: sizeOf(key), valueSize: sizeOf(value), key, value };
    const { status } = await this.#ask(KvpSet.encode({ operation: KvpOperation.SET, pool: KvpPool.host, ...pair }));
    if (status !== Status.OK) throw new Error(`the guest refused the key ${key} with status ${hex(status)}`);
  }

  async #enumerate(pool: number): Promise<Map<string, string>> {
    const pairs = new Map<string, string>();
    for (let index = 0; index <= MAX_PAIRS; index++) {
      const { status, body } = await this.#ask(KvpEnumerate.encode({ operation: KvpOperation.ENUMERATE, pool, index }));
      if (status === Status.NO_MORE_ITEMS) return pairs;
      if (status !== Status.OK) throw new Error(`the guest failed to list its pairs, with status ${hex(status)}`);
      const { key, value } = KvpEnumerate.read(body);
      pairs.set(key, value);
    }
    throw new Error(`the guest's pool has more than ${MAX_PAIRS} pairs`);
  }

  #ask(message: Uint8Array): Promise<Reply> {
    const body = new Uint8Array(KVP_MESSAGE_SIZE);
    body.set(message);
    return this.service.request(body);
  }
}
