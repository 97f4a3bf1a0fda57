import type { Remote } from "comlink";
import { type Guid, parseGuid } from "../../base/guid.ts";
import type { VariableInfo } from "../../firmware/nvram/describe.ts";
import { GLOBAL_VARIABLE, isKeyName, KEY_VENDORS, type KeyName } from "../../firmware/nvram/protocol.ts";
import type { FileInput } from "../../disk/input.ts";
import { readWholeFile } from "../../machine/file-loader.ts";
import type { NvramCalls } from "./owner-calls.ts";
import { loadMicrosoftTemplate } from "../../machine/microsoft-template.ts";
import type { Workers } from "../../machine/workers.ts";

/** The UEFI variables, as the machine's owner sees them: in any phase, and with no need to sign. */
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

export function machineNvram(workers: Workers): MachineNvram {
  const call = <T>(action: (calls: Remote<NvramCalls>) => T): Promise<Awaited<T>> => workers.call((vmm) => action(vmm.variables as unknown as Remote<NvramCalls>));
  return {
    list: () => call((calls) => calls.list()),
    get: async (name, vendor) => call((calls) => calls.data(name, vendorOf(name, vendor))),
    delete: async (name, vendor) => call((calls) => calls.remove(name, vendorOf(name, vendor))),
    enrol: async (list, file) => readWholeFile(file).then((bytes) => call((calls) => calls.enrol(list, bytes))),
    enrolTemplate: () => loadMicrosoftTemplate().then((template) => call((calls) => calls.inject(template))),
    export: async () => new Uint8Array(await call((calls) => calls.file())),
  };
}
