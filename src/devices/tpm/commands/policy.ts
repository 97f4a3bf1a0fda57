// The assertions of a policy that are about the TPM's state, or about the command that is to be authorized. The specification's part 3,
// section 23, has what each one adds to the digest.

import { bytesToNumberBE, equalBytes } from "@noble/curves/utils.js";
import { digestSize, hash } from "../crypto/hash.ts";
import { FIRST_EXTENDED_LOCALITY } from "../engine/authorization.ts";
import { type Command, command, type Commands, NV_AUTH, NV_INDEX, sessionOf } from "../engine/command.ts";
import { nameOfIndex } from "../engine/entities.ts";
import { checkAccess } from "../engine/nv-rules.ts";
import { existing, pcrDigest } from "../engine/pcrs.ts";
import { newPolicy } from "../engine/state.ts";
import { checked, EMPTY, list, u8, u16, u32, type ValuesOf, yesNo } from "../protocol/codec.ts";
import { CommandCode, type CommandName, HandleType, SessionType } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { Digest, Name, PcrSelection } from "../protocol/structures.ts";
import type { Session } from "../state_pb.ts";
import { TimeInfo, timeInfo } from "./system.ts";

const MAX_BRANCHES = 8;
const COMMAND_HASHES = ["cpHash", "nameHash", "templateHash"] as const;

export const POLICY_SESSION = sessionOf(HandleType.POLICY_SESSION);
const handles = { policySession: POLICY_SESSION };

/** In the order of TPM_EO. Each is given both operands as unsigned numbers, and the difference between them as signed ones. */
// oxfmt-ignore
const OPERATIONS: readonly ((a: bigint, b: bigint, signed: bigint) => boolean)[] = [
  (a, b) => a === b, (a, b) => a !== b, (_a, _b, signed) => signed > 0n, (a, b) => a > b, (_a, _b, signed) => signed < 0n, (a, b) => a < b,
  (_a, _b, signed) => signed >= 0n, (a, b) => a >= b, (_a, _b, signed) => signed <= 0n, (a, b) => a <= b,
  (a, b) => (a & b) === b, (a, b) => (a & b) === 0n,
];
const COMPARISON = { operandB: Digest, offset: u16, operation: checked(u16, (value) => value < OPERATIONS.length, "VALUE") };

/** A trial session only computes a digest, and checks nothing. */
export function isTrial({ type }: Session): boolean {
  return type === SessionType.TRIAL;
}

export function extendPolicy({ policy, hash: alg }: Session, name: CommandName, ...parts: Uint8Array[]): void {
  policy!.digest = hash(alg, policy!.digest, u32.write(CommandCode[name]), ...parts);
}

/** For an assertion that stands for all the earlier ones. What they have left to be checked still holds. */
export function replacePolicy(session: Session, name: CommandName, ...parts: Uint8Array[]): void {
  session.policy!.digest = new Uint8Array(digestSize(session.hash));
  extendPolicy(session, name, ...parts);
}

/** A policy can be tied to its command in only one way. */
export function checkCommandHash(session: Session, kind: (typeof COMMAND_HASHES)[number], digest: Uint8Array, subject: string): void {
  const policy = session.policy!;
  if (digest.length !== digestSize(session.hash)) refuse("SIZE", subject);
  if (COMMAND_HASHES.some((other) => policy[other].length > 0 && (other !== kind || !equalBytes(policy[other], digest)))) refuse("CPHASH");
}

function commandHashAssertion(name: CommandName, kind: (typeof COMMAND_HASHES)[number]): Command {
  return command({
    handles,
    input: { digest: Digest },
    run(_, { policySession: session, digest }) {
      checkCommandHash(session, kind, digest, "digest");
      extendPolicy(session, name, digest);
      session.policy![kind] = digest;
    },
  });
}

/** Both ways to prove the password give the same digest. */
function passwordAssertion(needsPassword: boolean): Command {
  return command({
    handles,
    run(_, { policySession: session }) {
      extendPolicy(session, "PolicyAuthValue");
      Object.assign(session.policy!, { needsPassword, needsAuthValue: !needsPassword });
    },
  });
}

function compare(data: Uint8Array, { operandB, offset, operation }: ValuesOf<typeof COMPARISON>): void {
  if (offset > data.length) refuse("VALUE", "offset");
  if (operandB.length > data.length - offset) refuse("SIZE", "operandB");
  const [a, b, bits] = [bytesToNumberBE(data.subarray(offset, offset + operandB.length)), bytesToNumberBE(operandB), operandB.length * 8];
  if (!OPERATIONS[operation]!(a, b, BigInt.asIntN(bits, a) - BigInt.asIntN(bits, b))) refuse("POLICY");
}

function comparisonHash(session: Session, { operandB, offset, operation }: ValuesOf<typeof COMPARISON>): Uint8Array {
  return hash(session.hash, operandB, u16.write(offset), u16.write(operation));
}

