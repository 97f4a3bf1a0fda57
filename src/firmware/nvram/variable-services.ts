// UEFI's variable services. A name is a string of UCS-2 units without its NUL, and `undefined` is a null pointer.
import "../../base/dispose.ts";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { type Guid, guidToBytes, parseGuid } from "../../base/guid.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState, type Saveable } from "../../base/saved-state.ts";
import { concatBytes } from "../../base/wire.ts";
import { sameBytes } from "./bytes.ts";
import { summarize } from "./describe.ts";
import { encodeNvramFile, restoreVariables, saveVariable, type StoreOrigin } from "./file-format.ts";
import { ACCESS_ATTRIBUTES, Attribute, EfiStatus, GLOBAL_VARIABLE, KEY_VENDORS, type KeyName, Refusal } from "./protocol.ts";
import { parseSignatures, type Signature, SIGNATURE_TYPES } from "./signature-list.ts";
import { NvramStateSchema } from "./state_pb.ts";
import {
  isNonVolatile,
  keyName,
  MAX_VARIABLE_SIZE,
  MAX_WRITE_SIZE,
  nameSize,
  STORE_SIZE,
  usedSize,
  type Variable,
  variableId,
} from "./variable.ts";
import { type ImageVerdict, type SignatureVerdict, verifyImage } from "./verify-image.ts";
import { applyWrite, checkAttributes, checkVariable, invalid } from "./write-rules.ts";

const log = logger("nvram");

/** Where the non-volatile variables are kept. */
export interface NvramStorage {
  readonly name: string;
  /** The origin is written back with every change. */
  readonly origin?: StoreOrigin;
  /** Resolves once `bytes` has durably replaced the whole content. A failure or a crash leaves the old content. */
  replace(bytes: Uint8Array): Promise<void>;
  /** Throws if a write has not reached the storage, or is no longer there. */
  checkKept?(): void;
  close(): Promise<void>;
}

export interface NvramInit {
  variables?: readonly Variable[];
  /** Without a storage, the variables last only as long as this object. */
  storage?: NvramStorage;
  /** Enforces Secure Boot whenever there is a PK. */
  secureBoot?: boolean;
  /** @internal */
  tpm?: Uint8Array;
}

export interface Result {
  status: EfiStatus;
  /** Why the call failed. */
  reason?: string;
}

/** An image that the firmware was asked to load. */
export interface CheckedImage extends ImageVerdict {
  name: string;
}

const PHASES = ["pre-boot", "boot", "runtime"] as const;
const OUTCOMES: readonly string[] = ["trusted", "untrusted", "revoked", "invalid"] satisfies SignatureVerdict["outcome"][];
const MAX_CHECKED_IMAGES = 64;
const SIGNATURE_SUPPORT = concatBytes(Object.values(SIGNATURE_TYPES).map(({ guid }) => guidToBytes(guid)));

function failure(error: unknown): Result {
  if (!(error instanceof Refusal)) throw error;
  return { status: error.status, reason: error.message };
}

export class Nvram implements Saveable {
  /** The variables by `variableId`, in the order in which they were created. */
  #variables: Map<string, Variable>;
  readonly #storage: NvramStorage | undefined;
  #secureBootWanted: boolean;
  #phase: (typeof PHASES)[number] = "pre-boot";
  #images: CheckedImage[] = [];
  /**
   * Resolves when the pending changes have finished. Changes run one at a time, so each is checked against the result of the one before.
   */
  #changing: Promise<unknown> | undefined;
  #closed = false;
  #tpm: Uint8Array | undefined;

  constructor(init: NvramInit = {}) {
    const { variables = [], storage, secureBoot = false, tpm } = init;
    this.#tpm = tpm;
    this.#variables = new Map(variables.map((variable) => [variableId(variable), variable]));
    this.#storage = storage;
    this.#secureBootWanted = secureBoot;
  }

