import { readFile, writeFile } from "node:fs/promises";
import type { Key } from "openpgp";
import { decompress } from "../../src/guests/kernels/decompress.ts";
import { xzSize } from "../../src/loader/unpack/xz.ts";
import { type Cache, sha256 } from "../cache.ts";
import type { AptConfig, Mirror } from "./config.ts";
import { compareVersions, parseStanzas, splitWords, type Stanza } from "./control.ts";
import { unpackDeb } from "./deb.ts";
import { displayUrl, download } from "./download.ts";
import { loadKeys, pinnedKeys } from "./keys.ts";
import { readRelease, signedText, Untrusted } from "./release.ts";

export const RELEASE = "trixie";
const INDEX = "main/binary-amd64/Packages.xz";
/** A real index unpacks to a fifth of this. */
const MAX_INDEX_SIZE = 256 * 2 ** 20;
const KEYRING_PACKAGE = "debian-archive-keyring";

/** A package as the index lists it. */
export interface Package {
  name: string;
  version: string;
  depends: string[];
  /** Its path on a mirror of `suite`. */
  filename: string;
  suite: string;
  sha256: string;
}

export interface Suite {
  name: string;
  mirror: Mirror;
  indexHash: string;
}

/** Finds the newest version of a package. */
export type Index = (name: string) => Package;

async function unpackIndex(packed: Buffer): Promise<string> {
  if (xzSize(packed) > MAX_INDEX_SIZE) throw new Error("the mirror's index is too large");
  return `\n${new TextDecoder().decode(await decompress(INDEX, packed))}\n\n`;
}

function indexOf(indexes: readonly [suite: string, text: string][]): Index {
  return (name) => {
    // Parsing all sixty thousand stanzas would take seconds.
    const found = indexes.flatMap(([suite, text]) =>
      text
        .split(`\nPackage: ${name}\n`)
        .slice(1)
        .map((rest) => toPackage(name, suite, parseStanzas(rest.slice(0, rest.indexOf("\n\n")))[0])),
    );
    const [newest] = found.sort((a, b) => compareVersions(b.version, a.version));
    if (!newest) throw new Error(`the mirror's index has no package ${name}`);
    return newest;
  };
}

/** Debian's packages, from the configured mirrors. The hashes chain from the signature of InRelease down to each file. */
export class Archive {
  #suites: Promise<Suite[]> | undefined;
  #pinnedKeys: Promise<Key[]> | undefined;

  constructor(
    readonly config: AptConfig,
    readonly cache: Cache,
    readonly log: (message: string) => void,
  ) {}

