// The OpenPGP keys that may sign a mirror's indexes.
import { readFile } from "node:fs/promises";
import { type Key, readKeys } from "openpgp";
import type { FileTree, Inode } from "../image/tree.ts";

/**
 * The primary keys of Debian's archive. A key with one of these fingerprints is Debian's wherever it was found, so a system without
 * a keyring can take the keys from the mirror itself. Debian signs each suite with the keys of two releases in a row.
 */
export const DEBIAN_FINGERPRINTS: readonly string[] = [
  // The archive, its security archive and the release team: for Debian 12, and then for Debian 13.
  "b8b80b5b623eab6ad8775c45b7c5d7d6350947f8",
  "05ab90340c0c5e797f44a8c8254cf3b5aec0a8f0",
  "4d64fec119c2029067d6e791f8d2585b8783d481",
  "04b54c3cdca79751b16bc6b5225629df75b188bd",
  "5e04a1e3223a19a20706e20f9904613d4cce68c6",
  "41587f7db8c774bccf131416762f67a0b2c39de4",
];

const ARMORED_KEYS = /-----BEGIN PGP PUBLIC KEY BLOCK-----[^]*?-----END PGP PUBLIC KEY BLOCK-----/g;

/** Keys as apt's configuration names them. */
export interface KeySource {
  files: string[];
  /** Keys that are written into a .sources file. */
  armored?: string;
  /** If there are any, only keys with these fingerprints count. */
  fingerprints?: string[];
}

/** A keyring may be binary, or hold several armored blocks. One that cannot be read has no keys, as for apt. */
export async function parseKeyring(bytes: Buffer): Promise<Key[]> {
  const blocks = bytes.toString("latin1").match(ARMORED_KEYS);
  const parsed = blocks?.map((armoredKeys) => readKeys({ armoredKeys })) ?? [readKeys({ binaryKeys: bytes })];
  return (await Promise.allSettled(parsed)).flatMap((result) => (result.status === "fulfilled" ? result.value : []));
}

export async function loadKeys({ files, armored = "", fingerprints = [] }: KeySource): Promise<Key[]> {
  const keyrings = [Buffer.from(armored), ...(await Promise.all(files.map((path) => readFile(path).catch(() => Buffer.alloc(0)))))];
  const keys = (await Promise.all(keyrings.map(parseKeyring))).flat();
  return keys.filter((key) => fingerprints.length === 0 || key.getKeys().some((each) => fingerprints.includes(each.getFingerprint())));
}

/** The keys in the package debian-archive-keyring that have one of these primary fingerprints. The package itself is not trusted. */
export async function pinnedKeys(files: FileTree, fingerprints: readonly string[]): Promise<Key[]> {
  const keyrings: Inode[] = [...files.get("usr/share/keyrings").children.values()];
  const keys = (await Promise.all(keyrings.map(({ data }) => parseKeyring(data)))).flat();
  return [...new Map(keys.map((key) => [key.getFingerprint(), key])).values()].filter((key) => fingerprints.includes(key.getFingerprint()));
}