  /** `size` is the size of the caller's buffer. The result's `size` is the size of the data. */
  getVariable(
    name: string | undefined,
    vendor: Guid | undefined,
    size: number | undefined,
    hasBuffer: boolean,
  ): Result & { attributes?: number; size?: number; data?: Uint8Array } {
    if (name === undefined || vendor === undefined || size === undefined)
      return failure(invalid("the name, the vendor or the size is null"));
    const variable = this.find(name, vendor);
    if (!variable || !this.#isVisible(variable)) return { status: EfiStatus.NOT_FOUND, reason: "there is no such variable" };
    const found = { attributes: variable.attributes, size: variable.data.length };
    if (size < found.size) return { status: EfiStatus.BUFFER_TOO_SMALL, reason: `the data takes ${found.size} bytes`, ...found };
    return hasBuffer ? { status: EfiStatus.SUCCESS, ...found, data: variable.data.slice() } : failure(invalid("the buffer is null"));
  }

  /** Pass the empty name to get the first variable. `size` is the size of the buffer that holds `name` and receives the next name. */
  getNextVariableName(
    name: string | undefined,
    vendor: Guid | undefined,
    size: number | undefined,
  ): Result & { size?: number; name?: string; vendor?: Guid } {
    if (name === undefined || vendor === undefined || size === undefined)
      return failure(invalid("the name, the vendor or the size is null"));
    if (nameSize(name) > size) return failure(invalid("the name does not end within its buffer"));
    const visible = this.list().filter((variable) => this.#isVisible(variable));
    const index = visible.findIndex((variable) => variable.name === name && variable.vendor === vendor);
    if (index < 0 && name !== "") return failure(invalid("there is no such variable to go on from"));
    const next = visible[index + 1];
    if (!next) return { status: EfiStatus.NOT_FOUND, reason: "there are no more variables" };
    const needed = nameSize(next.name);
    if (size < needed) return { status: EfiStatus.BUFFER_TOO_SMALL, reason: `the next name takes ${needed} bytes`, size: needed };
    return { status: EfiStatus.SUCCESS, size: needed, name: next.name, vendor: next.vendor };
  }

  /** A non-volatile write has reached the storage when this resolves. A write that is refused changes nothing. */
  async setVariable(
    name: string | undefined,
    vendor: Guid | undefined,
    attributes: number,
    size: number,
    data: Uint8Array | undefined,
  ): Promise<Result> {
    try {
      if (!name || vendor === undefined) throw invalid("the name is null or empty, or the vendor is null");
      if (size > MAX_WRITE_SIZE) throw invalid(`the write has ${size} bytes, and the limit is ${MAX_WRITE_SIZE}`);
      if (size > (data?.length ?? 0)) throw invalid("the data is null, or shorter than its size");
      const write = { name, vendor: parseGuid(vendor), attributes, data: new Uint8Array(data?.subarray(0, size) ?? []) };
      await this.#change(write, (existing) =>
        applyWrite(write, { existing, atRuntime: this.#phase === "runtime", keys: (key) => this.keys(key) }),
      );
      return { status: EfiStatus.SUCCESS };
    } catch (error) {
      const result = failure(error);
      // At every boot, loaders delete variables that may not exist, so NOT_FOUND is not worth a warning.
      log[result.status === EfiStatus.NOT_FOUND ? "debug" : "warn"](`a write to ${name?.slice(0, 64)} was refused: ${result.reason}`);
      return result;
    }
  }

  queryVariableInfo(attributes: number): Result & { maxStorage?: number; remainingStorage?: number; maxVariableSize?: number } {
    try {
      checkAttributes(attributes);
      const needed = this.#phase === "runtime" ? Attribute.RUNTIME_ACCESS : Attribute.BOOTSERVICE_ACCESS;
      if (!(attributes & needed)) throw invalid("the attributes give no access in this phase");
      const remainingStorage = Math.max(0, STORE_SIZE - this.#used(isNonVolatile({ attributes })));
      return { status: EfiStatus.SUCCESS, maxStorage: STORE_SIZE, remainingStorage, maxVariableSize: MAX_VARIABLE_SIZE };
    } catch (error) {
      return failure(error);
    }
  }

  /** Ends the phase before boot, and publishes Secure Boot's state. */
  prepareForBoot(): void {
    this.#phase = "boot";
    this.#report("SignatureSupport", SIGNATURE_SUPPORT);
    this.#reportModes();
    if (this.#secureBootWanted && this.setupMode) log.warn("Secure Boot is not enforced, because the store has no PK");
  }

  /** Hides the variables that lack run-time access, and freezes the volatile ones. */
  exitBootServices(): void {
    this.#phase = "runtime";
  }

  /** Goes back to the phase before boot, without the volatile variables. */
  reset(): void {
    this.#phase = "pre-boot";
    this.#images = [];
    for (const [id, variable] of this.#variables) if (!isNonVolatile(variable)) this.#variables.delete(id);
  }

  /** @internal Takes the phase, the images and the volatile variables of a store that has been closed. */
  takeBootFrom(other: Nvram): void {
    this.#phase = other.#phase;
    this.#images = other.#images;
    for (const [id, variable] of other.#variables)
      if (!isNonVolatile(variable) && !this.#variables.has(id)) this.#variables.set(id, variable);
  }

  /** Whether images are checked in this boot. */
  get secureBoot(): boolean {
    return this.#phase !== "pre-boot" && this.find("SecureBoot")?.data[0] === 1;
  }

  get setupMode(): boolean {
    return !this.find("PK");
  }

  /** The images of this boot, in order. */
  get images(): readonly CheckedImage[] {
    return this.#images;
  }

  /** Decides whether the firmware may load an image, and remembers that for this boot. `builtKernel` is the SHA-256 of a file that needs no key. */
  async checkImage(name: string, image: Uint8Array, builtKernel?: string): Promise<ImageVerdict> {
    const verdict = this.secureBoot
      ? await verifyImage(image, { db: this.keys("db"), dbx: this.keys("dbx"), builtKernel })
      : { allowed: true, reason: "Secure Boot is off", signatures: [] };
    if (!verdict.allowed) log.warn(`Secure Boot refused ${name}: ${verdict.reason}`);
    this.#images = [...this.#images, { name, ...verdict }].slice(-MAX_CHECKED_IMAGES);
    return verdict;
  }

  /** Every variable, whatever the guest may see. */
  list(): Variable[] {
    return [...this.#variables.values()];
  }

  find(name: string, vendor: Guid = GLOBAL_VARIABLE): Variable | undefined {
    return this.#variables.get(variableId({ name, vendor }));
  }

  keys(name: KeyName): Signature[] {
    return parseSignatures(this.find(name, KEY_VENDORS[name])?.data ?? new Uint8Array());
  }

  /** Stores a variable as the machine's owner: in any phase, and with no signature. Rejects with a `ConfigError`. */
  inject(variable: Variable): Promise<void> {
    return this.update(variable.name, variable.vendor, () => variable);
  }

  /** Deletes a variable as the machine's owner, if it is there. */
  remove(name: string, vendor: Guid = GLOBAL_VARIABLE): Promise<void> {
    return this.update(name, vendor, () => undefined);
  }

  /** Changes a variable as `inject` and `remove` do. No other write can come between reading the old value and storing the new one. */
  async update(
    name: string,
    vendor: Guid,
    next: (existing: Variable | undefined) => Omit<Variable, "name" | "vendor"> | undefined,
  ): Promise<void> {
    const id = { name, vendor: parseGuid(vendor) };
    await this.#change(id, (existing) => {
      const content = next(existing);
      const variable = content && { ...content, ...id, data: new Uint8Array(content.data) };
      if (variable) checkVariable(variable);
      return variable;
    }).catch((error: unknown) => {
      throw error instanceof Refusal ? new ConfigError(`cannot set ${name}: ${error.message}`, { cause: error }) : error;
    });
  }

  /** Waits for the writes under way, and lets go of the storage. */
  async close(): Promise<void> {
    while (this.#changing) await this.#changing;
    if (this.#closed) return;
    this.#closed = true;
    await this.#storage?.close();
  }

  /** Closes the store at the end of the scope of an `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  checkKept(): void {
    this.#storage?.checkKept?.();
  }

  settle(): Promise<unknown> | undefined {
    return this.#changing;
  }

  save(): Uint8Array {
    const variables = this.list().map(saveVariable);
    return encodeState(NvramStateSchema, {
      variables,
      phase: PHASES.indexOf(this.#phase),
      secureBoot: this.#secureBootWanted,
      images: this.#images,
    });
  }

  /** Writes the variables to the storage as they are now. */
  async store(): Promise<void> {
    await this.#storage?.replace(this.#encode(this.list()));
  }

  /** @internal The state of the TPM, which the store keeps beside the variables. It is no part of `save`. */
  get tpmState(): Uint8Array | undefined {
    return this.#tpm;
  }

  /** @internal Resolves once the state has reached the storage. */
  keepTpmState(state: Uint8Array): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#closed) throw new Error("the store is closed");
      await this.#storage?.replace(this.#encode(this.list(), state));
      this.#tpm = state;
    });
  }

  /** @internal The SMBIOS UUID of the machine that the storage belongs to. */
  get machineUuid(): string | undefined {
    return this.#storage?.origin?.machine;
  }

  /** @internal */
  recordMachineUuid(machine: Guid): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#closed || !this.#storage?.origin) return;
      this.#storage.origin.machine = machine;
      await this.store();
    });
  }

  /** Restores the variables in memory. The storage is not written until `store` is called, or until the next non-volatile write. */
  restore(state: Uint8Array): void {
    const saved = decodeState(NvramStateSchema, state);
    const variables = restoreVariables(saved.variables);
    const phase = PHASES[saved.phase];
    checkState(phase, "the NVRAM's phase");
    this.#images = saved.images.slice(-MAX_CHECKED_IMAGES).map(({ name, allowed, reason, hash, signatures }) => {
      checkState(
        signatures.every(({ outcome }) => OUTCOMES.includes(outcome)),
        "a signature's outcome",
      );
      const verdicts = signatures.map(({ outcome, reason, chain }) => ({ outcome, reason, chain }) as SignatureVerdict);
      return { name, allowed, reason, ...(hash && { hash }), signatures: verdicts };
    });
    this.#variables = new Map(variables.map((variable) => [variableId(variable), variable]));
    this.#phase = phase;
    this.#secureBootWanted = saved.secureBoot;
  }

  inspect() {
    return {
      storage: this.#storage?.name ?? "memory",
      phase: this.#phase,
      secureBoot: this.secureBoot,
      setupMode: this.setupMode,
      usedBytes: this.#used(true),
      variables: () => byKey(this.list().map((variable) => [variableId(variable), () => summarize(variable)])),
      images: () => this.#images.map((image) => ({ ...image, signatures: image.signatures.map((signature) => ({ ...signature })) })),
    } satisfies InspectNode;
  }

  #encode(variables: readonly Variable[], tpm = this.#tpm): Uint8Array {
    return encodeNvramFile(variables, this.#storage?.origin, tpm);
  }

  #isVisible({ attributes }: Variable): boolean {
    return this.#phase !== "runtime" || (attributes & Attribute.RUNTIME_ACCESS) !== 0;
  }

