import { switchOption } from "../../base/option.ts";
import { defineModule, inFolder } from "../module.ts";
import { storage } from "../storage/module.ts";
import { uefi } from "../uefi/module.ts";
import type { TpmDevice } from "./device.ts";

export interface MachineTpm {
  /**
   * Clears the TPM, as a firmware's set-up menu would, whatever passwords it has. Its keys, its NV indices and all that was sealed with it
   * are lost for good. The endorsement key and the PCRs stay.
   */
  clear(): Promise<void>;
}

export interface TpmApi {
  /** Every call rejects unless the machine has a TPM. */
  readonly tpm: MachineTpm;
}

export const tpm = defineModule({
  name: "tpm",
  code: inFolder<TpmDevice>("tpm"),
  needs: [storage],
  after: [uefi],
  options: {
    tpm: switchOption({
      help: "give the machine a TPM 2.0 for testing, which is kept with its UEFI variables and keeps no secret from the host",
      saved: true,
    }),
  },
  isPresent: (options) => options.tpm,
  missing: "the machine has no TPM",
  api: (owner): TpmApi => ({ tpm: { clear: () => (owner.noteInput(), owner.call((device) => device.clear())) } }),
});
