import { create } from "@bufbuild/protobuf";
import { digestSize, kdfA, randomBytes } from "../crypto/hash.ts";
import { bindingOf } from "../engine/authorization.ts";
import { command, type Commands, ENTITY, keyWhere, orNull } from "../engine/command.ts";
import { has, isAsymmetric, type Key } from "../engine/keys.ts";
import { newPolicy } from "../engine/state.ts";
import { recoverSeed } from "../engine/wrapping.ts";
import { EMPTY, join, oneOf, u8, u32 } from "../protocol/codec.ts";
import { Alg, Handle, HandleType, Limit, SessionType } from "../protocol/constants.ts";
import { refuse, TpmError } from "../protocol/errors.ts";
import { Digest, EncryptedSecret, HashAlg, SessionSymmetric } from "../protocol/structures.ts";
import { SessionSchema } from "../state_pb.ts";

const MIN_NONCE_SIZE = 16;

function saltOf(key: Key | undefined, encrypted: Uint8Array): Uint8Array {
  if ((key !== undefined) !== encrypted.length > 0) refuse("VALUE", "encryptedSalt");
  if (!key) return EMPTY;
  const { public: area, sensitive } = key;
  if (!sensitive) refuse("HANDLE", "tpmKey");
  if (!has(area, "decrypt") || area.nameAlg === Alg.NULL) refuse("ATTRIBUTES", "tpmKey");
  try {
    return recoverSeed({ public: area, sensitive }, "SECRET", encrypted);
  } catch (error) {
    throw error instanceof TpmError ? new TpmError("VALUE", "encryptedSalt") : error;
  }
}

export const SESSIONS: Commands = {
  StartAuthSession: command({
    handles: { tpmKey: orNull(keyWhere((key) => isAsymmetric(key.public), "KEY")), bind: orNull(ENTITY) },
    input: {
      nonceCaller: Digest,
      encryptedSalt: EncryptedSecret,
      sessionType: oneOf(Object.values(SessionType), "VALUE", u8),
      symmetric: SessionSymmetric,
      authHash: HashAlg,
    },
    output: { handle: u32, nonceTPM: Digest },
    run(state, { tpmKey, bind, nonceCaller, encryptedSalt, sessionType: type, symmetric, authHash: hash }) {
      if (nonceCaller.length < MIN_NONCE_SIZE || nonceCaller.length > digestSize(hash)) refuse("SIZE", "nonceCaller");
      const salt = saltOf(tpmKey, encryptedSalt);
      if (bind?.key && !bind.key.sensitive) refuse("HANDLE", "bind");
      if (symmetric.alg === Alg.AES && symmetric.mode !== Alg.CFB) refuse("MODE", "symmetric");
      const slot = Array.from({ length: Limit.sessions }).findIndex((_, free) => !state.session(free));
      if (slot < 0) refuse("SESSION_HANDLES");

      const isPolicy = type !== SessionType.HMAC;
      const handle = ((isPolicy ? HandleType.POLICY_SESSION : HandleType.HMAC_SESSION) << 24) + slot;
      const nonce = randomBytes(nonceCaller.length);
      const session = create(SessionSchema, {
        handle,
        type,
        hash,
        nonce,
        cipher: symmetric.alg,
        cipherBits: symmetric.bits,
        key: tpmKey || bind ? kdfA(hash, join(bind?.auth ?? EMPTY, salt), "ATH", digestSize(hash), nonce, nonceCaller) : EMPTY,
        bound: bind && !isPolicy ? bindingOf(bind) : EMPTY,
        daBound: bind?.isGuarded,
        lockoutBound: bind?.handle === Handle.LOCKOUT,
        startedAt: state.volatile.time,
        policy: isPolicy ? newPolicy(hash) : undefined,
      });
      state.volatile.sessions.push(session);
      return { handle, nonceTPM: nonce };
    },
  }),
};