  #used(nonVolatile: boolean): number {
    return usedSize(this.list().filter((variable) => isNonVolatile(variable) === nonVolatile));
  }

  #report(name: string, data: Uint8Array): void {
    const variable = { name, vendor: GLOBAL_VARIABLE, attributes: ACCESS_ATTRIBUTES, data };
    this.#variables.set(variableId(variable), variable);
  }

  /** The SecureBoot variable tells the operating system how it was started, so its value does not change at run time. */
  #reportModes(): void {
    this.#report("SetupMode", Uint8Array.of(Number(this.setupMode)));
    if (this.#phase === "boot") this.#report("SecureBoot", Uint8Array.of(Number(this.#secureBootWanted && !this.setupMode)));
  }

  #change(
    id: Pick<Variable, "name" | "vendor">,
    next: (existing: Variable | undefined) => Variable | undefined | Promise<Variable | undefined>,
  ): Promise<void> {
    return this.#inTurn(async () => {
      await this.#commit(variableId(id), await next(this.find(id.name, id.vendor)));
      if (keyName(id) === "PK" && this.#phase !== "pre-boot") this.#reportModes();
    });
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.#changing ? this.#changing.then(change) : change();
    const settled = (): void => {
      if (this.#changing === changing) this.#changing = undefined;
    };
    const changing = done.then(settled, settled);
    this.#changing = changing;
    return done;
  }

  async #commit(id: string, variable: Variable | undefined): Promise<void> {
    const store = (variables: Map<string, Variable>): void => void (variable ? variables.set(id, variable) : variables.delete(id));
    const changed = new Map(this.#variables);
    store(changed);
    const after = [...changed.values()];
    if (variable && usedSize(after.filter((each) => isNonVolatile(each) === isNonVolatile(variable))) > STORE_SIZE) {
      throw new Refusal(EfiStatus.OUT_OF_RESOURCES, `the store is full: it holds ${STORE_SIZE} bytes`);
    }
    if (this.#storage && [variable, this.#variables.get(id)].some((each) => each && isNonVolatile(each))) {
      if (this.#closed) throw new Refusal(EfiStatus.DEVICE_ERROR, "the store is closed");
      const file = this.#encode(after);
      if (!sameBytes(file, this.#encode(this.list()))) {
        await this.#storage.replace(file).catch((error: unknown) => {
          throw new Refusal(EfiStatus.DEVICE_ERROR, errorMessage(error));
        });
      }
    }
    store(this.#variables);
  }
}
