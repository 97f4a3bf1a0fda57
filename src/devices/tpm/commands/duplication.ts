// Secrets that pass between TPMs: keys that move to another parent, and credentials for a key.

import { digestSize, randomBytes } from "../crypto/hash.ts";
import { command, type Commands, keyWhere, orNull, ownKey } from "../engine/command.ts";
import { checkAttributes, checkKey, has, isAsymmetric, isStorage, type Key, nameOf } from "../engine/keys.ts";
import * as wrapping from "../engine/wrapping.ts";
import { blob, decode, EMPTY } from "../protocol/codec.ts";
import { Alg, Limit } from "../protocol/constants.ts";
import { about, refuse } from "../protocol/errors.ts";
import { Data, Digest, EncryptedSecret, Name, ObjectSymmetric, Private, type Symmetric } from "../protocol/structures.ts";
import { PARENT, SizedPublic } from "./objects.ts";

const IdObject = blob(2 * Limit.name);

function receivesSecrets(key: Key): boolean {
  return isStorage(key.public) && isAsymmetric(key.public);
}

function checkInnerKey(key: Uint8Array, { bits }: Symmetric, subject: string): void {
  if (key.length !== bits / 8) refuse("SIZE", subject);
}

export const DUPLICATION: Commands = {
  Duplicate: command({
    handles: { objectHandle: ownKey("dup"), newParentHandle: orNull(keyWhere(receivesSecrets)) },
    input: { encryptionKeyIn: Data, symmetricAlg: ObjectSymmetric },
    output: { encryptionKeyOut: Data, duplicate: Private, outSymSeed: EncryptedSecret },
    run(_, { objectHandle: key, newParentHandle: parent, encryptionKeyIn, symmetricAlg }) {
      const hasInner = symmetricAlg.alg !== Alg.NULL;
      if (has(key.public, "fixedParent")) refuse("ATTRIBUTES", "objectHandle");
      if (has(key.public, "encryptedDuplication") && !hasInner) refuse("SYMMETRIC", "symmetricAlg");
      if (has(key.public, "encryptedDuplication") && !parent) refuse("HIERARCHY", "newParentHandle");
      const encryptionKeyOut = encryptionKeyIn.length > 0 ? EMPTY : randomBytes(symmetricAlg.bits / 8);
      const innerKey = encryptionKeyIn.length > 0 ? encryptionKeyIn : encryptionKeyOut;
      checkInnerKey(innerKey, symmetricAlg, "encryptionKeyIn");
      const plain = wrapping.SizedSensitive.write(key.sensitive);
      const inner = hasInner ? wrapping.wrapInner(innerKey, key.public.nameAlg, key.name, plain) : plain;
      if (!parent) return { encryptionKeyOut, duplicate: inner, outSymSeed: EMPTY };
      const { seed, secret } = wrapping.shareSeed(parent.public, "DUPLICATE");
      return {
        encryptionKeyOut,
        duplicate: wrapping.wrapOuter({ protector: parent.public, seed, name: key.name }, inner),
        outSymSeed: secret,
      };
    },
  }),
  Import: command({
    handles: { parentHandle: PARENT },
    input: { encryptionKey: Data, inPublic: SizedPublic, duplicate: Private, inSymSeed: EncryptedSecret, symmetricAlg: ObjectSymmetric },
    output: { outPrivate: Private },
    run(_, { parentHandle: parent, encryptionKey, inPublic, duplicate, inSymSeed, symmetricAlg }) {
      const [hasInner, hasOuter] = [symmetricAlg.alg !== Alg.NULL, inSymSeed.length > 0];
      if (has(inPublic, "fixedTPM") || has(inPublic, "fixedParent")) refuse("ATTRIBUTES", "inPublic");
      checkInnerKey(encryptionKey, symmetricAlg, "encryptionKey");
      if (has(inPublic, "encryptedDuplication") && !(hasInner && hasOuter)) refuse("ATTRIBUTES", hasInner ? "inSymSeed" : "encryptionKey");
      if (hasOuter && !receivesSecrets(parent)) refuse("TYPE", "parentHandle");
      about("inPublic", () => checkAttributes(inPublic, parent.public));
      const name = nameOf(inPublic);
      const seed = hasOuter && about("inSymSeed", () => wrapping.recoverSeed(parent, "DUPLICATE", inSymSeed));
      return about("duplicate", () => {
        const inner = seed ? wrapping.unwrapOuter({ protector: parent.public, seed, name }, duplicate) : duplicate;
        const sensitive = decode(
          wrapping.SizedSensitive,
          hasInner ? wrapping.unwrapInner(encryptionKey, inPublic.nameAlg, name, inner) : inner,
        );
        checkKey(inPublic, sensitive);
        return { outPrivate: wrapping.wrapChild(parent, name, sensitive) };
      });
    },
  }),
  MakeCredential: command({
    handles: { protector: keyWhere(receivesSecrets) },
    input: { credential: Digest, objectName: Name },
    output: { credentialBlob: IdObject, secret: EncryptedSecret },
    run(_, { protector: { public: protector }, credential, objectName: name }) {
      if (credential.length > digestSize(protector.nameAlg)) refuse("SIZE", "credential");
      const { seed, secret } = wrapping.shareSeed(protector, "IDENTITY");
      return { credentialBlob: wrapping.wrapOuter({ protector, seed, name }, Digest.write(credential)), secret };
    },
  }),
  ActivateCredential: command({
    handles: { activateHandle: ownKey("admin"), keyHandle: ownKey("user", receivesSecrets) },
    input: { credentialBlob: IdObject, secret: EncryptedSecret },
    output: { certInfo: Digest },
    run(_, { activateHandle: { name }, keyHandle: key, credentialBlob, secret }) {
      const protection = { protector: key.public, seed: about("secret", () => wrapping.recoverSeed(key, "IDENTITY", secret)), name };
      return { certInfo: about("credentialBlob", () => decode(Digest, wrapping.unwrapOuter(protection, credentialBlob))) };
    },
  }),
};
