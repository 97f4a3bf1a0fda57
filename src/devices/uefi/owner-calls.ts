// What the owner of a machine with UEFI may do with its variables. It runs in the VMM worker.
import type { Guid } from "../../base/guid.ts";
import { describeVariable, type VariableInfo } from "../../firmware/nvram/describe.ts";
import { enrol } from "../../firmware/nvram/enrol.ts";
import { decodeNvramFile, encodeNvramFile } from "../../firmware/nvram/file-format.ts";
import type { Nvram } from "../../firmware/nvram/variable-services.ts";
import type { KeyName } from "../../firmware/nvram/protocol.ts";

export interface NvramAccess {
  read(): Nvram;
  /** Returns the variables for changing. */
  open(): Promise<Nvram>;
}

export class NvramCalls {
  readonly #access: NvramAccess;

  constructor(access: NvramAccess) {
    this.#access = access;
  }

  list(): VariableInfo[] {
    return this.#access.read().list().map(describeVariable);
  }

  data(name: string, vendor: Guid): Uint8Array | undefined {
    return this.#access.read().find(name, vendor)?.data;
  }

  file(): Uint8Array {
    return encodeNvramFile(this.#access.read().list());
  }

  async remove(name: string, vendor: Guid): Promise<void> {
    await (await this.#access.open()).remove(name, vendor);
  }

  async enrol(key: KeyName, file: Uint8Array): Promise<void> {
    await enrol(await this.#access.open(), key, file);
  }

  async inject(template: Uint8Array): Promise<void> {
    const nvram = await this.#access.open();
    // The template begins with PK, which turns enforcement on, and so should arrive last.
    for (const variable of decodeNvramFile(template, "the template").toReversed()) await nvram.inject(variable);
  }
}
