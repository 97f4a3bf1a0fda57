import { hash } from "../crypto/hash.ts";
import { as, command, type Commands, orNull, PCR } from "../engine/command.ts";
import { BANKS, existing, extendPcr, resetPcr, selectedValues } from "../engine/pcrs.ts";
import { list, u32 } from "../protocol/codec.ts";
import { Buffer, Digest, PcrSelection, TaggedDigests } from "../protocol/structures.ts";

/** A caller that has selected more asks again for the rest. */
const MAX_VALUES = 8;

export const PCR_OR_NULL = as("user", orNull(PCR));

export const PCRS: Commands = {
  PCR_Extend: command({
    handles: { pcrHandle: PCR_OR_NULL },
    input: { digests: TaggedDigests },
    nv: true,
    run({ volatile }, { pcrHandle, digests }) {
      if (pcrHandle !== undefined) extendPcr(volatile, pcrHandle, digests);
    },
  }),
  PCR_Event: command({
    handles: { pcrHandle: PCR_OR_NULL },
    input: { eventData: Buffer },
    output: { digests: TaggedDigests },
    nv: true,
    run({ volatile }, { pcrHandle, eventData }) {
      const digests = BANKS.map((alg) => ({ hash: alg, digest: hash(alg, eventData) }));
      if (pcrHandle !== undefined) extendPcr(volatile, pcrHandle, digests);
      return { digests };
    },
  }),
  PCR_Read: command({
    input: { pcrSelectionIn: PcrSelection },
    output: { pcrUpdateCounter: u32, pcrSelectionOut: PcrSelection, pcrValues: list(Digest) },
    run({ volatile }, { pcrSelectionIn }) {
      let room = MAX_VALUES;
      const pcrSelectionOut = existing(pcrSelectionIn).map((bank) => ({ ...bank, pcrs: bank.pcrs.filter(() => room-- > 0) }));
      return { pcrUpdateCounter: volatile.pcrCounter, pcrSelectionOut, pcrValues: selectedValues(volatile, pcrSelectionOut) };
    },
  }),
  PCR_Reset: command({
    handles: { pcrHandle: as("user", PCR) },
    nv: true,
    run: ({ volatile }, { pcrHandle }) => resetPcr(volatile, pcrHandle),
  }),
};