  /** The release itself, and those of its update suites that a mirror has. */
  suites(): Promise<Suite[]> {
    const optional = (name: string): Promise<Suite[]> =>
      this.findSuite(name).then(
        (suite) => [suite],
        (error: Error) => {
          if (error instanceof Untrusted) throw error;
          this.log(`Going on without ${name}: ${error.message}`);
          return [];
        },
      );
    return (this.#suites ??= this.findSuite(RELEASE).then(async (main) => [
      main,
      ...(await optional(`${RELEASE}-updates`)),
      ...(await optional(`${RELEASE}-security`)),
    ]));
  }

  /** Fetches the indexes of some suites, by default those of `suites()`. */
  async readIndex(suites?: readonly Suite[]): Promise<Index> {
    const indexes: [suite: string, text: string][] = [];
    for (const { name, mirror, indexHash } of suites ?? (await this.suites())) {
      indexes.push([name, await unpackIndex(await this.#download(`${mirror.url}/dists/${name}/${INDEX}`, indexHash))]);
    }
    return indexOf(indexes);
  }

  /** The suite on the first mirror that has it with a good signature. One that has expired will do if it is `freshEnough`. */
  findSuite(name: string, freshEnough?: Date): Promise<Suite> {
    return this.#fromMirrors(name, async (mirror) => {
      const url = `${mirror.url}/dists/${name}/InRelease`;
      const inRelease = await download(url, this.config);
      try {
        const release = readRelease(await this.#signedText(inRelease, mirror), { suite: name, checkDates: mirror.checkDates, freshEnough });
        const files = (release.get("sha256") ?? "").split("\n").map((line) => splitWords(line));
        const indexHash = files.find(([, , path]) => path === INDEX)?.[0];
        if (!indexHash) throw new Error("it lists no index for amd64");
        return { name, mirror, indexHash };
      } catch (error) {
        throw new (error instanceof Untrusted ? Untrusted : Error)(`cannot use ${displayUrl(url)}: ${(error as Error).message}`, {
          cause: error,
        });
      }
    });
  }

  /** The path of a package's file in the cache. */
  async fetch(wanted: Package): Promise<string> {
    const make = async (path: string): Promise<void> => {
      const bytes = await this.#fromMirrors(wanted.suite, ({ url }) => this.#download(`${url}/${wanted.filename}`, wanted.sha256));
      await writeFile(path, bytes);
    };
    const intact = async (path: string): Promise<boolean> => sha256(await readFile(path)) === wanted.sha256;
    return this.cache.entry(wanted.name, wanted.sha256, make, intact);
  }

  async #download(url: string, hash: string): Promise<Buffer> {
    this.log(`Fetching ${displayUrl(url)}`);
    const bytes = await download(url, this.config);
    if (sha256(bytes) !== hash) throw new Error(`${displayUrl(url)} does not have the hash that the index gives`);
    return bytes;
  }

  async #signedText(inRelease: Buffer, { keys, checkDates }: Mirror): Promise<string> {
    const text = await signedText(inRelease, await loadKeys(keys), checkDates);
    if (text !== undefined) return text;
    const debians = await (this.#pinnedKeys ??= this.#fetchPinnedKeys()).catch((error: Error) => {
      throw new Untrusted(`no key of this system has signed it, and Debian's keys are out of reach: ${error.message}`, { cause: error });
    });
    const fromDebian = await signedText(inRelease, debians, checkDates);
    if (fromDebian !== undefined) return fromDebian;
    throw new Untrusted("it has no good signature from Debian; if the mirror signs with its own key, name that in TABVISOR_DEBIAN_KEYRING");
  }

  /** Nothing vouches for the index that is read here. Only the fingerprints do, for the keys that it leads to. */
  #fetchPinnedKeys(): Promise<Key[]> {
    return this.#fromMirrors(RELEASE, async ({ url }) => {
      this.log(`Fetching Debian's keys from ${displayUrl(url)}`);
      const index = await unpackIndex(await download(`${url}/dists/${RELEASE}/${INDEX}`, this.config));
      const { filename } = indexOf([[RELEASE, index]])(KEYRING_PACKAGE);
      return pinnedKeys(await unpackDeb(await download(`${url}/${filename}`, this.config)), this.config.pinned);
    });
  }

  async #fromMirrors<T>(suite: string, attempt: (mirror: Mirror) => Promise<T>): Promise<T> {
    const unwanted = suite.endsWith("-security") ? "main" : "security";
    let failure: unknown;
    for (const mirror of this.config.mirrors.filter(({ holds }) => holds !== unwanted)) {
      try {
        return await attempt(mirror);
      } catch (error) {
        if (failure === undefined || (error instanceof Untrusted && !(failure instanceof Untrusted))) failure = error;
      }
    }
    const advice = "set TABVISOR_DEBIAN_MIRROR to the URL of a Debian mirror (the folder that holds dists/)";
    throw failure ?? new Error(`apt's configuration names no mirror of ${suite}; ${advice}`);
  }
}

function toPackage(name: string, suite: string, stanza: Stanza | undefined): Package {
  const field = (key: string): string => {
    const value = stanza?.get(key);
    if (!value) throw new Error(`the index gives ${name} no ${key}`);
    return value;
  };
  const depends = (stanza?.get("depends") ?? "").split(",").flatMap((each) => splitWords(each).slice(0, 1));
  return { name, suite, depends, version: field("version"), filename: field("filename"), sha256: field("sha256") };
}
