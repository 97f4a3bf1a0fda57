// Checks an InRelease file, which is the signed root of a suite's hashes.
import { type Key, readCleartextMessage, verify } from "openpgp";
import { parseStanzas, type Stanza } from "./control.ts";

/** A mirror's files may be signed a little ahead of this computer's clock. */
const CLOCK_SLACK_MS = 24 * 60 * 60 * 1000;

/** The mirror has the suite, and it must not be used. That is never passed over, as a suite that is missing may be. */
export class Untrusted extends Error {}

export interface Expectation {
  suite: string;
  /** Whether the file's dates are held against this computer's clock. */
  checkDates: boolean;
  /** A file of this date or later is accepted even if it has expired. */
  freshEnough?: Date;
}

/** The signed text, if one of the keys has signed it. Debian signs with several keys, and one is enough. */
export async function signedText(inRelease: Buffer, keys: Key[], checkDates: boolean): Promise<string | undefined> {
  const message = await readCleartextMessage({ cleartextMessage: inRelease.toString() }).catch((error: unknown) => {
    throw new Untrusted("it is not a signed file", { cause: error });
  });
  if (keys.length === 0) return undefined;
  const date = checkDates ? new Date(Date.now() + CLOCK_SLACK_MS) : null;
  const { data, signatures } = await verify({ message, verificationKeys: keys, date });
  const checks = signatures.map(async ({ verified, keyID }) => {
    await verified;
    // The signature was checked against the key as it was then, and a signer can claim any time.
    if (date) await keys.find((key) => key.getKeys(keyID).length > 0)!.getSigningKey(keyID, date);
  });
  return (await Promise.allSettled(checks)).some(({ status }) => status === "fulfilled") ? data : undefined;
}

/** A good signature does not stop a mirror from serving another suite's file, or an old one that lacks a fix. */
export function readRelease(text: string, { suite, checkDates, freshEnough }: Expectation): Stanza {
  const [release] = parseStanzas(text);
  // Other vendors' repositories borrow Debian's suite names.
  const origin = suite.endsWith("-backports") ? "Debian Backports" : "Debian";
  if (release?.get("origin") !== origin) throw new Error("it is not Debian's");
  const names = [release.get("codename"), release.get("suite")];
  if (!names.includes(suite)) throw new Untrusted(`it is for ${names.find(Boolean) ?? "no suite"}, not for ${suite}`);
  const validUntil = release.get("valid-until");
  if (!checkDates || validUntil === undefined || Date.parse(validUntil) >= Date.now()) return release;
  if (freshEnough && Date.parse(release.get("date") ?? "") >= freshEnough.getTime()) return release;
  throw new Untrusted(
    `it expired on ${validUntil}; use a current mirror, or set Acquire::Check-Valid-Until to false in apt's configuration`,
  );
}
