// The sessions that come with one command. They authorize it, encrypt its first parameter and its first result, and audit it.

import { equalBytes } from "@noble/curves/utils.js";
import { aesCfb, BLOCK_SIZE, type Direction } from "../crypto/aes.ts";
import { digestSize, hash, hmac, kdfA, randomBytes, xor } from "../crypto/hash.ts";
import { blob, checked, EMPTY, flags, join, Reader, record, u8, u32, type ValueOf } from "../protocol/codec.ts";
import { Alg, Handle, isSession, SessionFlag, SessionType } from "../protocol/constants.ts";
import { about, refuse, TpmError } from "../protocol/errors.ts";
import { Digest } from "../protocol/structures.ts";
import type { Session } from "../state_pb.ts";
import * as authorization from "./authorization.ts";
import { type Entity, findEntity, loadedSession } from "./entities.ts";
import { newPolicy, type TpmState, trimmed } from "./state.ts";

const MAX_SESSIONS = 3;
const PURPOSES = SessionFlag.decrypt | SessionFlag.encrypt | SessionFlag.audit;

const AuthCommand = record({
  handle: checked(u32, (handle) => handle === Handle.PASSWORD || isSession(handle), "VALUE"),
  nonce: Digest,
  attributes: flags(SessionFlag, u8),
  proof: Digest,
});
const AuthResponse = record({ nonce: Digest, attributes: u8, proof: Digest });

interface Use extends ValueOf<typeof AuthCommand> {
  /** A plain password has none. */
  readonly session: Session | undefined;
  /** What it authorizes, if anything. */
  entity: Entity | undefined;
  /** Whether the entity's password is part of the proof. */
  readonly provesPassword: boolean;
}

function provesPassword(session: Session | undefined, entity: Entity | undefined): boolean {
  if (!entity || !session) return entity !== undefined;
  if (session.policy) return session.policy.needsAuthValue || session.policy.needsPassword;
  return !equalBytes(session.bound, authorization.bindingOf(entity));
}

/** The proof is the password itself. */
function isPlain({ session }: Use): boolean {
  return !session || session.policy?.needsPassword === true;
}

/** Without a key there is nothing to prove, and a caller may then leave the HMAC out. The response follows suit. */
function hmacOf({ session, entity, provesPassword, proof }: Use, ...parts: Uint8Array[]): Uint8Array {
  const key = join(session!.key, provesPassword ? entity!.auth : EMPTY);
  return key.length === 0 && proof.length === 0 ? EMPTY : hmac(session!.hash, key, ...parts);
}

/** Encrypts or decrypts the content of the TPM2B with which `parameters` begin. */
function transformFirst(direction: Direction, use: Use, parameters: Uint8Array): Uint8Array {
  const { key: sessionKey, hash: alg, cipher, cipherBits, nonce } = use.session!;
  const reader = new Reader(parameters);
  const data = blob().read(reader);
  const key = join(sessionKey, use.entity?.auth ?? EMPTY);
  const [newer, older] = direction === "encrypt" ? [nonce, use.nonce] : [use.nonce, nonce];
  if (cipher === Alg.XOR) return join(blob().write(xor(data, kdfA(alg, key, "XOR", data.length, newer, older))), reader.rest());
  const derived = kdfA(alg, key, "CFB", cipherBits / 8 + BLOCK_SIZE, newer, older);
  return join(blob().write(aesCfb(direction, derived.slice(0, -BLOCK_SIZE), data, derived.slice(-BLOCK_SIZE))), reader.rest());
}

export class SessionArea {
  readonly #state: TpmState;
  readonly #request: authorization.Request;
  readonly #uses: Use[] = [];

