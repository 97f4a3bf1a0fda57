import { spawnSync } from "node:child_process";
import { readFile, writeFile } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { type Cache, sha256 } from "../cache.ts";
import type { AptConfig, Mirror } from "./config.ts";
import { compareVersions, parseStanzas, splitWords, type Stanza } from "./control.ts";
import { unxz } from "./deb.ts";
import { displayUrl, download } from "./download.ts";

export const RELEASE = "bookworm";
const INDEX = "main/binary-amd64/Packages.xz";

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

/** The text of an InRelease file, checked against the mirror's keys where this system can do that. */
function signedText(inRelease: Buffer, keyring: string | undefined): string {
  if (keyring) {
    const options = ["--keyring", keyring, "--status-fd", "2", "--output", "-"];
    const { error, stdout, stderr } = spawnSync("gpgv", options, { input: inRelease, maxBuffer: 2 ** 26 });
    // Debian signs with several keys, and one known key is enough, so the exit code says too little.
    if (!error && /^\[GNUPG:\] GOODSIG /m.test(stderr.toString())) return stdout.toString();
    if ((error as NodeJS.ErrnoException | undefined)?.code !== "ENOENT") {
      throw new Error(`no key of ${keyring} has signed it`);
    }
  }
  return inRelease.toString();
}

/** Debian 12's packages, from the configured mirrors. The hashes chain from InRelease down to each file. */
export class Archive {
  #suites: Promise<Suite[]> | undefined;

  constructor(
    readonly config: AptConfig,
    readonly cache: Cache,
    readonly log: (message: string) => void,
  ) {}

  /** The release itself, and those of its update suites that a mirror has. */
  suites(): Promise<Suite[]> {
    const optional = (name: string): Promise<Suite[]> =>
      this.#findSuite(name).then(
        (suite) => [suite],
        (error: Error) => (this.log(`Going on without ${name}: ${error.message}`), []),
      );
    return (this.#suites ??= this.#findSuite(RELEASE).then(async (main) => [
      main,
      ...(await optional(`${RELEASE}-updates`)),
      ...(await optional(`${RELEASE}-security`)),
    ]));
  }

  /** Fetches the indexes, and returns a function that finds a package's newest version in them. */
  async readIndex(): Promise<(name: string) => Package> {
    const indexes: [suite: string, text: string][] = [];
    for (const { name, mirror, indexHash } of await this.suites()) {
      const packed = await this.#download(`${mirror.url}/dists/${name}/${INDEX}`, indexHash);
      indexes.push([name, `\n${await buffer(unxz(packed))}\n\n`]);
    }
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

  /** The path of a package's file in the cache. */
  async fetch(wanted: Package): Promise<string> {
    const make = async (path: string): Promise<void> => {
      const bytes = await this.#fromMirrors(wanted.suite, ({ url }) =>
        this.#download(`${url}/${wanted.filename}`, wanted.sha256),
      );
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

  #findSuite(name: string): Promise<Suite> {
    return this.#fromMirrors(name, async (mirror) => {
      const url = `${mirror.url}/dists/${name}/InRelease`;
      const inRelease = await download(url, this.config);
      try {
        const release = parseStanzas(signedText(inRelease, mirror.keyring)).find((each) => each.has("sha256"));
        const files = (release?.get("sha256") ?? "").split("\n").map((line) => splitWords(line));
        const indexHash = files.find(([, , path]) => path === INDEX)?.[0];
        // Other vendors' repositories borrow Debian's suite names.
        if (release?.get("origin") !== "Debian" || !indexHash) throw new Error("it lists no Debian index for amd64");
        return { name, mirror, indexHash };
      } catch (error) {
        throw new Error(`cannot use ${displayUrl(url)}: ${(error as Error).message}`, { cause: error });
      }
    });
  }

  async #fromMirrors<T>(suite: string, attempt: (mirror: Mirror) => Promise<T>): Promise<T> {
    const unwanted = suite.endsWith("-security") ? "main" : "security";
    let failure: unknown;
    for (const mirror of this.config.mirrors.filter(({ holds }) => holds !== unwanted)) {
      try {
        return await attempt(mirror);
      } catch (error) {
        failure ??= error;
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
