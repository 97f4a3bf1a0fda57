import type { Remote } from "comlink";
import { type Guid, parseGuid } from "../../base/guid.ts";
import type { VariableInfo } from "../../firmware/nvram/describe.ts";
import { GLOBAL_VARIABLE, isKeyName, KEY_VENDORS, type KeyName } from "../../firmware/nvram/protocol.ts";
import type { FileInput } from "../../disk/input.ts";
import type { NvramCalls } from "./owner-calls.ts";
import { TEMPLATE_FILE } from "../../guests/manifest.ts";
import type { Owner } from "../module.ts";
import type { UefiDevice } from "./device.ts";

/** The UEFI variables, as the machine's owner sees them. The owner can change them at any time, and needs no signature. */
export interface MachineNvram {
  list(): Promise<VariableInfo[]>;
  /** The vendor defaults to a key list's own, or else to the global one. */
  get(name: string, vendor?: string): Promise<Uint8Array | undefined>;
  delete(name: string, vendor?: string): Promise<void>;
  /** Adds a certificate, a signature list, a signed update, a PE image's hash or hashes as text. A PK is replaced. */
  enrol(list: KeyName, file: FileInput): Promise<void>;
  /** Replaces PK, KEK, db and dbx with those of the Microsoft template. */
  enrolTemplate(): Promise<void>;
  /** The content of an NVRAM file with the non-volatile variables. */
  export(): Promise<Uint8Array<ArrayBuffer>>;
}

function vendorOf(name: string, vendor: string | undefined): Guid {
  if (vendor !== undefined) return parseGuid(vendor);
  return isKeyName(name) ? KEY_VENDORS[name] : GLOBAL_VARIABLE;
}

/** Reads the variables that a new store starts with. Only the owner's thread can reach those files. */
export class TemplateReader {
  readonly #owner: Owner<UefiDevice>;

  constructor(owner: Owner<UefiDevice>) {
    this.#owner = owner;
  }

  /** Without a file, it reads the Microsoft template. */
  readTemplate(file?: FileInput): Promise<Uint8Array<ArrayBuffer>> {
    return file === undefined ? this.#owner.readBuiltFile(TEMPLATE_FILE) : this.#owner.readFile(file);
  }
}

export interface UefiApi {
  /** The UEFI variables. Every call rejects unless the machine has UEFI. */
  readonly nvram: MachineNvram;
}

export function nvramApi(owner: Owner<UefiDevice>, templates: TemplateReader): UefiApi {
  const call = <T>(action: (calls: Remote<NvramCalls>) => T): Promise<Awaited<T>> =>
    owner.call((uefi) => action(uefi.variables as unknown as Remote<NvramCalls>));
  const change: typeof call = (action) => (owner.noteInput(), call(action));
  return {
    nvram: {
      list: () => call((calls) => calls.list()),
      get: async (name, vendor) => call((calls) => calls.data(name, vendorOf(name, vendor))),
      delete: async (name, vendor) => change((calls) => calls.remove(name, vendorOf(name, vendor))),
      enrol: async (list, file) => owner.readFile(file).then((bytes) => change((calls) => calls.enrol(list, bytes))),
      enrolTemplate: () => templates.readTemplate().then((template) => change((calls) => calls.inject(template))),
      export: async () => new Uint8Array(await call((calls) => calls.file())),
    },
  };
}