  /** `allowed` has the purposes, of `decrypt` and `encrypt`, for which the command has a suitable parameter. */
  constructor(state: TpmState, request: authorization.Request, area: Uint8Array, allowed: number) {
    this.#state = state;
    this.#request = request;
    for (const reader = new Reader(area); reader.left > 0;) about(this.#uses.length, () => this.#add(reader, allowed | SessionFlag.audit));
    if (request.roles[this.#uses.length]) refuse("AUTH_MISSING");
  }

  /** Checks every session, and returns the parameters in the clear. */
  authorize(): Uint8Array {
    this.#uses.forEach((use, index) => about(index, () => this.#check(use, index)));
    const [decrypting, { parameters }] = [this.#for("decrypt"), this.#request];
    return decrypting ? about(this.#uses.indexOf(decrypting), () => transformFirst("decrypt", decrypting, parameters)) : parameters;
  }

  /** After the command has succeeded, this gives its results as they are sent, and the response's session area. */
  respond(plainResults: Uint8Array): { results: Uint8Array; area: Uint8Array } {
    for (const use of this.#uses) {
      if (use.session) use.session.nonce = randomBytes(use.session.nonce.length);
      use.entity &&= this.#asItIsNow(use.entity);
    }
    const encrypting = this.#for("encrypt");
    const results = encrypting ? transformFirst("encrypt", encrypting, plainResults) : plainResults;
    const responseHash = (alg: number): Uint8Array => hash(alg, u32.write(0), u32.write(this.#request.code), results);
    this.#audit(responseHash);
    return { results, area: join(...this.#uses.map((use) => this.#acknowledge(use, responseHash))) };
  }

  #for(purpose: "decrypt" | "encrypt" | "audit"): Use | undefined {
    return this.#uses.find(({ attributes }) => attributes & SessionFlag[purpose]);
  }

  #add(reader: Reader, allowed: number): void {
    const uses = this.#uses;
    if (uses.length === MAX_SESSIONS) refuse("SIZE");
    const sent = AuthCommand.read(reader);
    const { handle, attributes, nonce } = sent;
    const entity = this.#request.roles[uses.length] && this.#request.entities[uses.length];
    const session = handle === Handle.PASSWORD ? undefined : loadedSession(this.#state, handle, "REFERENCE_S0");
    if (session) {
      const taken = uses.reduce((all, use) => all | use.attributes, 0);
      if (uses.some((use) => use.handle === handle)) refuse("HANDLE");
      if (attributes & PURPOSES & (taken | ~allowed) || (!entity && !(attributes & PURPOSES))) refuse("ATTRIBUTES");
      if (attributes & (SessionFlag.decrypt | SessionFlag.encrypt) && session.cipher === Alg.NULL) refuse("SYMMETRIC");
      if (session.type === SessionType.TRIAL || (session.policy && attributes & SessionFlag.audit)) refuse("ATTRIBUTES");
    } else {
      if (attributes & ~SessionFlag.continueSession) refuse("ATTRIBUTES");
      if (nonce.length > 0) refuse("NONCE");
      if (!entity) refuse("HANDLE");
    }
    uses.push({ ...sent, session, entity, provesPassword: provesPassword(session, entity) });
  }

  #check(use: Use, index: number): void {
    const [state, request] = [this.#state, this.#request];
    const { session, entity, attributes } = use;
    const passwordOf = use.provesPassword ? entity : undefined;
    const wantsExclusive = attributes & SessionFlag.auditExclusive && !(attributes & SessionFlag.auditReset);
    if (wantsExclusive && session?.auditDigest.length && state.volatile.exclusiveSession !== session.handle) refuse("EXCLUSIVE");
    if (session?.daBound) authorization.checkLockout(state, session.lockoutBound);
    if (passwordOf?.isGuarded) authorization.checkLockout(state, passwordOf.handle === Handle.LOCKOUT);
    if (entity && session?.policy) authorization.checkPolicy(state, session, entity, request.roles[index]!, request);
    else if (entity) authorization.checkPasswordAllowed(entity, request.roles[index]!, request);
    const isRight = entity && isPlain(use) ? equalBytes(trimmed(use.proof), entity.auth) : equalBytes(use.proof, this.#commandHmac(use));
    if (!isRight) authorization.refuseWrongProof(state, passwordOf, session);
  }

  /** The first session also vouches for the sessions that encrypt, so that nobody can take those away. */
  #commandHmac(use: Use): Uint8Array {
    const { hash: alg, nonce } = use.session!;
    const others = use === this.#uses[0] && use.entity ? [...new Set([this.#for("decrypt"), this.#for("encrypt")])] : [];
    const nonces = others.flatMap((other) => (other && other !== use ? other.session!.nonce : []));
    return hmacOf(use, authorization.commandHash(alg, this.#request), use.nonce, nonce, ...nonces, u8.write(use.attributes));
  }

  /** A command may have changed its entity's password, and the response then proves the new one. */
  #asItIsNow(entity: Entity): Entity {
    try {
      return findEntity(this.#state, entity.handle);
    } catch (error) {
      if (!(error instanceof TpmError)) throw error;
      return entity;
    }
  }

  #audit(responseHash: (alg: number) => Uint8Array): void {
    const [use, { volatile }] = [this.#for("audit"), this.#state];
    const session = use?.session;
    const starts = session && (session.auditDigest.length === 0 || use.attributes & SessionFlag.auditReset);
    if (starts || volatile.exclusiveSession !== session?.handle) volatile.exclusiveSession = starts ? session.handle : 0;
    if (!session) return;
    const { hash: alg } = session;
    if (starts) Object.assign(session, { auditDigest: new Uint8Array(digestSize(alg)), bound: EMPTY });
    session.auditDigest = hash(alg, session.auditDigest, authorization.commandHash(alg, this.#request), responseHash(alg));
    use.attributes = (use.attributes & ~SessionFlag.auditExclusive) | (volatile.exclusiveSession ? SessionFlag.auditExclusive : 0);
  }

  #acknowledge(use: Use, responseHash: (alg: number) => Uint8Array): Uint8Array {
    const { session, attributes } = use;
    if (!session) return AuthResponse.write({ nonce: EMPTY, attributes: SessionFlag.continueSession, proof: EMPTY });
    const proof = isPlain(use) ? EMPTY : hmacOf(use, responseHash(session.hash), session.nonce, use.nonce, u8.write(attributes));
    if (!(attributes & SessionFlag.continueSession)) this.#state.flushSession(session);
    else if (session.policy) Object.assign(session, { policy: newPolicy(session.hash), startedAt: this.#state.volatile.time });
    return AuthResponse.write({ nonce: session.nonce, attributes, proof });
  }
}
