// The assertions of a policy by which someone else approves: with a signature, a password, an earlier ticket, or the content of an index.

import { equalBytes } from "@noble/curves/utils.js";
import { digestSize, hash } from "../crypto/hash.ts";
import { as, command, type Commands, ENTITY, keyWhere, NV_AUTH, NV_INDEX } from "../engine/command.ts";
import { nameOfIndex } from "../engine/entities.ts";
import { checkAccess } from "../engine/nv-rules.ts";
import { verify } from "../engine/signing.ts";
import type { TpmState } from "../engine/state.ts";
import { blob, decode, EMPTY, Reader, u32, u64, type ValuesOf } from "../protocol/codec.ts";
import { Alg, Handle, Tag } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Digest, HashAlg, Name, Signature, TaggedDigest, type Ticket, ticket } from "../protocol/structures.ts";
import type { Session } from "../state_pb.ts";
import { checkCommandHash, extendPolicy, isTrial, POLICY_SESSION, replacePolicy } from "./policy.ts";

const Timeout = blob(8);
const AuthTicket = ticket(Tag.AUTH_SIGNED, Tag.AUTH_SECRET);
/** `expiration` is a signed number of seconds. A negative one asks for a ticket. */
const CONDITIONS = { nonceTPM: Digest, cpHashA: Digest, policyRef: Digest, expiration: u32 };
const output = { timeout: Timeout, policyTicket: AuthTicket };

/** What an authority has allowed. */
interface Approval {
  readonly tag: number;
  readonly name: Uint8Array;
  readonly hierarchy: number;
  readonly cpHashA: Uint8Array;
  readonly policyRef: Uint8Array;
  /** The TPM's time at which it ends. */
  readonly timeout: bigint | undefined;
}

/** The time starts again at a reset, so the ticket also covers a value that changes then. */
function ticketFor(state: TpmState, { tag, hierarchy, cpHashA, policyRef, name, timeout = 0n }: Approval): Ticket {
  const parts = [cpHashA, policyRef, name].map((part) => blob().write(part));
  return state.ticket(tag, hierarchy, ...parts, u64.write(timeout), state.hierarchy(Handle.NULL).proof);
}

function addReference({ policy, hash: alg }: Session, policyRef: Uint8Array): void {
  policy!.digest = hash(alg, policy!.digest, policyRef);
}

function apply(state: TpmState, session: Session, { tag, name, cpHashA, policyRef, timeout }: Approval): void {
  const policy = session.policy!;
  if (!isTrial(session)) {
    if (timeout !== undefined && timeout < state.volatile.time) refuse("EXPIRED", "expiration");
    if (cpHashA.length > 0) checkCommandHash(session, "cpHash", cpHashA, "cpHashA");
    if (cpHashA.length > 0) policy.cpHash = cpHashA;
    if (timeout !== undefined && timeout <= (policy.timeout ?? timeout)) policy.timeout = timeout;
  }
  extendPolicy(session, tag === Tag.AUTH_SIGNED ? "PolicySigned" : "PolicySecret", name);
  addReference(session, policyRef);
}

function approve(
  state: TpmState,
  session: Session,
  authority: Pick<Approval, "tag" | "name" | "hierarchy">,
  { nonceTPM, cpHashA, policyRef, expiration }: ValuesOf<typeof CONDITIONS>,
): ValuesOf<typeof output> {
  if (!isTrial(session) && nonceTPM.length > 0 && !equalBytes(nonceTPM, session.nonce)) refuse("NONCE", "nonceTPM");
  // An approval that is not tied to this session counts from the reset.
  const seconds = expiration | 0;
  const timeout =
    seconds === 0 ? undefined : BigInt.asUintN(64, (nonceTPM.length > 0 ? session.startedAt : 0n) + BigInt(Math.abs(seconds) * 1000));
  const approval = { ...authority, cpHashA, policyRef, timeout };
  apply(state, session, approval);
  if (seconds < 0 && !isTrial(session)) return { timeout: u64.write(timeout!), policyTicket: ticketFor(state, approval) };
  return { timeout: EMPTY, policyTicket: state.ticket(authority.tag, Handle.NULL) };
}

