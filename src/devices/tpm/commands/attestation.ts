// Statements about the TPM's state that one of its keys signs.

import { equalBytes } from "@noble/curves/utils.js";
import { hash, kdfA } from "../crypto/hash.ts";
import { as, command, type Commands, NV_AUTH, NV_INDEX, keyWhere, orNull, ownKey, permanent, sessionOf } from "../engine/command.ts";
import { nameOfIndex } from "../engine/entities.ts";
import { checkAccess, checkRange } from "../engine/nv-rules.ts";
import { existing, pcrDigest } from "../engine/pcrs.ts";
import { sign, signingScheme } from "../engine/signing.ts";
import { PROOF_ALG, type TpmState } from "../engine/state.ts";
import { blob, decode, EMPTY, join, record, rest, u16, u32, u64, type ValuesOf, yesNo } from "../protocol/codec.ts";
import { Alg, FIRMWARE_VERSION, GENERATED_VALUE, Handle, HandleType, Limit, Tag } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Buffer, Data, Digest, Name, NO_SCHEME, PcrSelection, Signature, SigningScheme, ticket } from "../protocol/structures.ts";
import { SIGNING_KEY } from "./cryptography.ts";
import { ClockInfo, TimeInfo, timeInfo } from "./system.ts";

const Attest = record({ magic: u32, type: u16, signer: Name, extraData: Data, clockInfo: ClockInfo, firmwareVersion: u64, attested: rest });
const Obfuscation = record({ firmwareVersion: u64, resetCount: u32, restartCount: u32 });
const OBFUSCATION_SIZE = 16;

const SIGNER = as("user", orNull(SIGNING_KEY));
const PRIVACY_ADMIN = as("user", permanent(Handle.ENDORSEMENT));
const INPUT = { qualifyingData: Data, inScheme: SigningScheme };
const output = { attestation: blob(), signature: Signature };

type Signing = ValuesOf<typeof INPUT> & { signHandle: ReturnType<typeof SIGNER.open> };

/** A key outside the endorsement hierarchy gets counts of its own, so that they do not show which keys share a TPM. */
function shownCounts(
  state: TpmState,
  { signHandle: key }: Signing,
  signer: Uint8Array,
): Pick<Parameters<typeof Attest.write>[0], "clockInfo" | "firmwareVersion"> {
  const { clockInfo } = timeInfo(state);
  if (key?.stored.hierarchy === Handle.ENDORSEMENT) return { clockInfo, firmwareVersion: FIRMWARE_VERSION };
  const added = decode(Obfuscation, kdfA(PROOF_ALG, state.contents.owner!.proof, "OBFUSCATE", OBFUSCATION_SIZE, signer));
  return {
    clockInfo: { ...clockInfo, resetCount: (clockInfo.resetCount + added.resetCount) >>> 0, restartCount: added.restartCount },
    firmwareVersion: BigInt.asUintN(64, FIRMWARE_VERSION + added.firmwareVersion),
  };
}

/** `describe` is given the hash algorithm of the signature, which is the null one if there is no key. */
function attest(state: TpmState, signing: Signing, type: number, describe: (alg: number) => Uint8Array[]): ValuesOf<typeof output> {
  const { signHandle: key, inScheme, qualifyingData: extraData } = signing;
  const scheme = key ? signingScheme(key.public, inScheme) : NO_SCHEME;
  const signer = key?.stored.qualifiedName ?? u32.write(Handle.NULL);
  const attested = join(...describe(scheme.hash));
  const attestation = Attest.write({ magic: GENERATED_VALUE, type, signer, extraData, ...shownCounts(state, signing, signer), attested });
  return { attestation, signature: key ? sign(key, scheme, hash(scheme.hash, attestation)) : { scheme, value: EMPTY, s: EMPTY } };
}

function needHash(alg: number): number {
  return alg === Alg.NULL ? refuse("SCHEME", "inScheme") : alg;
}

export const ATTESTATION: Commands = {
  Quote: command({
    handles: { signHandle: SIGNER },
    input: { ...INPUT, PCRselect: PcrSelection },
    output,
    run: (state, { PCRselect, ...signing }) =>
      attest(state, signing, Tag.ATTEST_QUOTE, (alg) => [
        PcrSelection.write(existing(PCRselect)),
        Digest.write(pcrDigest(state.volatile, needHash(alg), PCRselect)),
      ]),
  }),
  Certify: command({
    handles: { objectHandle: ownKey("admin"), signHandle: SIGNER },
    input: INPUT,
    output,
    run: (state, { objectHandle: key, ...signing }) =>
      attest(state, signing, Tag.ATTEST_CERTIFY, () => [Name.write(key.name), Name.write(key.stored.qualifiedName)]),
  }),
  CertifyCreation: command({
    handles: { signHandle: SIGNER, objectHandle: keyWhere() },
    input: { qualifyingData: Data, creationHash: Digest, inScheme: SigningScheme, creationTicket: ticket(Tag.CREATION) },
    output,
    run(state, { objectHandle: { name }, creationHash, creationTicket, ...signing }) {
      const { digest } = about("creationTicket", () => state.ticket(Tag.CREATION, creationTicket.hierarchy, name, creationHash));
      if (digest.length === 0 || !equalBytes(digest, creationTicket.digest)) refuse("TICKET", "creationTicket");
      return attest(state, signing, Tag.ATTEST_CREATION, () => [Name.write(name), Digest.write(creationHash)]);
    },
  }),
  GetTime: command({
    handles: { privacyAdminHandle: PRIVACY_ADMIN, signHandle: SIGNER },
    input: INPUT,
    output,
    run: (state, signing) => attest(state, signing, Tag.ATTEST_TIME, () => [TimeInfo.write(timeInfo(state)), u64.write(FIRMWARE_VERSION)]),
  }),
  GetSessionAuditDigest: command({
    handles: { privacyAdminHandle: PRIVACY_ADMIN, signHandle: SIGNER, sessionHandle: sessionOf(HandleType.HMAC_SESSION) },
    input: INPUT,
    output,
    run(state, { sessionHandle: { handle, auditDigest }, ...signing }) {
      if (auditDigest.length === 0) refuse("TYPE", "sessionHandle");
      const isExclusive = state.volatile.exclusiveSession === handle;
      return attest(state, signing, Tag.ATTEST_SESSION_AUDIT, () => [yesNo.write(isExclusive), Digest.write(auditDigest)]);
    },
  }),
  NV_Certify: command({
    handles: { signHandle: SIGNER, authHandle: NV_AUTH, nvIndex: NV_INDEX },
    input: { ...INPUT, size: u16, offset: u16 },
    output,
    run(state, { authHandle, nvIndex: index, size, offset, ...signing }) {
      checkAccess(authHandle, index, "READ");
      checkRange(index, offset, size);
      if (size > Limit.buffer) refuse("VALUE", "size");
      const name = Name.write(nameOfIndex(index));
      if (size === 0 && offset === 0)
        return attest(state, signing, Tag.ATTEST_NV_DIGEST, (alg) => [name, Digest.write(hash(needHash(alg), index.data))]);
      return attest(state, signing, Tag.ATTEST_NV, () => [
        name,
        u16.write(offset),
        Buffer.write(index.data.subarray(offset, offset + size)),
      ]);
    },
  }),
};
