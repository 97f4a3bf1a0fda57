import { existsSync, readdirSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { parseStanzas, splitWords } from "./control.ts";
import { DEBIAN_FINGERPRINTS, type KeySource } from "./keys.ts";

export interface Mirror {
  /** The folder that holds dists/ and pool/, with no slash at its end. */
  url: string;
  /** Whether it has the security suite, the others, or perhaps both. */
  holds: "security" | "main" | "either";
  /** The keys that this system trusts to sign it. Debian's own keys may sign any mirror. */
  keys: KeySource;
  /** False where apt is told to accept an expired index, as it must be for an archive of old snapshots. */
  checkDates: boolean;
}

export interface AptConfig {
  mirrors: Mirror[];
  /** The fingerprints of the keys that are trusted wherever they are found. */
  pinned: readonly string[];
  proxyFor(url: string): string | undefined;
}

interface SourceEntry {
  uri: string;
  suite: string;
  components: string[];
  signedBy?: string;
  checkValidUntil?: string;
}

/** Relative to apt's folder, /etc/apt. */
const DEBIAN_KEYRING = "../../usr/share/keyrings/debian-archive-keyring.gpg";
/** A mirror of any recent Debian release has Debian 13 too. Other distributions' suites have other names. */
const DEBIAN_SUITE = /^(bullseye|bookworm|trixie|forky|duke|sid|(old)*stable|testing|unstable)(-security)?$/;

function readOptional(path: string): string {
  return existsSync(path) ? readFileSync(path, "utf8") : "";
}

function listFolder(path: string, pattern: RegExp): string[] {
  const names = existsSync(path) ? readdirSync(path).filter((name) => pattern.test(name)) : [];
  return names.sort().map((name) => join(path, name));
}

function readFolder(path: string, pattern: RegExp): string[] {
  return listFolder(path, pattern).map(readOptional);
}

function isOff(setting = ""): boolean {
  return /^(no|false|off|0)$/i.test(setting);
}

function parseOneLineSources(text: string): SourceEntry[] {
  return text.split("\n").flatMap((line) => {
    const [, options = "", rest] = /^\s*deb\s+(?:\[([^\]]*)\])?([^#]*)/.exec(line) ?? [];
    const [uri, suite, ...components] = splitWords(rest);
    const [signedBy, checkValidUntil] = [/signed-by=(\S+)/, /check-valid-until=(\S+)/].map((option) => option.exec(options)?.[1]);
    return uri && suite ? [{ uri, suite, components, signedBy, checkValidUntil }] : [];
  });
}

function parseDeb822Sources(text: string): SourceEntry[] {
  return parseStanzas(text).flatMap((stanza) => {
    const words = (name: string): string[] => splitWords(stanza.get(name));
    if (!words("types").includes("deb") || isOff(stanza.get("enabled"))) return [];
    const shared = { components: words("components"), signedBy: stanza.get("signed-by"), checkValidUntil: stanza.get("check-valid-until") };
    return words("uris").flatMap((uri) => words("suites").map((suite) => ({ uri, suite, ...shared })));
  });
}

/** Debian's cloud images name a file that lists the mirrors. */
function expandMirrorList(uri: string): string[] {
  const path = /^mirror\+file:(?:\/\/)?(\/.*)/.exec(uri)?.[1];
  if (path === undefined) return [uri];
  return readOptional(path)
    .split("\n")
    .flatMap((line) => splitWords(line).slice(0, 1));
}

function isWebUrl(url: string): boolean {
  return /^https?:\/\//.test(url) && URL.canParse(url);
}

/** Signed-By holds a key, or else paths and fingerprints. Without a path, apt uses the keys that it trusts for every source. */
function keysOf(folder: string, signedBy = ""): KeySource {
  if (signedBy.includes("-----BEGIN")) return { files: [], armored: signedBy.replace(/^\.$/gm, "") };
  const words = splitWords(signedBy.replaceAll(",", " "));
  const fingerprints = words.filter((word) => /^[\da-f]{40,}!?$/i.test(word));
  const named = words.filter((word) => !fingerprints.includes(word));
  const files = named.length > 0 ? named : [join(folder, "trusted.gpg"), ...listFolder(join(folder, "trusted.gpg.d"), /\.(gpg|asc)$/)];
  return { files, fingerprints: fingerprints.map((word) => word.replace("!", "").toLowerCase()) };
}

function systemMirrors(folder: string): Mirror[] {
  const parts = join(folder, "sources.list.d");
  const entries = [
    ...[readOptional(join(folder, "sources.list")), ...readFolder(parts, /\.list$/)].flatMap(parseOneLineSources),
    ...readFolder(parts, /\.sources$/).flatMap(parseDeb822Sources),
  ];
  return entries
    .filter(({ suite, components }) => DEBIAN_SUITE.test(suite) && components.includes("main"))
    .flatMap(({ uri, suite, signedBy, checkValidUntil }) => {
      const holds = suite.endsWith("-security") ? "security" : "main";
      const trust = { keys: keysOf(folder, signedBy), checkDates: !isOff(checkValidUntil) };
      return expandMirrorList(uri)
        .filter(isWebUrl)
        .map((url) => ({ url, holds, ...trust }));
    });
}

/** The settings of apt.conf, by their full names in lower case, whether written flat or in braces. */
function parseSettings(text: string): Map<string, string> {
  const settings = new Map<string, string>();
  const scopes: string[] = [];
  let name = "";
  for (const [token] of text.matchAll(/"[^"\n]*"|\/\*[^]*?\*\/|(?:\/\/|#).*|[{};]|[^\s{};"]+/g)) {
    if (token === "{") scopes.push(name);
    else if (token === "}") scopes.pop();
    else if (token.startsWith('"')) settings.set([...scopes, name].join("::").toLowerCase(), token.slice(1, -1));
    else if (/^\w/.test(token)) name = token;
  }
  return settings;
}