function checkTicket(expected: Ticket, given: Ticket, rc: "TICKET" | "VALUE"): void {
  if (expected.digest.length === 0 || !equalBytes(expected.digest, given.digest)) refuse(rc);
}

export const POLICY_AUTHORITIES: Commands = {
  PolicySigned: command({
    handles: { authObject: keyWhere(), policySession: POLICY_SESSION },
    input: { ...CONDITIONS, auth: Signature },
    output,
    run(state, { authObject: key, policySession: session, auth, ...conditions }) {
      const { nonceTPM, expiration, cpHashA, policyRef } = conditions;
      if (!isTrial(session)) {
        if (auth.scheme.alg === Alg.NULL) refuse("SCHEME", "auth");
        about("auth", () => verify(key, hash(auth.scheme.hash, nonceTPM, u32.write(expiration), cpHashA, policyRef), auth));
      }
      return approve(state, session, { tag: Tag.AUTH_SIGNED, name: key.name, hierarchy: key.stored.hierarchy }, conditions);
    },
  }),
  PolicySecret: command({
    handles: { authHandle: as("user", ENTITY), policySession: POLICY_SESSION },
    input: CONDITIONS,
    output,
    run: (state, { authHandle: { name, hierarchy }, policySession, ...conditions }) =>
      approve(state, policySession, { tag: Tag.AUTH_SECRET, name, hierarchy }, conditions),
  }),
  PolicyTicket: command({
    handles: { policySession: POLICY_SESSION },
    input: { expiration: Timeout, cpHashA: Digest, policyRef: Digest, authName: Name, given: AuthTicket },
    run(state, { policySession: session, expiration, cpHashA, policyRef, authName: name, given }) {
      if (isTrial(session)) refuse("ATTRIBUTES", "policySession");
      if (expiration.length !== 8) refuse("SIZE", "expiration");
      const approval = { tag: given.tag, hierarchy: given.hierarchy, name, cpHashA, policyRef, timeout: decode(u64, expiration) };
      about("given", () => checkTicket(ticketFor(state, approval), given, "TICKET"));
      apply(state, session, approval);
    },
  }),
  PolicyAuthorize: command({
    handles: { policySession: POLICY_SESSION },
    input: { approvedPolicy: Digest, policyRef: Digest, keySign: Name, given: ticket(Tag.VERIFIED) },
    run(state, { policySession: session, approvedPolicy, policyRef, keySign, given }) {
      const alg = about("keySign", () => HashAlg.read(new Reader(keySign)));
      if (keySign.length !== 2 + digestSize(alg)) refuse("SIZE", "keySign");
      if (!isTrial(session)) {
        if (!equalBytes(approvedPolicy, session.policy!.digest)) refuse("VALUE", "approvedPolicy");
        const signed = hash(alg, approvedPolicy, policyRef);
        about("given", () => checkTicket(state.ticket(Tag.VERIFIED, given.hierarchy, signed, keySign), given, "VALUE"));
      }
      replacePolicy(session, "PolicyAuthorize", keySign);
      addReference(session, policyRef);
    },
  }),
  PolicyAuthorizeNV: command({
    handles: { authHandle: NV_AUTH, nvIndex: NV_INDEX, policySession: POLICY_SESSION },
    run(_, { authHandle, nvIndex: index, policySession: session }) {
      if (!isTrial(session)) {
        checkAccess(authHandle, index, "READ");
        const approved = TaggedDigest.read(new Reader(index.data));
        if (approved.hash !== session.hash) refuse("HASH");
        if (!equalBytes(approved.digest, session.policy!.digest)) refuse("VALUE");
      }
      replacePolicy(session, "PolicyAuthorizeNV", nameOfIndex(index));
    },
  }),
};