/** Sets of the first five localities are intersected. A higher locality is a number, which must not change. */
function narrowLocality(before: number | undefined, locality: number): number {
  const areSets = locality < FIRST_EXTENDED_LOCALITY && (before ?? 0) < FIRST_EXTENDED_LOCALITY;
  const narrowed = before === undefined || before === locality ? locality : areSets ? before & locality : 0;
  return narrowed || refuse("RANGE", "locality");
}

export const POLICY: Commands = {
  PolicyRestart: command({ handles, run: (_, { policySession: session }) => void (session.policy = newPolicy(session.hash)) }),
  PolicyGetDigest: command({
    handles,
    output: { policyDigest: Digest },
    run: (_, { policySession }) => ({ policyDigest: policySession.policy!.digest }),
  }),
  PolicyPCR: command({
    handles,
    input: { expected: Digest, pcrs: PcrSelection },
    run({ volatile }, { policySession: session, expected, pcrs }) {
      const [policy, actual] = [session.policy!, pcrDigest(volatile, session.hash, pcrs)];
      if (!isTrial(session)) {
        if ((policy.pcrCounter ?? volatile.pcrCounter) !== volatile.pcrCounter) refuse("PCR_CHANGED");
        if (expected.length > 0 && !equalBytes(expected, actual)) refuse("VALUE", "expected");
        policy.pcrCounter = volatile.pcrCounter;
      }
      extendPolicy(session, "PolicyPCR", PcrSelection.write(existing(pcrs)), expected.length > 0 ? expected : actual);
    },
  }),
  PolicyOR: command({
    handles,
    input: { branches: checked(list(Digest, MAX_BRANCHES), ({ length }) => length >= 2, "SIZE") },
    run(_, { policySession: session, branches }) {
      if (!isTrial(session) && !branches.some((branch) => equalBytes(branch, session.policy!.digest))) refuse("VALUE", "branches");
      replacePolicy(session, "PolicyOR", ...branches);
    },
  }),
  PolicyAuthValue: passwordAssertion(false),
  PolicyPassword: passwordAssertion(true),
  PolicyCpHash: commandHashAssertion("PolicyCpHash", "cpHash"),
  PolicyNameHash: commandHashAssertion("PolicyNameHash", "nameHash"),
  PolicyTemplate: commandHashAssertion("PolicyTemplate", "templateHash"),
  PolicyCommandCode: command({
    handles,
    input: { code: u32 },
    run(_, { policySession: session, code }) {
      if ((session.policy!.commandCode ?? code) !== code) refuse("VALUE", "code");
      if (!Object.values<number>(CommandCode).includes(code)) refuse("POLICY_CC", "code");
      extendPolicy(session, "PolicyCommandCode", u32.write(code));
      session.policy!.commandCode = code;
    },
  }),
  PolicyLocality: command({
    handles,
    input: { locality: u8 },
    run(_, { policySession: session, locality }) {
      session.policy!.locality = narrowLocality(session.policy!.locality, locality);
      extendPolicy(session, "PolicyLocality", u8.write(locality));
    },
  }),
  PolicyNvWritten: command({
    handles,
    input: { writtenSet: yesNo },
    run(_, { policySession: session, writtenSet }) {
      if ((session.policy!.nvWritten ?? writtenSet) !== writtenSet) refuse("VALUE", "writtenSet");
      extendPolicy(session, "PolicyNvWritten", yesNo.write(writtenSet));
      session.policy!.nvWritten = writtenSet;
    },
  }),
  PolicyDuplicationSelect: command({
    handles,
    input: { objectName: Name, newParentName: Name, includeObject: yesNo },
    run(_, { policySession: session, objectName, newParentName, includeObject }) {
      const [policy, nameHash] = [session.policy!, hash(session.hash, objectName, newParentName)];
      checkCommandHash(session, "nameHash", nameHash, "objectName");
      if (policy.commandCode !== undefined) refuse("COMMAND_CODE");
      extendPolicy(session, "PolicyDuplicationSelect", includeObject ? objectName : EMPTY, newParentName, yesNo.write(includeObject));
      Object.assign(policy, { nameHash, commandCode: CommandCode.Duplicate });
    },
  }),
  PolicyNV: command({
    handles: { authHandle: NV_AUTH, nvIndex: NV_INDEX, ...handles },
    input: COMPARISON,
    run(_, { authHandle, nvIndex: index, policySession: session, ...comparison }) {
      if (!isTrial(session)) {
        checkAccess(authHandle, index, "READ");
        compare(index.data, comparison);
      }
      extendPolicy(session, "PolicyNV", comparisonHash(session, comparison), nameOfIndex(index));
    },
  }),
  PolicyCounterTimer: command({
    handles,
    input: COMPARISON,
    run(state, { policySession: session, ...comparison }) {
      if (!isTrial(session)) compare(TimeInfo.write(timeInfo(state)), comparison);
      extendPolicy(session, "PolicyCounterTimer", comparisonHash(session, comparison));
    },
  }),
};