/** Reads the mirrors and proxies as apt would. TABVISOR_DEBIAN_MIRROR takes the place of its sources. */
export function readAptConfig(env: NodeJS.ProcessEnv = process.env, folder = "/etc/apt"): AptConfig {
  const chosen = splitWords(env.TABVISOR_DEBIAN_MIRROR);
  const bad = chosen.find((url) => !isWebUrl(url));
  if (bad) throw new Error(`TABVISOR_DEBIAN_MIRROR must hold http or https URLs, not "${bad}"`);
  const ownKeys = (env.TABVISOR_DEBIAN_KEYRING ?? "").split(delimiter).filter(Boolean);
  const missing = ownKeys.find((path) => !existsSync(path));
  if (missing) throw new Error(`TABVISOR_DEBIAN_KEYRING names ${missing}, which does not exist`);
  const keys = { files: [...keysOf(folder).files, join(folder, DEBIAN_KEYRING)] };
  const mirrors =
    chosen.length > 0 ? chosen.map((url): Mirror => ({ url, holds: "either", keys, checkDates: true })) : systemMirrors(folder);

  // apt skips files whose names have an extension other than .conf, such as a backup's.
  const parts = readFolder(join(folder, "apt.conf.d"), /^[\w-]+$|\.conf$/);
  const settings = parseSettings([...parts, readOptional(join(folder, "apt.conf"))].join("\n"));
  const checkDates = !isOff(settings.get("acquire::check-valid-until")) && !isOff(settings.get("acquire::check-date"));
  return {
    mirrors: mirrors.map((mirror) => ({
      ...mirror,
      url: mirror.url.replace(/\/+$/, ""),
      keys: { ...mirror.keys, files: [...mirror.keys.files, ...ownKeys] },
      checkDates: checkDates && mirror.checkDates,
    })),
    pinned: DEBIAN_FINGERPRINTS,
    proxyFor(url) {
      const { protocol, hostname } = new URL(url);
      const scheme = protocol.slice(0, -1);
      const variable = (name: string): string | undefined => env[name] ?? env[name.toUpperCase()];
      const setting = (suffix: string): string | undefined =>
        settings.get(`acquire::${scheme}::proxy${suffix}`) ?? settings.get(`acquire::http::proxy${suffix}`);
      const exempt = splitWords(variable("no_proxy")?.replaceAll(",", " ")).some(
        (domain) => domain === "*" || `.${hostname}`.endsWith(domain.replace(/^\*?\.?/, ".")),
      );
      const proxy = setting(`::${hostname}`) ?? (exempt ? "" : (setting("") ?? variable(`${scheme}_proxy`)));
      return !proxy || /^(direct|false)$/i.test(proxy) ? undefined : proxy;
    },
  };
}
