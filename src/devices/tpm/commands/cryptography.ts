// Signing, encrypting and agreeing on keys.

import { equalBytes } from "@noble/curves/utils.js";
import { aes, BLOCK_SIZE } from "../crypto/aes.ts";
import * as ecc from "../crypto/ecc.ts";
import { digestSize, randomBytes } from "../crypto/hash.ts";
import { decryptRsa, encryptRsa } from "../crypto/rsa.ts";
import { command, type Commands, keyWhere, ownKey } from "../engine/command.ts";
import { has, type Key, type KeyPair, pointOf } from "../engine/keys.ts";
import { canSign, chooseScheme, sign, signingScheme, verify } from "../engine/signing.ts";
import { blob, checked, record, sized, u16, type ValuesOf, yesNo } from "../protocol/codec.ts";
import { Alg, Handle, Tag } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import * as types from "../protocol/structures.ts";

const { Buffer, Digest, EccNumber, RsaNumber } = types;
const SizedPoint = sized(types.Point);
const Iv = blob(BLOCK_SIZE);
const RSA_INPUT = { inScheme: types.RsaDecryptScheme, label: checked(types.Data, (label) => !label.at(-1), "VALUE") };
const CIPHER_INPUT = { decrypt: yesNo, mode: types.CipherMode, ivIn: Iv };
const CIPHER = { handles: { keyHandle: ownKey("user", ofType(Alg.SYMCIPHER), "KEY") }, output: { outData: Buffer, ivOut: Iv } };

export const SIGNING_KEY = ownKey("user", (key) => canSign(key.public), "KEY");

function ofType(type: number): (key: Key) => boolean {
  return (key) => key.public.type === type;
}

/** A restricted key must not decrypt what a caller gives it, since that would uncover the secrets that it protects. */
function checkUnrestricted({ public: key }: KeyPair, purpose: "decrypt" | "sign"): void {
  if (has(key, "restricted") || !has(key, purpose)) refuse("ATTRIBUTES", "keyHandle");
}

function encryptDecrypt(key: KeyPair, input: ValuesOf<typeof CIPHER_INPUT>, inData: Uint8Array): ValuesOf<typeof CIPHER.output> {
  const own = key.public.symmetric.mode;
  const mode = input.mode === Alg.NULL ? own : input.mode;
  checkUnrestricted(key, input.decrypt ? "decrypt" : "sign");
  if (mode === Alg.NULL || (own !== Alg.NULL && own !== mode)) refuse("MODE", "mode");
  if (input.ivIn.length !== (mode === Alg.ECB ? 0 : BLOCK_SIZE)) refuse("SIZE", "ivIn");
  if ((mode === Alg.CBC || mode === Alg.ECB) && inData.length % BLOCK_SIZE !== 0) refuse("SIZE", "inData");
  const [outData, ivOut] = aes(input.decrypt ? "decrypt" : "encrypt", mode, key.sensitive.secret, input.ivIn, inData);
  return { outData, ivOut };
}

export const CRYPTOGRAPHY: Commands = {
  Sign: command({
    handles: { keyHandle: SIGNING_KEY },
    input: { digest: Digest, inScheme: types.SigningScheme, validation: types.ticket(Tag.HASHCHECK) },
    output: { signature: types.Signature },
    run(state, { keyHandle: key, digest, inScheme, validation }) {
      if (has(key.public, "x509sign")) refuse("ATTRIBUTES", "keyHandle");
      const scheme = signingScheme(key.public, inScheme);
      if (has(key.public, "restricted") || validation.digest.length > 0) {
        const { digest: proof } = about("validation", () =>
          state.ticket(Tag.HASHCHECK, validation.hierarchy, u16.write(scheme.hash), digest),
        );
        if (proof.length === 0 || !equalBytes(proof, validation.digest)) refuse("TICKET", "validation");
      }
      if (digest.length !== digestSize(scheme.hash)) refuse("SIZE", "digest");
      return { signature: sign(key, scheme, digest) };
    },
  }),
  VerifySignature: command({
    handles: { keyHandle: keyWhere((key) => canSign(key.public), "ATTRIBUTES") },
    input: { digest: Digest, signature: types.Signature },
    output: { validation: types.ticket(Tag.VERIFIED) },
    run(state, { keyHandle: key, digest, signature }) {
      about("signature", () => verify(key, digest, signature));
      return { validation: state.ticket(Tag.VERIFIED, key.name.length > 0 ? key.stored.hierarchy : Handle.NULL, digest, key.name) };
    },
  }),
  RSA_Encrypt: command({
    handles: { keyHandle: keyWhere(ofType(Alg.RSA), "KEY") },
    input: { message: RsaNumber, ...RSA_INPUT },
    output: { outData: RsaNumber },
    run(_, { keyHandle: { public: key }, message, inScheme, label }) {
      if (!has(key, "decrypt")) refuse("ATTRIBUTES", "keyHandle");
      return { outData: encryptRsa(key, chooseScheme(key, inScheme), message, label) };
    },
  }),
  RSA_Decrypt: command({
    handles: { keyHandle: ownKey("user", ofType(Alg.RSA), "KEY") },
    input: { cipherText: RsaNumber, ...RSA_INPUT },
    output: { message: RsaNumber },
    run(_, { keyHandle: key, cipherText, inScheme, label }) {
      checkUnrestricted(key, "decrypt");
      return { message: decryptRsa(key.public, key.sensitive.secret, chooseScheme(key.public, inScheme), cipherText, label) };
    },
  }),
  ECDH_KeyGen: command({
    handles: { keyHandle: keyWhere(ofType(Alg.ECC), "KEY") },
    output: { zPoint: SizedPoint, pubPoint: SizedPoint },
    run(_, { keyHandle: { public: key } }) {
      const ephemeral = ecc.newPrivateKey(key.curve, randomBytes);
      return { zPoint: ecc.multiply(key.curve, ephemeral, pointOf(key)), pubPoint: ecc.multiply(key.curve, ephemeral) };
    },
  }),
  ECDH_ZGen: command({
    handles: { keyHandle: ownKey("user", ofType(Alg.ECC), "KEY") },
    input: { inPoint: SizedPoint },
    output: { outPoint: SizedPoint },
    run(_, { keyHandle: key, inPoint }) {
      checkUnrestricted(key, "decrypt");
      return { outPoint: about("inPoint", () => ecc.multiply(key.public.curve, key.sensitive.secret, inPoint)) };
    },
  }),
  ECC_Parameters: command({
    input: { curve: types.CurveId },
    output: {
      description: record({ curve: u16, bits: u16, kdf: types.KdfScheme, sign: types.EccScheme }),
      numbers: record({ p: EccNumber, a: EccNumber, b: EccNumber, x: EccNumber, y: EccNumber, n: EccNumber, h: EccNumber }),
    },
    run(_, { curve }) {
      const { bits, ...numbers } = ecc.curveParameters(curve);
      return { description: { curve, bits, kdf: types.NO_SCHEME, sign: types.NO_SCHEME }, numbers };
    },
  }),
  EncryptDecrypt: command({
    ...CIPHER,
    input: { ...CIPHER_INPUT, inData: Buffer },
    run: (_, { keyHandle, inData, ...input }) => encryptDecrypt(keyHandle, input, inData),
  }),
  EncryptDecrypt2: command({
    ...CIPHER,
    input: { inData: Buffer, ...CIPHER_INPUT },
    run: (_, { keyHandle, inData, ...input }) => encryptDecrypt(keyHandle, input, inData),
  }),
};
