// The TPM's inspect node. It shows no seed, password, key or content of an index, since the tree goes into bug reports.

import { bytesToHex } from "@noble/hashes/utils.js";
import { byKey, hex, type InspectNode } from "../../base/inspect.ts";
import { nameIn } from "../../base/trace.ts";
import { has, isStorage, openKey } from "./engine/keys.ts";
import { ALL_PCRS, pcrValue } from "./engine/pcrs.ts";
import type { Tpm } from "./engine/tpm.ts";
import { Alg, Curve, Handle, NvFlag, NvType, SessionType } from "./protocol/constants.ts";
import type { Public } from "./protocol/structures.ts";
import type { StoredObject } from "./state_pb.ts";

function describeKey(area: Public): string {
  const uses = isStorage(area) ? ["storage"] : [...(has(area, "sign") ? ["signing"] : []), ...(has(area, "decrypt") ? ["decryption"] : [])];
  if (uses.length === 0 && area.type === Alg.KEYEDHASH) return "sealed data";
  const kinds: Record<number, string> = {
    [Alg.RSA]: `RSA ${area.bits}`,
    [Alg.ECC]: `ECC ${nameIn(Curve, area.curve)?.replace("NIST_P", "P-")}`,
    [Alg.SYMCIPHER]: `AES ${area.symmetric.bits}`,
  };
  return `${kinds[area.type] ?? "HMAC"} ${uses.join(" and ")} key`;
}

function describeObject(stored: StoredObject): { handle: string; hierarchy: string; kind: string } {
  const kind = stored.sequence ? "hash sequence" : describeKey(openKey(stored).public);
  return { handle: hex(stored.handle, 8), hierarchy: nameIn(Handle, stored.hierarchy)!.toLowerCase(), kind };
}

export function inspectTpm({ state, counts, lastFailure }: Tpm) {
  const { volatile, contents, counters } = state;
  const bank = (alg: number) => (): string[] => ALL_PCRS.map((pcr) => bytesToHex(pcrValue(volatile, alg, pcr)));
  return {
    pcrs: { sha1: bank(Alg.SHA1), sha256: bank(Alg.SHA256), sha384: bank(Alg.SHA384) },
    persistent: () => contents.objects.map(describeObject),
    transient: () => volatile.objects.map(describeObject),
    indices: () =>
      contents.indices.map(({ handle, data, attributes }) => ({
        handle: hex(handle, 8),
        type: nameIn(NvType, attributes & NvFlag.TYPE)!.toLowerCase(),
        size: data.length,
        written: (attributes & NvFlag.WRITTEN) !== 0,
      })),
    sessions: () =>
      volatile.sessions.map(({ handle, type, savedAs }) => ({
        handle: hex(handle, 8),
        type: nameIn(SessionType, type)!.toLowerCase(),
        loaded: savedAs === 0n,
      })),
    failedTries: counters.failedTries,
    inLockout: state.inLockout,
    resetCount: counters.resetCount,
    commands: () => byKey(counts),
    lastFailure,
  } satisfies InspectNode;
}
